"""Which times are absurd beside the others, as those of an unset clock (1970) or a placeholder (2099) are."""

import math
import time
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.durations import DAY
from ogam_core.numerics.arrays import Floats

_YEAR = 365.25 * DAY
# A time may be so long before the earliest that was accepted, or after the latest.
LONGEST_BEFORE, LONGEST_AFTER = 25 * _YEAR, 10 * _YEAR
# However old the other rows are, a row may be of today, or up to so long after.
LONGEST_AHEAD = _YEAR

Span: TypeAlias = tuple[float, float]  # the earliest and the latest of some times, in seconds since 1970
NO_TIMES: Span = (math.inf, -math.inf)


def joined_spans(one: Span, other: Span) -> Span:
    return min(one[0], other[0]), max(one[1], other[1])


def judge_times(known: Span, times: Floats, climbs: bool = True) -> tuple[NDArray[np.intp], Span]:
    """The places of the times that are absurd beside the `known` span, and the span of the others.

    If it `climbs`, the times that it accepts extend its reach to further ones among the same.
    """
    if known == NO_TIMES and len(times):
        median = float(np.quantile(times, 0.5, method="lower"))
        known = (median, median)
    while True:
        last = max(known[1] + LONGEST_AFTER, time.time() + LONGEST_AHEAD)
        is_near = (times >= known[0] - LONGEST_BEFORE) & (times <= last)
        near = times if is_near.all() else times[is_near]
        span = float(near.min(initial=math.inf)), float(near.max(initial=-math.inf))
        if near is times or not climbs or joined_spans(known, span) == known:
            return np.flatnonzero(~is_near), span
        known = joined_spans(known, span)


def nearest_outside(span: Span, times: Floats) -> list[int]:
    """The places of the nearest of these times before the span, and of the nearest after it."""
    return [int(np.where(gaps > 0, gaps, np.inf).argmin()) for gaps in (span[0] - times, times - span[1])]
