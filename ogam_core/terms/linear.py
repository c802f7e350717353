"""A linear term: exact, not binned. Its one cell weights each row by the centred covariate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.terms.base import Term, register
from ogam_core.terms.cells import (
    Binned,
    Coverage,
    Margin,
    Move,
    ParentChange,
    Relocation,
    Stakes,
    TermUsage,
    extremes,
)
from ogam_core.terms.components import Component, MarginScale, Profile, TermFit, far_outside
from ogam_core.terms.smoothers import (
    FAINT,
    JITTER,
    Diagonal,
    JointSmoother,
    OwnBlock,
    Smoother,
    TermSums,
    Tuning,
)
from ogam_core.terms.specs import TermSpec

# One row decides a slope if it holds this share of the information, among at least this many rows.
WILD_SHARE, WILD_AMONG = 0.5, 100
_LINE_POINTS = 33


@register
@dataclass(frozen=True)
class LinearTerm(Term):
    centre: float  # taken from x before it is squared, which keeps the digits of a timestamp

    kind = "linear"
    functions = ("",)

    @classmethod
    def learn(
        cls, spec: TermSpec, has_missing: bool, column: Floats, plain: bool, mass: Floats | None
    ) -> Self:
        present = column[~np.isnan(column)]
        return cls(spec, has_missing, float(np.median(present)) if len(present) else 0.0)

    def covering(self, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        """The same term, or one with a new centre if that was set before any value had been seen."""
        low = min(each.coverage.low for each in usages)
        is_apart = not low <= self.centre <= max(each.coverage.high for each in usages)
        return replace(self, centre=low) if is_apart and low < np.inf else self

    @property
    def size(self) -> int:
        return 1 + self.has_missing

    @property
    def has_multiplier(self) -> bool:
        return True

    def bin(self, column: Floats) -> Binned:
        missing = np.isnan(column)
        return Binned(missing.astype(np.uint16), np.where(missing, 1.0, column - self.centre))

    def survey(self, column: Floats, binned: Binned, stakes: Stakes) -> Coverage:
        return Coverage(*extremes(column))

    def margin(self, cells: int, most_levels: int) -> Margin:
        return Margin(np.arange(self.size), self.size)

    def relocation(self, new: Self, usage: TermUsage, parents: Sequence[ParentChange]) -> Relocation:
        # The value grows by `gap` in every row but those in the cell for missing values.
        gap, size = self.centre - new.centre, self.size

        def carry(curve: Floats) -> tuple[Floats, float]:
            rise = -gap * float(curve[0])
            return curve - np.array([0, rise])[:size], rise

        move = Move(np.array([[1, -gap], [0, 1]])[:size, :size], np.array([gap, 0])[:size])
        return Relocation(move, usage.coverage, carry)

    @cached_property
    def smoother(self) -> Smoother:
        return LineSmoother()

    def component(self, fit: TermFit) -> Component:
        return LinearComponent(self, fit)

    def doubts(self, sums: TermSums, tuning: Tuning, rows: float, is_separated: bool) -> list[str]:
        ends = sums.coverage.low, sums.coverage.high
        if rows < WILD_AMONG or is_separated or not ends[0] < ends[1]:
            return []
        furthest = max(ends, key=lambda end: abs(end - self.centre))
        # What that row would add to the term's information if its weight were typical.
        leverage = (furthest - self.centre) ** 2 * sums.total / rows
        if not leverage > WILD_SHARE * sums.weights[0] > 0:
            return []
        return [
            f"One outlier, with {self.spec.name} = {furthest:g}, decides that term's slope. If it is "
            f"an error, fit again without it. s({self.spec.variable}) is not swayed by such values."
        ]


class LineSmoother(JointSmoother):
    def _ridge(self, sums: TermSums) -> Floats:
        # As if the covariate were spread evenly over its range, and scaled to a variance of 1.
        width = max(sums.coverage.high - sums.coverage.low, 0.0)
        ridge = FAINT * sums.penalty * np.array([width**2 / 12, 1.0])[: len(sums.weights)]
        return np.diag(ridge + JITTER * sums.weights + 1e-200)

    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None) -> Diagonal:
        spread = np.diag(sums.weights) - np.outer(sums.information, sums.information) / sums.total
        return Diagonal(spread + self._ridge(sums))

    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        return 1.0

    def excess(self, sums: TermSums, tuning: Tuning, diagonal: OwnBlock) -> tuple[Floats, Floats]:
        return self._ridge(sums), self._ridge(sums)


class LinearComponent(Component):
    """A fitted line, which is zero at the mean of the values that are not missing."""

    def __init__(self, term: LinearTerm, fit: TermFit) -> None:
        super().__init__(term, fit)
        information, total = fit.sums.information, fit.sums.total
        present = total - information[1:].sum()
        self._mean = float(information[0] / present) if present > 1e-12 * total else 0.0
        self.centre, self.slope = term.centre + self._mean, float(fit.coefficients[0])
        self.shift = self.slope * self._mean
        self.missing = float(fit.coefficients[1]) - self.shift if fit.sums.counts[1:].any() else 0.0

    def add(self, eta: Floats, column: Floats) -> None:
        eta += np.where(np.isnan(column), self.missing, self.slope * (column - self.centre))

    def readings(self, mean: Floats) -> tuple[Floats, Floats]:
        size = len(mean)
        return np.array([[1, 0], [-self._mean, 1]])[:size, :size], np.array([self._mean, 0])[:size]

    def features(self, column: Floats) -> list[tuple[np.ndarray, Floats]]:
        missing = np.isnan(column)
        return [(missing.astype(int), np.where(missing, 1.0, column - self.centre))]

    def scale(self, margin: Margin) -> MarginScale:
        def locate(column: Floats) -> list[tuple[np.ndarray, Floats]]:
            binned = self.term.bin(column)
            return [(binned.cells.astype(int), binned.values)]

        missing = 1 if self.term.has_missing else None
        return MarginScale(margin.cells, locate, {"centre": self.term.centre, "missing": missing})

    def absorb(self, margin: Margin, values: Floats) -> None:
        rise = float(values[0]) * self._mean
        self.slope, self.shift, self.cell_values = (
            self.slope + float(values[0]),
            self.shift + rise,
            self.cell_values + values,
        )
        if self.sums.counts[1:].any():
            self.missing += float(values[1]) - rise

    def unfamiliar(self, column: Floats) -> np.ndarray:
        return far_outside(column, self.sums.coverage.low, self.sums.coverage.high)

    def coefficients(self) -> dict[str, tuple[int, float]]:
        return {self.term.spec.name: (0, self.slope)}

    def profile(self) -> Profile:
        low, high = self.sums.coverage.low, self.sums.coverage.high
        x = np.linspace(low, high, _LINE_POINTS) if low <= high else np.zeros(1)
        return Profile(x, x, np.zeros(len(x)))

    def export(self) -> dict[str, Any]:
        missing = self.missing if self.term.has_missing else None
        return {"centre": self.centre, "slope": self.slope, "missing": missing}
