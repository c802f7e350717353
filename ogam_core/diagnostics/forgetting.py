"""How fast a model forgets, whether its half-life is a number of rows or a duration."""

import math

import numpy as np

from ogam_core.data.durations import seconds_in
from ogam_core.model.spec import Spec
from ogam_core.tables.bin_tables import Tables

# However short a duration is, the model remembers as many rows as it would with this half-life.
FEWEST_ROWS = 100
# The span of the rows' times leaves out this share at each end, which may come from a wrong clock.
_STRAYS = 0.01


def forgets(spec: Spec) -> bool:
    return bool(spec.half_life or spec.half_life_duration)


def level_place(spec: Spec) -> int | None:
    """The place in the layout of the level term, which a model has if it has `time`."""
    return len(spec.terms) - 1 if spec.time else None


def half_life_rows(spec: Spec, tables: Tables) -> float | None:
    """The half-life in rows: as given, or about as many recent rows as a duration holds. None if neither."""
    if not (spec.half_life_duration and tables.totals.rows):
        return spec.half_life
    seconds, level = seconds_in(spec.half_life_duration), tables.layout[len(spec.terms) - 1]
    span = _time(spec, tables, 1 - _STRAYS) - _time(spec, tables, _STRAYS) + getattr(level, "step", 0.0)
    # On a steady stream the faded rows come to those of 1 / ln 2 half-lives.
    return max(tables.totals.rows * seconds / min(span, seconds / math.log(2)), FEWEST_ROWS)


def fading(spec: Spec, history: Tables, clock: float | None, block: Tables) -> tuple[float, float | None]:
    """The factor by which the rows of `history` fade when this block comes, and the clock after it.

    The clock is the time that the model has reached, and is kept only if the half-life is a duration.
    """
    if not spec.half_life_duration:
        return (0.5 ** (block.totals.rows / spec.half_life) if spec.half_life else 1.0), None
    seconds, now = seconds_in(spec.half_life_duration), _time(spec, block, 0.5)
    clock = _time(spec, history, 1 - _STRAYS) if clock is None else clock
    # So a gap, or a block from a wrong clock, costs one half-life at most.
    decay = 0.5 ** (min(max(now - clock, 0.0), seconds) / seconds)
    least = min(FEWEST_ROWS / math.log(2) / history.totals.rows, 1.0)
    return max(decay, least), (clock if clock - seconds <= now < clock else now)


def _time(spec: Spec, tables: Tables, quantile: float) -> float:
    """The mean time of the rows in the period that holds this quantile of them."""
    j = len(spec.terms) - 1
    counts = tables.counts[j]
    period = np.searchsorted(np.cumsum(counts), quantile * counts.sum())
    return float(tables.coverage[j].positions[period] / counts[period])
