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


@dataclass(frozen=True)
class Profile:
    """Where to read an effect in order to draw it."""

    column: Any  # what the component takes
    x: Any  # the same as rising numbers, or as the names of levels
    density: Floats  # rows for each unit of the untransformed covariate, or in each level; zero if unknown


class Component:
    """Unless a subclass says otherwise, the effect is one value for each cell."""

    def __init__(self, term: Any, fit: TermFit) -> None:
        self.term, self.fit, self.sums = term, fit, fit.sums
        # What centring has moved to the intercept.
        self.shift = float(fit.sums.information @ fit.curve) / fit.sums.total
        self.values = fit.curve - self.shift

    def add(self, eta: Floats, column: Any) -> None:
        """Add each row's effect to `eta`."""
        loops.add_curve(eta, self.term.bin(column).cells, self.values)

    def __call__(self, column: Any) -> Floats:
        effect = np.zeros(len(column))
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

    def coefficients(self) -> dict[str, tuple[int, float]]:
        """What a summary lists, by name: which reading it is, and its value."""
        return {}

    def profile(self) -> Profile | None:
        """None if the effect cannot be drawn."""
        return None

    def export(self) -> dict[str, Any]:
        return {"y": self.values.tolist()}


def untransformed(variable: Variable, x: Floats) -> Floats:
    """Values on the scale of the column itself, if the variable's function can be undone."""
    return UNDOING[variable.transform](x) if variable.transform in UNDOING else x
