"""A smoother: one term's own block of the backfitting equations, its tuning and its degrees of freedom."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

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


@dataclass(frozen=True)
class Tuning:
    """How smooth a term is."""

    bandwidth: float = 0.0


@dataclass(frozen=True)
class Diagonal:
    """One term's own block of the equations: a matrix, or only its diagonal for a factor."""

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
            return right / self.matrix
        if self.band is None or right.ndim == 2:  # LAPACK takes a band's right-hand sides one by one
            return dpotrs(self._factor, right)[0]
        solution = np.empty(len(right))
        solution[self.band.order] = dpbtrs(self._banded_factor, right[self.band.order], True)[0]
        return solution


class Smoother(ABC):
    """It has one coefficient for each cell, unless it is a KernelSmoother."""

    @abstractmethod
    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None) -> Diagonal:
        """Its block of the equations. `local` holds a kernel's sums at its nodes."""

    @abstractmethod
    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        """Its degrees of freedom beyond the intercept, if it were the only term."""

    @abstractmethod
    def excess(self, sums: TermSums, tuning: Tuning, diagonal: Diagonal) -> tuple[Floats, Floats]:
        """What the diagonal holds beyond the centred AᵀWA, and the part of that which counts as a prior."""


class RidgeSmoother(Smoother):
    """Each cell's own mean, drawn towards the average by a fixed penalty."""

    def ridge(self, sums: TermSums) -> Floats:
        return np.full(len(sums.weights), sums.penalty)

    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None) -> Diagonal:
        return Diagonal(sums.weights + self.ridge(sums))

    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        return float((sums.weights / (sums.weights + self.ridge(sums))).sum()) - 1

    def excess(self, sums: TermSums, tuning: Tuning, diagonal: Diagonal) -> tuple[Floats, Floats]:
        prior = np.diag(self.ridge(sums))
        return prior + np.outer(sums.information, sums.information) / sums.total, prior
