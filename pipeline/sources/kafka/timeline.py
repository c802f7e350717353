"""Choosing the next block of a backlog, so that the partitions are read in step by time.

A model that forgets must see all partitions' rows of one period together. Otherwise a short partition ends
early, and whatever is keyed to it is remembered as it was long ago.

A few messages are fetched to learn the time at some offsets of each partition: its knots. Between knots the
time is interpolated. A block ends at one time in every partition, and knots are added by bisection until
that place is known well enough. Times decide only the order: every block is full, whatever they are.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from heapq import nlargest
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from .fetching import Run
from .ranges import Fetcher

# Message timestamps this close count as equal. A backlog that was written within so short a time was
# loaded, in whatever order suited its producers, and its partitions are read in proportion.
TIMESTAMP_TOLERANCE = 600.0
# A knot is the median time of this many messages, so a few wrong times do not move it.
KNOT_MESSAGES = 15
# Knots are added until about this many would lie within a block, over all partitions.
KNOTS_A_BLOCK = 16
# Bisection needs far fewer. A partition with this many knots has times in no useful order.
MOST_KNOTS = 64

# Gives each message's time in seconds, or NaN.
TimesOf = Callable[[Run], np.ndarray]


def timestamps(run: Run) -> np.ndarray:
    """The times that the producer or the broker gave the messages. Kafka writes -1 for none."""
    stamps = np.array([message.timestamp()[1] for message in run.messages], float)
    return np.where(stamps > 0, stamps / 1000, np.nan)


def in_proportion(spans: Mapping[int, range], rows: int) -> dict[int, range]:
    """The first `rows` positions, shared among the partitions in proportion to the length of their spans."""
    shares, left = {}, sum(map(len, spans.values()))
    for partition, span in spans.items():
        shares[partition] = share = span[: rows * len(span) // max(left, 1)]
        rows, left = rows - len(share), left - len(span)
    return shares


class Knot(NamedTuple):
    time: float  # NaN if none of its messages has one
    disorder: float  # about how far apart the times of its messages are, if they are in no order

    @classmethod
    def of(cls, times: np.ndarray) -> "Knot":
        times = times[np.isfinite(times)]
        if len(times) < 5:  # among so few, one wrong time would pass for disorder
            return cls(float(np.median(times)) if len(times) else math.nan, 0.0)
        # If times are drawn evenly from a period, a quarter of the steps go back by over a quarter of it.
        backward = np.quantile(-np.diff(times), 0.75, method="lower")
        return cls(float(np.median(times)), 4 * max(float(backward), 0.0))


class Timeline:
    """Plans blocks. It keeps the knots that lie ahead, so that each block needs only a few more."""

    def __init__(self, fetcher: Fetcher, times_of: TimesOf, tolerance: float) -> None:
        """Times that differ by less than `tolerance` count as equal."""
        self._fetcher, self._times_of, self._tolerance = fetcher, times_of, tolerance
        self._knots: defaultdict[int, dict[int, Knot]] = defaultdict(dict)  # by partition, then by offset

    def forget(self) -> None:
        """Drop the knots, as the topic may have changed."""
        self._knots.clear()

    def next_block(self, waiting: Mapping[int, range], rows: int) -> dict[int, range]:
        """The earliest `rows` of the positions that wait in each partition. May raise Unavailable."""
        waiting = {partition: span for partition, span in waiting.items() if span}
        total = sum(map(len, waiting.values()))
        if total <= rows or len(waiting) == 1:
            self.forget()
            return in_proportion(waiting, rows)
        # Knots are close enough once this many rows, of all partitions, lie between their times.
        reach = rows * len(waiting) / KNOTS_A_BLOCK
        spacing = {partition: max(round(reach * len(span) / total), 1) for partition, span in waiting.items()}
        while True:
            curves = {each: _Curve(span, self._knots_within(each, span)) for each, span in waiting.items()}
            disorders = [knot.disorder for each in waiting for knot in self._knots[each].values()]
            tolerance = max(self._tolerance, median(disorders or [0.0]))
            block = _earliest(curves, rows, tolerance)
            longest = nlargest(KNOTS_A_BLOCK, curves.values(), key=lambda curve: len(curve.span))
            wanted = {}
            for each, curve in curves.items():
                # Across a pause, a few of one partition's positions span very many of the others'.
                spanned = total * _share_between(longest, *curve.times_around(block[each].stop))
                near = max(int(spacing[each] * min(2 * reach / max(spanned, 1), 1)), 1)
                offset = curve.knot_near(block[each].stop, near, tolerance)
                if offset is None:
                    offset = curve.knot_near_conflict(spacing[each], tolerance)
                if offset is not None:
                    wanted[each] = offset
            if not wanted:
                return {partition: span for partition, span in block.items() if span}
            self._add_knots(wanted, waiting, spacing)

    def _knots_within(self, partition: int, span: range) -> dict[int, float]:
        """The times by offset, from the last knot at or before the span's start. Earlier ones are dropped."""
        knots = self._knots[partition]
        first = max((offset for offset in knots if offset <= span.start), default=span.start)
        self._knots[partition] = knots = {at: knots[at] for at in sorted(knots) if at >= first}
        return {offset: knot.time for offset, knot in knots.items()}

    def _add_knots(
        self, wanted: Mapping[int, int], waiting: Mapping[int, range], spacing: Mapping[int, int]
    ) -> None:
        spans = {}
        for each, offset in wanted.items():
            half = min(KNOT_MESSAGES, spacing[each]) // 2
            spans[each] = range(max(offset - half, waiting[each].start), waiting[each].stop)[: 2 * half + 1]
        times = {each: [np.zeros(0)] for each in wanted}
        for polled in list(self._fetcher.fetch(spans)):
            for run in polled.runs:
                times[run.partition].append(self._times_of(run))
        for each, offset in wanted.items():
            self._knots[each][offset] = Knot.of(np.concatenate(times[each]))


