"""A smoother: one term's own block of the backfitting equations, its tuning and its degrees of freedom."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import cholesky, cholesky_banded
from scipy.linalg.lapack import dpbtrs, dpotrs

from ogam_core.numerics.arrays import Floats
from ogam_core.terms.cells import Coverage
from ogam_core.terms.kernels import Band

# Linear terms, and the intercept of a discrete family, get this share of the penalty: enough to keep them
# finite under separation, and too little to show otherwise.
FAINT = 0.01
# Added to the diagonal, relative to it, so that rounding cannot make a block indefinite.
JITTER = 1e-12


@dataclass(frozen=True)
class TermSums:
    """One term's own part of the tables. Each array has an entry for each cell."""

    information: Floats  # Σ w φ
    weights: Floats  # Σ w φ², which is the same unless the term has a multiplier
    working: Floats  # Σ z φ
    counts: Floats  # Σ φ
    coverage: Coverage
    total: float  # Σ w
    penalty: float  # λ, the weight of the fixed penalties
    unit: float | None = None  # the weight of the row of which λ is a share; None where weights are counts
    can_separate: bool = False  # whether a cell whose responses all lie at one end has an infinite effect
    first_scores: Floats | None = None  # Σ q₁ φ, each row's at the η where it was tabulated
    # At the mean response:
    information_growth: float = 0.0  # d log w / dη
    slope_growth: float = 0.0  # d log μ′ / dη


@dataclass(frozen=True)
class Tuning:
    """How smooth a term is."""

    bandwidth: float = 0.0
    penalties: tuple[float, ...] = ()  # the learned weights λ_m; empty until they have been learned


@dataclass(frozen=True)
class Evidence:
    """What a term is tuned on: the residuals that are left with the other terms fitted."""

    sums: TermSums
    curve: Floats  # (cells,) as it is now
    score: Floats  # (cells,) Σ q₁ φ at that curve
    squares: Floats | None  # (cells,) Σ q₁² φ, where that says how the noise varies
    noise: float  # the variance of the score for each unit of information
    most_freedom: float  # beyond which too few rows would be left to judge the noise by
    is_averaged: bool  # whether a curve will be reported as its kernel average
    least_noise: float = 0.0  # what the family vouches for
    inflation: float = 1.0  # from `squares` to the noise's, for their age and the other terms' freedom
    is_dispersed: bool = True  # False where the family gives each row's variance
    # If the term is confounded with the level: the cells that hold rows, and on those its information and its
    # score's variance, both net of the level.
    net: tuple[np.ndarray, Floats, Floats] | None = None

    @property
    def working(self) -> Floats:
        return self.score + self.sums.weights * self.curve


def fit_variance(leverage: Floats, weights: Floats, squares: Floats | None, noise: float) -> float:
    """A fit's variance: degrees of freedom times noise, allowing for cells that are noisier than the rest."""
    even = noise * float(leverage.sum())
    return even if squares is None else max(even, float(leverage @ _ratio(squares, weights)))


def chance_scale(
    leverage: Floats, weights: Floats, squares: Floats | None, noise: float, rows: Floats
) -> float:
    """The scale on which chance moves a fit's apparent gain. A few very noisy cells can decide it."""
    if squares is None:
        return noise
    local = _ratio(squares, weights)
    # From few rows, the square of a cell's noise is overestimated by this factor.
    fourth = local**2 / (1 + 2 / np.maximum(rows, 1))
    return max(noise, float(leverage @ fourth) / max(float(leverage @ local), 1e-300))


def _ratio(squares: Floats, weights: Floats) -> Floats:
    return np.divide(squares, weights, np.zeros(len(weights)), where=weights > 1e-100)


class OwnBlock(Protocol):
    """One term's own block of the equations."""

    def times(self, vector: Floats) -> Floats: ...

    def solve(self, right: Floats) -> Floats: ...

    def dense(self) -> Floats: ...


@dataclass(frozen=True)
class Diagonal:
    """An OwnBlock held as a matrix, or as only its diagonal."""

    matrix: Floats
    band: Band | None = None

    @cached_property
    def _banded_factor(self) -> Floats:
        assert self.band
        return cholesky_banded(self.matrix.take(self.band.places), lower=True, check_finite=False)

    @cached_property
    def _factor(self) -> Floats:
        return cholesky(self.matrix, check_finite=False)

    def dense(self) -> Floats:
        return np.diag(self.matrix) if self.matrix.ndim == 1 else self.matrix

    def times(self, vector: Floats) -> Floats:
        return self.matrix * vector if self.matrix.ndim == 1 else self.matrix @ vector

    def solve(self, right: Floats) -> Floats:
        if self.matrix.ndim == 1:
            return (right.T / self.matrix).T
        if self.band is None or right.ndim == 2:  # LAPACK takes a band's right-hand sides one by one
            return dpotrs(self._factor, right)[0]
        solution = np.empty(len(right))
        solution[self.band.order] = dpbtrs(self._banded_factor, right[self.band.order], True)[0]
        return solution


class Smoother(ABC):
    """How a term's cells share strength. It has a coefficient for each, unless it is a KernelSmoother."""

    @property
    def is_tuned(self) -> bool:
        return False

    def tuned(self, evidence: Evidence, tuning: Tuning) -> Tuning:
        return tuning

    @abstractmethod
    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None) -> OwnBlock:
        """Its block of the equations. `local` holds a kernel's sums at its nodes."""

    def prior_variance(self, sums: TermSums, tuning: Tuning) -> float | None:
        """The variance of a random effect's levels, for a noise of 1. None for any other term."""
        return None

    def constraints(self, tuning: Tuning) -> Floats | None:
        """C, if the coefficients must satisfy C θ ≥ 0."""
        return None

    @abstractmethod
    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        """Its degrees of freedom beyond the intercept, if it were the only term."""


class JointSmoother(Smoother):
    """A smoother with few enough coefficients to share a dense covariance matrix with the other terms."""

    @abstractmethod
    def excess(self, sums: TermSums, tuning: Tuning, diagonal: OwnBlock) -> tuple[Floats, Floats]:
        """What the diagonal holds beyond the centred AᵀWA, and the part of that which counts as a prior."""


class LearnedSmoother(Smoother):
    """A smoother that solves (W + Σ λ_m S_m) f = r with weights λ_m that are learned.

    Its errors come from its own block.
    """

    @property
    def is_tuned(self) -> bool:
        return True


class RidgeSmoother(JointSmoother):
    """Each cell's own mean, drawn towards the average by a fixed penalty."""

    def ridge(self, sums: TermSums) -> Floats:
        return np.full(len(sums.weights), sums.penalty)

    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None) -> Diagonal:
        return Diagonal(sums.weights + self.ridge(sums))

    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        return float((sums.weights / (sums.weights + self.ridge(sums))).sum()) - 1

    def excess(self, sums: TermSums, tuning: Tuning, diagonal: OwnBlock) -> tuple[Floats, Floats]:
        prior = np.diag(self.ridge(sums))
        return prior + np.outer(sums.information, sums.information) / sums.total, prior
