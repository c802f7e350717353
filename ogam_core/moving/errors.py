"""The long-run model's errors on some rows, summed by step. Workers make them, and they add.

They hold all that the moving effects need of the rows: sums for each series and slot of time, sums for each
term's cells, and a bounded sample of whole rows, on which the weights are learned.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.rows import Rows
from ogam_core.data.steps import StepNumbers, Steps
from ogam_core.moving.baseline import TERM_CELLS, Baseline, LongRun, joined, looked_up, slots_a_step, slots_of
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Indices, compiled

# The terms' sums and the weights have all but forgotten a step after so many more. So of a block that spans
# more, only the newest are summed by term and sampled.
RECENT_STEPS = 2048
# The sample has about this many rows, and of each step no fewer and no more than these.
SAMPLED_ROWS, FEWEST_A_STEP, MOST_A_STEP = 8192, 4, 2048
# Where a step is thinned, its followed series get at least this share of the sample.
FOLLOWED_SHARE = 1 / 8
# So many of the last rows to arrive show whether the stream has gone back in time, or has thinned out.
CLOCK_ROWS = 15
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class SlotErrors:
    """An entry for each series in each slot of time that has rows."""

    steps: StepNumbers
    slots: StepNumbers
    series: Labels | None
    amounts: Floats  # (entries, 4): Σ s, Σ w, Σ s², and the rows


@dataclass(frozen=True)
class TermErrors:
    """An entry for each step."""

    steps: StepNumbers
    cells: Floats  # (steps, grouped terms, TERM_CELLS, 2): Σ s and Σ w
    # (steps, 2, moving terms, 2). With f a term's effect and g its shape: (Σ w f, Σ w), then (Σ s g, Σ w g²).
    effects: Floats


@dataclass(frozen=True)
class Sample:
    """An entry for each sampled row."""

    steps: StepNumbers
    baseline: Baseline
    response: Floats
    weight: Floats
    counts: Floats  # how many rows each stands for
    is_followed: np.ndarray  # whether its series is one of those whose history is kept

    def only(self, rows: np.ndarray) -> "Sample":
        return self if len(rows) == len(self.steps) else _taken(self, rows)


@dataclass(frozen=True)
class StepErrors:
    """Each of its parts is in order of step."""

    by_slot: SlotErrors
    by_term: TermErrors
    sample: Sample
    arrivals: StepNumbers  # the steps of the last few rows, in the order in which they came

    @classmethod
    def of(cls, long_run: LongRun, rows: Rows, steps: Steps, followed: Collection[str] = ()) -> "StepErrors":
        """Of rows that the long-run model has not learned. The sample favours the `followed` series."""
        slots, family = slots_of(steps, rows), long_run.family
        numbers, weight = (
            slots // slots_a_step(steps),
            np.ones(len(rows)) if rows.weight is None else rows.weight,
        )
        is_followed = np.zeros(len(rows), bool)
        if rows.series is not None and followed:
            is_followed = looked_up(rows.series, dict.fromkeys(followed, True), False)
        # The terms need each row's effects and cells, which are costly. So a long step lends them only some.
        few, counts = _drawn(numbers, is_followed, np.sign(weight), MOST_A_STEP)
        is_whole = len(few) == len(rows)
        baseline = Baseline.of(long_run, rows if is_whole else rows[few], steps)
        eta = baseline.eta if is_whole else long_run.long_run_eta(rows).clip(*long_run.bounds)
        found = family.derivatives(rows.response, eta, family.link.mean(eta))
        score, information = found.score * weight, found.information * weight
        amounts = np.array([score, information, score**2, weight > 0]).T
        return cls(
            _by_slot(SlotErrors(numbers, slots, rows.series, amounts)),
            _by_term(baseline, score[few] * counts, information[few] * counts),
            _thinned(
                Sample(baseline.steps, baseline, rows.response[few], weight[few], counts, is_followed[few])
            ),
            numbers[-CLOCK_ROWS:].copy(),
        )

    @staticmethod
    def total(parts: Sequence["StepErrors"]) -> "StepErrors":
        """The errors of consecutive blocks, as those of one."""
        if len(parts) == 1:
            return parts[0]
        by_term = _end_to_end([part.by_term for part in parts])
        steps, places = _distinct(by_term.steps)
        sums = (
            _summed(places, len(steps), each)[-RECENT_STEPS:] for each in (by_term.cells, by_term.effects)
        )
        return StepErrors(
            _by_slot(_end_to_end([part.by_slot for part in parts])),
            TermErrors(steps[-RECENT_STEPS:], *sums),
            _thinned(_end_to_end([part.sample for part in parts])),
            np.concatenate([part.arrivals for part in parts])[-CLOCK_ROWS:],
        )

    @property
    def steps(self) -> StepNumbers:
        """The steps that have rows, in order."""
        return self._by_step[0]

    @property
    def step_rows(self) -> Floats:
        """How many rows each of them has."""
        return self._by_step[1]

    @cached_property
    def _by_step(self) -> tuple[StepNumbers, Floats]:
        steps = self.by_slot.steps
        starts = np.flatnonzero(np.diff(steps, prepend=steps[:1] - 1))
        return steps[starts], np.add.reduceat(self.by_slot.amounts[:, 3], starts)

    def before(self, step: int) -> "StepErrors":
        return self._between(None, step)

    def since(self, step: int) -> "StepErrors":
        return self._between(step, None)

    def slices(self, entries: int) -> Iterator["StepErrors"]:
        """The errors in order of time, in parts of whole steps with about so many entries by slot."""
        steps = self.by_slot.steps
        edges = [None, *np.unique(steps[entries::entries]).tolist(), None]
        parts = (self._between(first, end) for first, end in pairwise(edges))
        return (part for part in parts if len(part.by_slot.steps))

    def copy(self) -> "StepErrors":
        """The same errors, no longer as views that hold a whole block's arrays in memory."""
        parts = (
            _taken(each, np.arange(len(each.steps))) for each in (self.by_slot, self.by_term, self.sample)
        )
        return StepErrors(*parts, self.arrivals)  # type: ignore[call-arg]

    def _between(self, first: int | None, end: int | None) -> "StepErrors":
        def cut(part: Any) -> Any:
            ends = (None if each is None else int(part.steps.searchsorted(each)) for each in (first, end))
            return _taken(part, slice(*ends))

        return replace(self, by_slot=cut(self.by_slot), by_term=cut(self.by_term), sample=cut(self.sample))


