"""Local polynomial smoothers on the axis u in [0, 1]."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ogam_core import loops
from ogam_core.columns import Floats
from ogam_core.formula import NARROWEST

BINS_PER_STEP = 4
# R(K) / μ₂(K)² for the Epanechnikov kernel: (3/5) / (1/5)².
KERNEL_CONSTANT = 15.0
# Beyond this bandwidth a dense matrix product is faster than a loop over the kernel's band.
WIDEST_BAND = 0.15


@dataclass(frozen=True)
class Grid:
    """The nodes x_g at which a curve is estimated, and the bins on which it is tabulated.

    A degree-p fit has p + 1 coefficients at each node, the k-th being β⁽ᵏ⁾/k!: first every value, then every
    slope, and so on.
    """

    steps: int
    cyclic: bool

    @property
    def nodes(self) -> int:
        return self.steps if self.cyclic else self.steps + 1

    @property
    def bins(self) -> int:
        return BINS_PER_STEP * self.steps

    @property
    def limits(self) -> tuple[float, float]:
        """The narrowest and the widest bandwidth."""
        return NARROWEST / self.steps, 0.5 if self.cyclic else 1.0

    def centres(self) -> Floats:
        return _centres(self.bins)

    def weights(self) -> Floats:
        """The trapezoid weights ω_g."""
        weights = np.full(self.nodes, 1 / self.steps)
        if not self.cyclic:
            weights[[0, -1]] /= 2
        return weights

    def basis(self, u: Floats, bandwidth: float, powers: int) -> Floats:
        """[K, K∘Δ, K∘Δ², ...] at the points u, with `powers` blocks of one column for each node."""
        basis = np.zeros((len(u), powers * self.nodes))
        loops.fill_basis(basis, u, self.nodes, self.cyclic, float(bandwidth), powers)
        return basis

    def apply(self, basis: Floats, bandwidth: float, table: Floats) -> Floats:
        """Aᵀ · table, for the local linear basis A of this bandwidth."""
        if bandwidth > WIDEST_BAND:
            return basis.T @ table
        out = np.empty((basis.shape[1], table.shape[1]))
        if not table.flags.c_contiguous:
            table, source = np.empty(table.shape), table.T
            loops.transpose(table, source)
        loops.apply_basis(out, basis, table, self.steps, self.cyclic, float(bandwidth))
        return out

    def interpolation(self, u: Floats) -> Floats:
        """(points, nodes) weights of the cubic through the four nodes nearest each point."""
        first = np.floor(u * self.steps).astype(int) - 1
        if not self.cyclic:
            first = first.clip(0, self.steps - 3)
        at = u * self.steps - first
        matrix = np.zeros((len(u), self.nodes))
        for k in range(4):
            weight = np.prod([(at - other) / (k - other) for other in range(4) if other != k], axis=0)
            matrix[np.arange(len(u)), (first + k) % self.nodes] = weight
        return matrix

    def local_system(self, local: Floats) -> Floats:
        """D as a matrix, from local[p, g] = Σ_b W[b] K[b, g] Δ[b, g]^p."""
        blocks, at = (len(local) + 1) // 2, np.arange(self.nodes)
        matrix = np.zeros((blocks, self.nodes, blocks, self.nodes))
        for p in range(blocks):
            for q in range(blocks):
                matrix[p, at, q, at] = local[p + q]
        return matrix.reshape(blocks * self.nodes, -1)

    def roughness(self, bandwidth: float, degree: int) -> Floats:
        """The penalty that bridges gaps in the data, and keeps D definite where a window holds one value.

        It is the sum, over neighbouring nodes, of the squared difference in value, and of the squared part
        of each coefficient's difference that the next coefficient does not account for. Each is scaled by a
        power of the bandwidth into the units of a value.
        """
        parts = _roughness_parts(self, degree)
        total = parts[0].copy()
        for power in range(1, degree + 1):
            total += bandwidth ** (2 * power) * parts[power]
        return total


@cache
def _centres(bins: int) -> Floats:
    return (np.arange(bins) + 0.5) / bins


@cache
def _roughness_parts(grid: Grid, degree: int) -> list[Floats]:
    here = np.eye(grid.nodes)[: grid.steps]
    there = np.roll(here, 1, axis=1)
    select = np.eye(degree + 2, degree + 1)
    plain = np.kron(select[0], there - here)
    parts = []
    for power in range(degree + 1):
        expected = np.kron(select[power + 1], there + here) * (power + 1) / (2 * grid.steps)
        mismatch = np.kron(select[power], there - here) - expected
        parts.append(mismatch.T @ mismatch)
    parts[0] += plain.T @ plain
    return parts
