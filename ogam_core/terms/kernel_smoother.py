"""The local linear smoother of a curve: a value and a slope at each node, and one more for missing values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.lone_fit import fit_alone
from ogam_core.terms.kernels import NARROWEST, Grid
from ogam_core.terms.smoothers import (
    JITTER,
    Diagonal,
    JointSmoother,
    OwnBlock,
    TermSums,
    Tuning,
)

# A bandwidth this near the finest has been stopped by it.
NEAR_FINEST = 1.2
# A bandwidth is judged as well on this many nodes within it as on more.
_NODES_SPANNED = 4
# Beyond the first bandwidth a curve has under ten degrees of freedom. The second can follow a bend or two.
_STIFF, _BENDING = 0.15, 0.4


@dataclass(frozen=True)
class KernelSmoother(JointSmoother):
    grid: Grid  # the usual one. A bandwidth below its floor gets more nodes.
    has_missing: bool
    fixed: float | None  # the bandwidth, if the formula gives one
    is_declared: bool  # whether the formula gives the axis
    most_steps: int
    direction: int = 0  # 1 if the curve must rise, and −1 if it must fall

    @property
    def limits(self) -> tuple[float, float]:
        """The narrowest and the widest bandwidth on the usual grid."""
        return self.grid.limits

    @property
    def finest(self) -> float:
        return NARROWEST / self.most_steps

    @property
    def is_tuned(self) -> bool:
        return self.fixed is None

    def grid_for(self, bandwidth: float) -> Grid:
        grid = self.grid
        while bandwidth < grid.limits[0] and grid.steps < self.most_steps:
            grid = replace(grid, steps=2 * grid.steps)
        return grid

    def coefficients(self, bandwidth: float) -> int:
        return 2 * self.grid_for(bandwidth).nodes + self.has_missing

    def with_missing(self, matrix: Floats, corner: float = 1.0) -> Floats:
        """`matrix`, with a last row and column for missing values if they are allowed."""
        if not self.has_missing:
            return matrix
        padded = np.pad(matrix, (0, 1))
        padded[-1, -1] = corner
        return padded

    def basis(self, bandwidth: float) -> Floats:
        """A = [K, K∘Δ]: (cells, coefficients). A θ is the kernel-averaged curve in each cell."""
        return self.with_missing(self.grid_for(bandwidth).basis(self.grid.centres(), bandwidth, 2))

    def summed(
        self, w: Floats, z: Floats, bandwidth: float, degree: int = 1
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """A, the local sums from which D is made, Aᵀ w and Aᵀ z."""
        basis, local, right = self.grid_for(bandwidth).smoothed(w, z, bandwidth, degree)
        margin, right = local[: degree + 1].ravel(), right.ravel()
        if self.has_missing:
            margin, right = np.append(margin, w[-1]), np.append(right, z[-1])
        return self.with_missing(basis), local, margin, right

    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None) -> Diagonal:
        assert local is not None
        grid, degree = self.grid_for(tuning.bandwidth), len(local) // 2
        matrix = grid.roughness(tuning.bandwidth, degree, sums.penalty)
        grid.add_local(matrix, local)
        matrix.flat[:: len(matrix) + 1] *= 1 + JITTER
        corner = sums.information[-1] + sums.penalty
        return Diagonal(self.with_missing(matrix, corner), grid.band(degree, self.has_missing))

    def constraints(self, tuning: Tuning) -> Floats | None:
        """The steps of the kernel-averaged curve from each node to the next."""
        if not self.direction:
            return None
        grid = self.grid_for(tuning.bandwidth)
        curve = grid.basis(np.linspace(0, 1, grid.nodes), tuning.bandwidth, 2)
        return np.pad(self.direction * np.diff(curve, axis=0), ((0, 0), (0, int(self.has_missing))))

    def steps_to_judge(self, h: float) -> int:
        """The fewest steps between nodes on which this bandwidth gives nearly its true fit."""
        return min(self.grid_for(h).steps, max(math.ceil(_NODES_SPANNED / h), _NODES_SPANNED * 2))

    def fitted_alone(
        self, sums: TermSums, working: Floats, h: float, is_averaged: bool
    ) -> tuple[Floats, Floats]:
        """In each bin, the curve for these sums if this were the only term, and the leverage."""
        grid, steps = self.grid_for(h), self.steps_to_judge(h)
        (fitted, leverage), ridge = np.zeros((2, grid.bins)), 2 * sums.penalty / (steps * grid.steps)
        w, z = sums.information[: grid.bins], working[: grid.bins]
        fit_alone(
            fitted,
            leverage,
            w,
            z,
            grid.bin_x,
            grid.steps_x(steps),
            grid.cyclic,
            grid.half_width(h),
            ridge,
            is_averaged,
        )
        return fitted, leverage

    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        leverage = self.fitted_alone(sums, sums.working, tuning.bandwidth, True)[1]
        return float(leverage.sum()) + (self.has_missing and bool(sums.counts[-1])) - 1

    def hidden_bend(self, sums: TermSums, tuning: Tuning, score: Floats, is_averaged: bool) -> Floats:
        """In each bin, what a stiff curve may be missing: its residuals, smoothed a little less."""
        if tuning.bandwidth <= (2 * _BENDING if is_averaged else _STIFF):
            return np.zeros(self.grid.bins)
        return self.fitted_alone(sums, score, min(tuning.bandwidth / 3, _BENDING), True)[0]

    def excess(self, sums: TermSums, tuning: Tuning, diagonal: OwnBlock) -> tuple[Floats, Floats]:
        grid, basis = self.grid_for(tuning.bandwidth), self.basis(tuning.bandwidth)
        margin = sums.information @ basis
        # Where there are rows the penalty only steadies the solve. Elsewhere it says what is unknown.
        emptiness = np.tile(sums.penalty / (sums.penalty + margin[: grid.nodes].clip(0)), 2)
        roughness = grid.roughness(tuning.bandwidth, 1, sums.penalty) * np.outer(emptiness, emptiness)
        centred = (basis.T * sums.information) @ basis - np.outer(margin, margin) / sums.total
        return diagonal.dense() - centred, self.with_missing(roughness, sums.penalty)