class _Curve:
    """A partition's time as a rising function of its offset, through the knots that it trusts.

    It is level before the first of them and after the last.
    """

    def __init__(self, span: range, knots: Mapping[int, float]) -> None:
        self.span, self._knots = span, knots
        self.offsets = _rising({at: time for at, time in knots.items() if not math.isnan(time)})
        self.times = [knots[at] for at in self.offsets]

    def first_time(self) -> float:
        return float(np.interp(self.span.start, self.offsets, self.times))

    def count_until(self, time: float, inclusive: bool) -> int:
        """How many of the span's positions come before `time`, or also at it."""
        index = (bisect_right if inclusive else bisect_left)(self.times, time)
        if index in (0, len(self.times)):
            return len(self.span) if index else 0
        (left, right), (early, late) = self.offsets[index - 1 : index + 1], self.times[index - 1 : index + 1]
        offset = min(left + 1 + int((right - left) * (time - early) / (late - early)), right)
        return min(max(offset - self.span.start, 0), len(self.span))

    def times_around(self, offset: int) -> tuple[float, float]:
        """The times of the trusted knots on either side of `offset`; zeros if one is lacking."""
        index = bisect_right(self.offsets, offset)
        return (self.times[index - 1], self.times[index]) if 0 < index < len(self.times) else (0.0, 0.0)

    def knot_near(self, cut: int, spacing: int, tolerance: float) -> int | None:
        """The offset whose time would best show whether `cut` is right; None if it is known well enough."""
        known, first, last = list(self._knots), self.span.start, self.span.stop - 1
        if not known or known[0] > first:
            return first
        if known[-1] + spacing <= last and (len(known) == 1 or known[-1] < cut):
            return last
        if len(known) >= MOST_KNOTS:
            return None
        # The knots from the last trusted one before the cut to the first one after it.
        index = bisect_right(self.offsets, min(cut, known[-1] - 1))
        left = self.offsets[index - 1] if index else known[0]
        right = self.offsets[index] if index < len(self.offsets) else known[-1]
        around = [at for at in known if left <= at <= right]
        times = [self._knots[at] for at in around]
        if np.ptp(times) <= tolerance or (len(times) > 2 and np.isnan(times).all()):
            return None
        return self._middle_of_widest(pairwise(around), spacing)

    def knot_near_conflict(self, spacing: int, tolerance: float) -> int | None:
        """An offset beside a knot that goes against the others, whose time may show which is wrong."""
        timed = {at: time for at, time in self._knots.items() if not math.isnan(time)}
        distrusted = timed.keys() - self.offsets
        if not distrusted or len(self._knots) >= MOST_KNOTS / 2 or np.ptp(list(timed.values())) <= tolerance:
            return None
        return self._middle_of_widest((gap for gap in pairwise(self._knots) if distrusted & {*gap}), spacing)

    def _middle_of_widest(self, gaps: Iterable[tuple[int, int]], spacing: int) -> int | None:
        widest = max((range(max(left, self.span.start), right) for left, right in gaps), key=len, default=())
        return widest[len(widest) // 2] if len(widest) > spacing else None


def _share_between(curves: Sequence[_Curve], early: float, late: float) -> float:
    """The share of these partitions' positions that lie strictly between two times."""
    count = sum(curve.count_until(late, False) - curve.count_until(early, True) for curve in curves)
    return count / sum(len(curve.span) for curve in curves)


def _rising(knots: Mapping[int, float]) -> list[int]:
    """The offsets of the knots that never go back in time and stand for the most positions."""
    offsets, times = list(knots), list(knots.values())
    if times == sorted(times):
        return offsets
    padded = [offsets[0], *offsets, offsets[-1]]
    chains: list[tuple[int, list[int]]] = []  # the best that ends at each knot: its weight, and its offsets
    for index, time in enumerate(times):
        weight, chain = max((chains[at] for at in range(index) if times[at] <= time), default=(0, []))
        chains.append((weight + padded[index + 2] - padded[index], [*chain, offsets[index]]))
    return max(chains)[1]


def _earliest(curves: Mapping[int, _Curve], rows: int, tolerance: float) -> dict[int, range]:
    """The first `rows` positions by time. Equal times, and partitions without any, go in proportion."""
    block = in_proportion({each: curve.span for each, curve in curves.items()}, rows)
    timed = {each: curve for each, curve in curves.items() if curve.times}
    if not timed:
        return block
    rows = sum(len(block[each]) for each in timed)
    horizon = min(curve.first_time() for curve in timed.values()) + tolerance
    later = sorted({time for curve in timed.values() for time in curve.times if time > horizon})
    # Between two of these moments every partition's count grows evenly.
    moments = [(-math.inf, False), (horizon, True), *((time, at) for time in later for at in (False, True))]

    def counts(moment: tuple[float, bool]) -> dict[int, int]:
        return {each: curve.count_until(*moment) for each, curve in timed.items()}

    index = bisect_left(moments, rows, lo=1, key=lambda moment: sum(counts(moment).values()))
    before, after = counts(moments[index - 1]), counts(moments[index])
    between = {each: range(before[each], after[each]) for each in timed}
    shares = in_proportion(between, rows - sum(before.values()))
    return block | {each: timed[each].span[: before[each] + len(shares[each])] for each in timed}
