"""The local linear smoother of a curve: a value and a slope at each node, and one more for missing values."""

from dataclasses import dataclass

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.terms.kernels import Grid
from ogam_core.terms.smoothers import JITTER, Diagonal, Smoother, TermSums, Tuning


@dataclass(frozen=True)
class KernelSmoother(Smoother):
    grid: Grid
    has_missing: bool
    fixed: float | None  # the bandwidth, if the formula gives one
    is_declared: bool  # whether the formula gives the axis

    @property
    def limits(self) -> tuple[float, float]:
        return self.grid.limits

    @property
    def coefficients(self) -> int:
        return 2 * self.grid.nodes + self.has_missing

    def with_missing(self, matrix: Floats, corner: float = 1.0) -> Floats:
        """`matrix`, with a last row and column for missing values if they are allowed."""
        if not self.has_missing:
            return matrix
        padded = np.pad(matrix, (0, 1))
        padded[-1, -1] = corner
        return padded

    def basis(self, bandwidth: float) -> Floats:
        """A = [K, K∘Δ]: (cells, coefficients). A θ is the kernel-averaged curve in each cell."""
        return self.with_missing(self.grid.basis(self.grid.centres(), bandwidth, 2))

    def summed(
        self, w: Floats, z: Floats, bandwidth: float, degree: int = 1
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """A, the local sums from which D is made, Aᵀ w and Aᵀ z."""
        basis, local, right = self.grid.smoothed(w, z, bandwidth, degree)
        margin, right = local[: degree + 1].ravel(), right.ravel()
        if self.has_missing:
            margin, right = np.append(margin, w[-1]), np.append(right, z[-1])
        return self.with_missing(basis), local, margin, right

    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None) -> Diagonal:
        assert local is not None
        grid, degree = self.grid, len(local) // 2
        matrix = grid.roughness(tuning.bandwidth, degree)
        matrix *= sums.penalty
        grid.add_local(matrix, local)
        matrix.flat[:: len(matrix) + 1] *= 1 + JITTER
        corner = sums.information[-1] + sums.penalty
        return Diagonal(self.with_missing(matrix, corner), grid.band(degree, self.has_missing))

    def alone(self, sums: TermSums, tuning: Tuning, working: Floats) -> tuple[Floats, float]:
        """The curve A D⁻¹ Aᵀ r for these sums r if this were the only term, and its freedom."""
        basis, local, _, right = self.summed(sums.information, working, tuning.bandwidth)
        diagonal = self.diagonal(sums, tuning, local)
        freedom = float(np.trace(diagonal.solve((basis.T * sums.information) @ basis)))
        return basis @ diagonal.solve(right), freedom

    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        return self.alone(sums, tuning, sums.working)[1] - 1

    def excess(self, sums: TermSums, tuning: Tuning, diagonal: Diagonal) -> tuple[Floats, Floats]:
        grid, basis = self.grid, self.basis(tuning.bandwidth)
        margin = sums.information @ basis
        # Where there are rows the penalty only steadies the solve. Elsewhere it says what is unknown.
        emptiness = np.tile(sums.penalty / (sums.penalty + margin[: grid.nodes].clip(0)), 2)
        roughness = grid.roughness(tuning.bandwidth, 1) * np.outer(emptiness, emptiness)
        centred = (basis.T * sums.information) @ basis - np.outer(margin, margin) / sums.total
        return diagonal.dense() - centred, sums.penalty * self.with_missing(roughness)
