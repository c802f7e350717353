"""How fast a model forgets, whether its half-life is a number of rows or a duration."""

import math

import numpy as np

from ogam_core.data.durations import seconds_in
from ogam_core.model.spec import Spec
from ogam_core.tables.bin_tables import Tables
from ogam_core.terms.level import LevelTerm, level_place

# However short a duration is, the model remembers as many rows as it would with this half-life.
FEWEST_ROWS = 100
# The span of the rows' times leaves out this share at each end, which may come from a wrong clock.
_STRAYS = 0.01


def forgets(spec: Spec) -> bool:
    return bool(spec.half_life or spec.half_life_duration)


def half_life_rows(spec: Spec, tables: Tables) -> float | None:
    """The half-life in rows: as given, or about as many recent rows as a duration holds. None if neither."""
    if not (spec.half_life_duration and tables.totals.rows):
        return spec.half_life
    seconds = seconds_in(spec.half_life_duration)
    step = next(term.step for term in tables.layout if isinstance(term, LevelTerm))
    span = _time(tables, 1 - _STRAYS) - _time(tables, _STRAYS) + step
    # On a steady stream the faded rows come to those of 1 / ln 2 half-lives.
    return max(tables.totals.rows * seconds / min(span, seconds / math.log(2)), FEWEST_ROWS)


def fading(spec: Spec, history: Tables, clock: float | None, block: Tables) -> tuple[float, float | None]:
    """The factor by which the rows of `history` fade when this block comes, and the clock after it.

    The clock is the time that the model has reached, and is kept only if the half-life is a duration.
    """
    if not spec.half_life_duration:
        return (0.5 ** (block.totals.rows / spec.half_life) if spec.half_life else 1.0), None
    seconds, now = seconds_in(spec.half_life_duration), _time(block, 0.5)
    clock = _time(history, 1 - _STRAYS) if clock is None else clock
    # So a gap, or a block from a wrong clock, costs one half-life at most.
    decay = 0.5 ** (min(max(now - clock, 0.0), seconds) / seconds)
    least = min(FEWEST_ROWS / math.log(2) / history.totals.rows, 1.0)
    return max(decay, least), (clock if clock - seconds <= now < clock else now)


def _time(tables: Tables, quantile: float) -> float:
    """The mean time of the rows in the period that holds this quantile of them."""
    j = level_place(tables.layout)
    assert j is not None  # a half-life is a duration only in a model with `time`
    counts = tables.counts[j]
    period = np.searchsorted(np.cumsum(counts), quantile * counts.sum())
    return float(tables.coverage[j].positions[period] / counts[period])
