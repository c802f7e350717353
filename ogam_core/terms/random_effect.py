"""A random effect: a factor whose levels shrink to 0 by an amount that is learned.

With W the information and r the working residual in each level, it solves (W + λ) f = r. λ is the noise over
the variance of the levels, and is found by restricted maximum likelihood.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.base import register
from ogam_core.terms.cells import Binned, Coverage, Margin, Stakes
from ogam_core.terms.components import Component, TermFit
from ogam_core.terms.factor import OTHER, FactorComponent, FactorTerm
from ogam_core.terms.smoothers import Evidence, LearnedSmoother, Smoother, TermSums, Tuning

# The names alone then take over 100 MB.
MOST_LEVELS = 2_000_000
# λ is sought within this factor of a typical level's information, to a tenth of a percent.
_REACH = 1e7
_HALVINGS = 15


@register
@dataclass(frozen=True)
class RandomEffectTerm(FactorTerm):
    kind = "random"
    functions: ClassVar[tuple[str, ...]] = ("re",)
    most_levels: ClassVar[int] = MOST_LEVELS
    is_learned = True

    def _tallies(self, binned: Binned, stakes: Stakes) -> Coverage:
        return Coverage()

    def margin(self, cells: int, most_levels: int) -> Margin | None:
        return None

    def contrasts(self, sums: TermSums) -> list[Any]:
        return []

    def advice(self, sums: TermSums) -> list[str]:
        return []

    @cached_property
    def smoother(self) -> Smoother:
        return RandomSmoother()

    def component(self, fit: TermFit) -> Component:
        return RandomComponent(self, fit)


@dataclass(frozen=True)
class CentredLevels:
    """The block diag(W + λ) − W Wᵀ / ΣW.

    Other terms leave out the last part, which holds their mean over the rows at 0. Here it is the mean over
    the levels that must be 0, or rare levels would shrink towards the common ones.
    """

    weights: Floats
    ridge: float

    @cached_property
    def shares(self) -> Floats:
        """How much of its own mean residual each level keeps."""
        return self.weights / (self.weights + self.ridge)

    @cached_property
    def remainder(self) -> float:
        """The information about the intercept that is left when the levels are unknown."""
        return self.ridge * float(self.shares.sum())

    def times(self, vector: Floats) -> Floats:
        return (self.weights + self.ridge) * vector - self.weights * (
            self.weights @ vector / self.weights.sum()
        )

    def solve(self, right: Floats) -> Floats:
        return right / (self.weights + self.ridge) + self.shares * (self.shares @ right / self.remainder)

    def dense(self) -> Floats:
        return np.diag(self.weights + self.ridge) - np.outer(self.weights, self.weights) / self.weights.sum()

    def freedom(self) -> float:
        return max(float(self.shares.sum() - self.shares @ self.shares / self.shares.sum()), 0.0)


class RandomSmoother(LearnedSmoother):
    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None = None) -> CentredLevels:
        # Until it is learned, the prior weighs as much as one row.
        return CentredLevels(sums.weights, tuning.penalties[0] if tuning.penalties else 4 * sums.penalty)

    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        return self.diagonal(sums, tuning).freedom()

    def prior_variance(self, sums: TermSums, tuning: Tuning) -> float:
        return 1 / self.diagonal(sums, tuning).ridge

    def tuned(self, evidence: Evidence, tuning: Tuning) -> Tuning:
        """Find λ as the root of λ fᵀf = noise · freedom, with the levels' mean free."""
        weights = evidence.sums.weights
        working = evidence.working - weights * (evidence.working.sum() / weights.sum())
        typical = float(weights.sum()) / int(np.count_nonzero(weights))
        low, high = typical / _REACH, typical * _REACH
        for _ in range(_HALVINGS):
            block = CentredLevels(weights, math.sqrt(low) * math.sqrt(high))
            effects, freedom = block.solve(working), block.freedom()
            is_too_stiff = block.ridge * float(effects @ effects) > evidence.noise * freedom
            low, high = (
                (low, block.ridge)
                if is_too_stiff and freedom < evidence.most_freedom
                else (block.ridge, high)
            )
        return Tuning(penalties=(high,))


class RandomComponent(FactorComponent):
    """The levels' own estimates, which average 0 over the levels. A level that is new has the effect 0."""

    def __init__(self, term: RandomEffectTerm, fit: TermFit) -> None:
        super().__init__(term, fit)
        self.shift, self.values = 0.0, fit.curve.copy()
        if not self.sums.counts[OTHER]:
            self.values[OTHER] = 0.0
        self.block = RandomSmoother().diagonal(fit.sums, fit.tuning)
        self.standard_deviation = math.sqrt(fit.noise / self.block.ridge)

    def cell_variances(self) -> Floats:
        return 1 / (self.block.weights + self.block.ridge) + self.block.shares**2 / self.block.remainder

    def unfamiliar(self, column: Labels) -> np.ndarray | None:
        return None  # new levels are what it is for
