"""Local polynomial smoothers on the axis u in [0, 1]."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats

BINS_PER_STEP = 4
# The narrowest bandwidth, in grid steps. Below it a bin would reach too few nodes for the trapezoid rule.
NARROWEST = 1.5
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
    bins: int

    @property
    def nodes(self) -> int:
        return self.steps if self.cyclic else self.steps + 1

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
        return self._filled(u, bandwidth, powers, np.empty(0), np.empty(0))[0]

    def smoothed(self, w: Floats, z: Floats, bandwidth: float, degree: int) -> tuple[Floats, Floats, Floats]:
        """A on the bins, Σ_b w K Δ^p for p ≤ 2·degree, and Σ_b z K Δ^p for p ≤ degree, by p and node."""
        basis, sums = self._filled(self.centres(), bandwidth, degree + 1, w, z)
        return basis, sums[: 2 * degree + 1], sums[5 : 6 + degree]

    def _filled(self, u: Floats, h: float, powers: int, w: Floats, z: Floats) -> tuple[Floats, Floats]:
        basis, sums = np.zeros((len(u), powers * self.nodes)), np.zeros((self.nodes, 8))
        loops.fill_basis(basis, sums, u, w, z, self.cyclic, float(h))
        return basis, sums.T.copy()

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

    def add_local(self, matrix: Floats, local: Floats) -> None:
        """Add D, given local[p, g] = Σ_b W[b] K[b, g] Δ[b, g]^p."""
        count, at = (len(local) + 1) // 2, np.arange(self.nodes)
        blocks = matrix.reshape(count, self.nodes, count, self.nodes)
        blocks[:, at, :, at] += local.T[:, np.add.outer(range(count), range(count))]

    def band(self, degree: int, extra: int) -> "Band":
        """Where the entries of D and of the roughness lie, with `extra` more that stand alone."""
        return _band(self, degree, extra)

    def roughness(self, bandwidth: float, degree: int) -> Floats:
        """The penalty that bridges gaps in the data, and keeps D definite where a window holds one value.

        It is the sum, over neighbouring nodes, of the squared difference in value, and of the squared part
        of each coefficient's difference that the next coefficient does not account for. Each is scaled by a
        power of the bandwidth into the units of a value.
        """
        places, parts = _roughness_parts(self, degree)
        size = (degree + 1) * self.nodes
        matrix = np.zeros(size * size)
        matrix[places] = bandwidth ** (2.0 * np.arange(degree + 1)) @ parts
        return matrix.reshape(size, size)


@dataclass(frozen=True)
class Band:
    """An order of the unknowns in which a symmetric matrix is banded."""

    order: loops.Indices  # (unknowns,)
    places: loops.Indices  # (width, unknowns): where in the flat matrix to find LAPACK's lower band


@cache
def _band(grid: Grid, degree: int, extra: int) -> Band:
    nodes = np.arange(grid.nodes)
    if grid.cyclic:  # the ring is folded, which puts each node within two places of its neighbours
        nodes = np.column_stack([nodes, nodes[::-1]]).ravel()[: grid.nodes]
    order = (nodes[:, None] + grid.nodes * np.arange(degree + 1)).ravel()
    order = np.append(order, len(order) + np.arange(extra))
    below = np.arange((2 + grid.cyclic) * (degree + 1))[:, None] + np.arange(len(order))
    return Band(order, order.take(below, mode="clip") * len(order) + order)


@lru_cache(16)
def even_interpolation(grid: Grid, points: int) -> Floats:
    return grid.interpolation(np.linspace(0, 1, points))


@cache
def _centres(bins: int) -> Floats:
    return (np.arange(bins) + 0.5) / bins


@lru_cache(64)
def _roughness_parts(grid: Grid, degree: int) -> tuple[loops.Indices, Floats]:
    """Where in the flat matrix the penalty is not zero, and its part there for each power."""
    here = sparse.eye_array(grid.steps, grid.nodes)
    there = sparse.eye_array(grid.steps, grid.nodes, k=1)
    if grid.cyclic:
        there = there + sparse.eye_array(grid.steps, grid.nodes, k=1 - grid.nodes)
    select = np.eye(degree + 2, degree + 1)[:, None]
    plain = sparse.kron(select[0], there - here)
    parts = []
    for power in range(degree + 1):
        expected = sparse.kron(select[power + 1], there + here) * (power + 1) / (2 * grid.steps)
        mismatch = sparse.kron(select[power], there - here) - expected
        parts.append((mismatch.T @ mismatch).toarray())
    parts[0] += (plain.T @ plain).toarray()
    flat = np.reshape(parts, (degree + 1, -1))
    places = np.flatnonzero(flat.any(axis=0))
    return places, flat[:, places]
