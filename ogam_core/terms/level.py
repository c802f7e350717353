"""The level of a stream: a random effect for each period of time, which every model with `time` has.

With it in the model, the curves are learned from rows that are near each other in time. So a trend is not
blamed on a covariate that happens to rise with it, and a covariate with one value a day counts as one
observation a day.

The periods are fixed when the first rows are seen. The first few hundred are one step each, and later ones
lengthen in proportion to the stream's age, so that a few thousand cover a century.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ogam_core.data.durations import DAY
from ogam_core.data.steps import Steps, suitable_step
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Cells
from ogam_core.terms.base import Layout, Term, register
from ogam_core.terms.cells import Binned, Coverage, Stakes, sum_by_cell
from ogam_core.terms.components import Component, TermFit
from ogam_core.terms.random_effect import RandomSmoother
from ogam_core.terms.smoothers import Smoother, TermSums
from ogam_core.terms.specs import TermSpec

# A period is no longer than this fraction of its distance from the first rows: after them, and before them.
LATER_PERIODS, EARLIER_PERIODS = 256, 32
# A period with fewer rows than this could not be told from their noise, so it takes several steps.
FEWEST_ROWS = 12
_REACH_SECONDS = 100 * 365 * DAY
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class LevelSpec(TermSpec):
    step: float | None = None  # in seconds, if the model was given one
    timezone: str | None = None

    @property
    def name(self) -> str:
        return "(level)"


@register
@dataclass(frozen=True)
class LevelTerm(Term):
    step: float  # in seconds
    origin: int  # the number of the step at which the stream began
    shortest: int  # the steps in each of the first periods

    kind = "level"
    functions: ClassVar[tuple[str, ...]] = ()  # no formula names it
    is_learned = True
    # The level itself takes up the error of rows that were expanded at a wrong level.
    move_tolerance = 4.0

    @classmethod
    def learn(
        cls, spec: LevelSpec, has_missing: bool, column: Floats, plain: bool, mass: Floats | None
    ) -> Self:
        step = spec.step or suitable_step(column)
        numbers, counts = np.unique(Steps(step, spec.timezone).numbers(column), return_counts=True)
        # A quantile and medians, so that a few rows from a wrong clock decide nothing.
        origin = int(np.quantile(numbers, 0.01, method="higher"))
        spacing = float(np.median(np.diff(numbers))) if len(numbers) > 1 else 1.0
        return cls(spec, False, step, origin, round(math.ceil(FEWEST_ROWS / np.median(counts)) * spacing))

    @cached_property
    def steps(self) -> Steps:
        return Steps(self.step, self.spec.timezone)

    @cached_property
    def edges(self) -> Floats:
        """The times at which one period ends and the next begins, in seconds since 1970."""
        reach = _REACH_SECONDS / self.step / self.shortest
        distances = np.r_[-_lengthening(EARLIER_PERIODS, reach)[:0:-1], _lengthening(LATER_PERIODS, reach)]
        return self.steps.starts(self.origin + self.shortest * distances)

    @cached_property
    def size(self) -> int:
        return len(self.edges) + 1

    def bin(self, column: Floats) -> Binned:
        return Binned(intervals(self.edges, column))

    def survey(self, column: Floats, binned: Binned, stakes: Stakes) -> Coverage:
        """Its `positions` are each period's sum of times."""
        return Coverage(positions=sum_by_cell(binned.cells, column, self.size))

    def unseen(self) -> Coverage:
        return Coverage(positions=np.zeros(self.size))

    def contrasts(self, sums: TermSums) -> list[Any]:
        return []

    @cached_property
    def smoother(self) -> Smoother:
        return RandomSmoother()

    def component(self, fit: TermFit) -> Component:
        return LevelComponent(self, fit)

    def held(self, curve: Floats, counts: Floats) -> Floats:
        """A period without rows has the level of the last one that has any."""
        seen = np.flatnonzero(counts)
        return curve[seen[(np.searchsorted(seen, np.arange(self.size), "right") - 1).clip(0)]]


@dataclass(frozen=True)
class LevelCourse:
    """The level over time. Each array has an entry for each period, and times are in seconds since 1970."""

    starts: Floats
    ends: Floats
    levels: Floats  # on the link scale
    errors: Floats  # their standard errors
    rows: Floats


class LevelComponent(Component):
    """It adds nothing to a prediction, which is for the average level. `course` has the level over time.

    The average is taken on the scale of the response, so that a prediction for an unknown step is unbiased.
    That is exact under the log link, and right to second order under the others.
    """

    def __init__(self, term: LevelTerm, fit: TermFit) -> None:
        super().__init__(term, fit)
        self.block = RandomSmoother().diagonal(fit.sums, fit.tuning)
        self.standard_deviation = math.sqrt(fit.noise / self.block.ridge)
        self.values, self._held = np.zeros(term.size), np.flatnonzero(fit.sums.counts)
        levels, rows, bend = fit.curve[self._held], fit.sums.counts[self._held], fit.sums.slope_growth
        self.shift = float(np.average(levels, weights=rows))
        if bend:
            exponents = (bend * (levels - self.shift)).clip(max=_LARGEST_EXPONENT)
            self.shift += math.log1p(np.average(np.expm1(exponents), weights=rows)) / bend

    def add(self, eta: Floats, column: Any) -> None:
        pass

    def cell_variances(self) -> Floats:
        return 1 / (self.block.weights + self.block.ridge) + self.block.shares**2 / self.block.remainder

    def course(self) -> LevelCourse:
        """The level of each period that holds rows, relative to the one at which predictions are made."""
        held, rows = self._held, self.sums.counts[self._held]
        edges, middles = self.term.edges, self.sums.coverage.positions[held] / rows
        starts = np.where(held > 0, edges[held - 1], middles)
        # A cell into which later ones were folded reaches as far beyond its rows' mean time as before it.
        ends = np.minimum(2 * middles - starts, np.append(starts[1:], np.inf))
        ends = np.maximum(ends, edges[np.minimum(held, len(edges) - 1)])
        errors = np.sqrt(self.fit.noise / (self.block.weights[held] + self.block.ridge))
        return LevelCourse(starts, ends, self.fit.curve[held] - self.shift, errors, rows)


def level_place(layout: Layout) -> int | None:
    """The level's place among the terms, or None in a model without `time`."""
    return next((j for j, term in enumerate(layout) if isinstance(term, LevelTerm)), None)


def intervals(edges: Floats, times: Floats) -> Cells:
    """For each time, the number of edges at or before it. It is quickest on times that are in order."""
    if len(times) < len(edges) or not (times[1:] >= times[:-1]).all():
        return np.searchsorted(edges, times, "right").astype(np.uint16)
    lengths = np.diff(np.searchsorted(times, edges), prepend=0, append=len(times))
    return np.repeat(np.arange(len(edges) + 1, dtype=np.uint16), lengths)


def _lengthening(count: int, reach: float) -> Floats:
    """Whole numbers from 0 to beyond `reach`: every one up to `count`, and then ever further apart."""
    further = np.arange(1, count * math.log(max(reach / count, 2)) + 2)
    return np.unique(np.r_[np.arange(count + 1), np.rint(count * np.exp(further / count))])
