"""One term's fitted effect, centred, on the link scale. It is what is shown, and what predicts.

It also says how its effect is linear in a few *readings* (values at some points, or a slope). That is what
carries the covariance of the coefficients over to a band.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ogam_core.data.variables import Variable
from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.cells import Margin
from ogam_core.terms.smoothers import TermSums, Tuning

UNDOING: dict[str | None, Callable[[Floats], Floats]] = {"log": np.exp, "log1p": np.expm1, "sqrt": np.square}


@dataclass(frozen=True)
class TermFit:
    """One term's part of a fit."""

    sums: TermSums
    tuning: Tuning
    coefficients: Floats
    curve: Floats  # (cells,) A θ
    is_averaged: bool  # whether the method reports the kernel-averaged curve, or the local linear values
    is_through_means: bool = False  # whether a curve is drawn through its bins' mean positions
    noise: float = 1.0  # the variance of the score for each unit of information
    parents: tuple["Component", ...] = ()  # of an interaction


@dataclass(frozen=True)
class Profile:
    """Where to read an effect in order to draw it."""

    column: Any  # what the component takes
    x: Any  # the same as rising numbers, or as the names of levels
    density: Floats  # rows for each unit of the untransformed covariate, or in each level; zero if unknown


@dataclass(frozen=True)
class MarginScale:
    """How an interaction reads one of its columns: as a weighted sum of one or two *slots*."""

    cells: loops.Indices  # (slots,) the margin's cell that gives each slot its value
    locate: Callable[[Any], list[tuple[np.ndarray, Floats]]]  # from a column to pairs of (slot, weight)
    description: dict[str, Any]  # for the export


class Component:
    """A term's fitted effect: one value for each cell, unless a subclass says otherwise."""

    is_averaged = False  # whether smoothing counts as a prior on roughness in its band
    standard_deviation: float | None = None  # of a random effect's levels

    def __init__(self, term: Any, fit: TermFit) -> None:
        self.term, self.fit, self.sums = term, fit, fit.sums
        # What centring has moved to the intercept.
        self.shift = float(fit.sums.information @ fit.curve) / fit.sums.total
        self.values, self.cell_values = fit.curve - self.shift, fit.curve

    def add(self, eta: Floats, column: Any) -> None:
        """Add each row's effect to `eta`."""
        loops.add_curve(eta, self.term.bin(column).cells, self.values)

    def __call__(self, column: Any) -> Floats:
        effect = np.zeros(len(column[0] if isinstance(column, tuple) else column))
        self.add(effect, column)
        return effect

    def readings(self, mean: Floats) -> tuple[Floats, Floats]:
        """The readings, and the shift, as linear maps of the coefficients. `mean` is c / W."""
        return np.eye(len(mean)) - mean, mean

    def unsmoothed(self, mean: Floats) -> Floats | None:
        """As `readings`, of the curve that is taken for the truth in working out a smoother's bias."""
        return None

    def features(self, column: Any) -> list[tuple[np.ndarray, Floats]]:
        """Each row's effect as a sum of readings: pairs of (which reading, its weight)."""
        return [(self.term.bin(column).cells.astype(int), np.ones(len(column)))]

    @property
    def size(self) -> float:
        """The effect's standard deviation over the rows, each weighted by its information."""
        sums = self.sums
        mean = float(sums.information @ self.cell_values) / sums.total
        return max(float(sums.weights @ self.cell_values**2) / sums.total - mean**2, 0.0) ** 0.5

    def scale(self, margin: Margin) -> MarginScale:
        """How an interaction reads this term's column. Only a term that can be a margin needs it."""
        raise NotImplementedError

    def absorb(self, margin: Margin, values: Floats) -> None:
        """Take over the part of an interaction that depends on this term alone, in the margin's cells."""
        added = values[margin.cells]
        mean = float(self.sums.information @ added) / self.sums.total
        self.shift, self.cell_values = self.shift + mean, self.cell_values + added
        self._add_effect(margin, values, mean)

    def _add_effect(self, margin: Margin, values: Floats, mean: float) -> None:
        self.values = self.values + values[margin.cells] - mean

    def cell_variances(self) -> Floats:
        """The variance of each cell's effect, for a noise of 1. Only a LearnedSmoother's term needs it."""
        raise NotImplementedError

    def own_variance(self, column: Any) -> Floats:
        """The variance of each row's effect, for a noise of 1."""
        return self.cell_variances()[self.term.bin(column).cells]

    def unfamiliar(self, column: Any) -> np.ndarray | None:
        """Which rows have a value unlike any that the term has learned from."""
        return None

    def coefficients(self) -> dict[str, tuple[int, float]]:
        """What a summary lists, by name: which reading it is, and its value."""
        return {}

    def profile(self) -> Profile | None:
        """Where to read the effect in order to draw it, or None if it cannot be drawn."""
        return None

    def landmarks(self, most: int) -> Floats:
        """For a term of numbers, a few rising values at which to draw an interaction of it."""
        profile = self.profile()
        assert profile
        return profile.x

    def export(self) -> dict[str, Any]:
        return {"y": self.values.tolist()}


def untransformed(variable: Variable, x: Floats) -> Floats:
    """Values on the scale of the column itself, if the variable's function can be undone."""
    return UNDOING[variable.transform](x) if variable.transform in UNDOING else x


def far_outside(x: Floats, low: float, high: float) -> np.ndarray:
    """Which values lie further beyond this range than it is wide."""
    return (x < 2 * low - high) | (x > 2 * high - low) if low < high else np.zeros(len(x), bool)