def _by_slot(entries: SlotErrors) -> SlotErrors:
    """With the entries of one slot and series added up."""
    series = entries.series
    width, codes = (1, 0) if series is None else (len(series.names) + 1, series.codes + 1)
    slots, places = _distinct(entries.slots)
    keys, places = _distinct(places * width + codes)
    steps = np.empty(len(keys), np.int64)
    steps[places] = entries.steps
    if series is not None:
        series = Labels((keys % width - 1).astype(np.int32), series.names)
    return SlotErrors(steps, slots[keys // width], series, _summed(places, len(keys), entries.amounts))


def _by_term(rows: Baseline, score: Floats, information: Floats) -> TermErrors:
    steps, places = _distinct(rows.steps)
    older = max(len(steps) - RECENT_STEPS, 0)
    cells = np.zeros((len(steps) - older, rows.cells.shape[1], TERM_CELLS, 2))
    effects = np.zeros((len(cells), 2, rows.effects.shape[1], 2))
    columns = (np.ascontiguousarray(each.T) for each in (rows.cells, rows.effects, rows.shapes))
    _add_by_term(cells, effects, places - older, score, information, *columns)
    return TermErrors(steps[older:], cells, effects)


@compiled()
def _add_by_term(
    by_cell: Floats,
    by_effect: Floats,
    places: Indices,
    score: Floats,
    information: Floats,
    cells: np.ndarray,
    effects: Floats,
    shapes: Floats,
) -> None:
    for row in range(len(places)):
        step = places[row]
        if step < 0:
            continue
        s, w = score[row], information[row]
        for j in range(len(cells)):
            by_cell[step, j, cells[j, row], 0] += s
            by_cell[step, j, cells[j, row], 1] += w
        for j in range(len(effects)):
            by_effect[step, 0, j, 0] += w * effects[j, row]
            by_effect[step, 0, j, 1] += w
            by_effect[step, 1, j, 0] += s * shapes[j, row]
            by_effect[step, 1, j, 1] += w * shapes[j, row] ** 2


def _thinned(sample: Sample) -> Sample:
    """A copy in order of step, with a bounded number of rows from each of the newest steps."""
    steps = _distinct(sample.steps)[0][-RECENT_STEPS:]
    most = min(max(SAMPLED_ROWS / max(len(steps), 1), FEWEST_A_STEP), MOST_A_STEP)
    is_recent = sample.steps >= (steps[0] if len(steps) else 0)
    kept, counts = _drawn(sample.steps, sample.is_followed, sample.counts * is_recent, most)
    order = np.argsort(sample.steps[kept], kind="stable")
    return replace(_taken(sample, kept[order]), counts=counts[order])


def _drawn(
    steps: StepNumbers, is_followed: np.ndarray, counts: Floats, most: float
) -> tuple[Indices, Floats]:
    """The places of about `most` of each step's rows, and how many rows each of those then stands for."""
    distinct, places = _distinct(steps)
    strata = 2 * places + is_followed
    sizes = np.bincount(strata, counts, 2 * len(distinct)).reshape(-1, 2)
    rates = sizes.sum(axis=1) / most
    each_for = np.c_[rates, np.minimum(rates, sizes[:, 1] / (FOLLOWED_SHARE * most))].clip(1).ravel()[strata]
    # Multiples of the golden ratio are spread evenly, and are in step with no cycle in the rows.
    spread = np.arange(len(steps)) * GOLDEN
    kept = np.flatnonzero((spread - np.floor(spread)) * each_for < counts)
    return kept, np.maximum(counts[kept], each_for[kept])


def _distinct(keys: np.ndarray) -> tuple[StepNumbers, Indices]:
    """The distinct keys in order, and each key's place among them. It sorts only keys that lie far apart."""
    if not len(keys):
        return keys, keys
    low = keys.min()
    if keys.max() - low > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.bincount(keys - low) > 0
    return np.flatnonzero(is_used) + low, (np.cumsum(is_used) - 1)[keys - low]


def _summed(places: Indices, count: int, values: Floats) -> Floats:
    """The sum, at each of `count` places, of the rows of `values` that belong there."""
    flat, sums = (
        values.reshape(len(values), math.prod(values.shape[1:])),
        np.zeros((count, *values.shape[1:])),
    )
    _add_rows(sums.reshape(count, flat.shape[1]), places, np.ascontiguousarray(flat.T))
    return sums


@compiled()
def _add_rows(sums: Floats, places: Indices, columns: Floats) -> None:
    for row in range(len(places)):
        for column in range(len(columns)):
            sums[places[row], column] += columns[column, row]


def _taken(part: Any, entries: slice | np.ndarray) -> Any:
    return type(part)(*(None if each is None else each[entries] for each in vars(part).values()))


def _end_to_end(parts: Sequence[Any]) -> Any:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(
        *(Baseline.concatenate(each) if isinstance(each[0], Baseline) else joined(each) for each in columns)
    )
