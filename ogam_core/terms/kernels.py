"""Local polynomial smoothers on the axis u in [0, 1].

The kernel measures distance along u, so that its window is narrow where rows are dense. The polynomial is in
the covariate itself, so that a straight line is fitted exactly however the axis bends.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache

import numpy as np

from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats

BINS_PER_STEP = 4
# The narrowest bandwidth, in grid steps. Below it a bin would reach too few nodes for the trapezoid rule.
NARROWEST = 1.5
# R(K) / μ₂(K)² for the Epanechnikov kernel: (3/5) / (1/5)².
KERNEL_CONSTANT = 15.0
# Beyond this bandwidth a dense matrix product is faster than a loop over the kernel's band.
WIDEST_BAND = 0.15
# With this half-width the kernel is level over the whole axis, so every node fits the same line.
_LEVEL_KERNEL = 1e6


@dataclass(frozen=True)
class Grid:
    """The nodes x_g at which a curve is estimated, and the bins on which it is tabulated.

    A degree-p fit has p + 1 coefficients at each node, the k-th being β⁽ᵏ⁾/k!: first every value, then every
    slope, and so on.
    """

    steps: int
    cyclic: bool
    bins: int
    # The covariate at the bins' edges, scaled to run from 0 to 1. None if that is u itself.
    edges: Floats | None = field(default=None, compare=False)
    has_line: bool = False  # whether the widest bandwidth stands for a straight line

    @property
    def nodes(self) -> int:
        return self.steps if self.cyclic else self.steps + 1

    @property
    def limits(self) -> tuple[float, float]:
        """The narrowest and the widest bandwidth."""
        return NARROWEST / self.steps, 0.5 if self.cyclic else 1.0

    def is_line(self, bandwidth: float) -> bool:
        return self.has_line and bandwidth >= self.limits[1]

    def half_width(self, bandwidth: float) -> float:
        """The kernel's reach along the axis: the bandwidth, unless that stands for a straight line."""
        return _LEVEL_KERNEL if self.is_line(bandwidth) else float(bandwidth)

    def centres(self) -> Floats:
        return _centres(self.bins)

    def x(self, u: Floats) -> Floats:
        """The scaled covariate at these points of the axis."""
        return u if self.edges is None else np.interp(u, _even(self.bins), self.edges)

    @cached_property
    def bin_x(self) -> Floats:
        return self.x(self.centres())

    @cached_property
    def node_x(self) -> Floats:
        """The scaled covariate at both ends of every step."""
        return self.steps_x(self.steps)

    def steps_x(self, steps: int) -> Floats:
        """`node_x` for a grid of so many steps on the same axis."""
        return self.x(_even(steps))

    def stretch(self) -> Floats:
        """dx/du at each node."""
        return np.gradient(self.node_x)[: self.nodes] * self.steps

    def weights(self) -> Floats:
        """The trapezoid weights ω_g."""
        weights = np.full(self.nodes, 1 / self.steps)
        if not self.cyclic:
            weights[[0, -1]] /= 2
        return weights

    def basis(self, u: Floats, bandwidth: float, powers: int) -> Floats:
        """[K, K∘Δ, K∘Δ², ...] at the points u, with `powers` blocks of one column for each node."""
        return self._filled(u, self.x(u), bandwidth, powers, np.empty(0), np.empty(0))[0]

    def smoothed(self, w: Floats, z: Floats, bandwidth: float, degree: int) -> tuple[Floats, Floats, Floats]:
        """A on the bins, Σ_b w K Δ^p for p ≤ 2·degree, and Σ_b z K Δ^p for p ≤ degree, by p and node."""
        basis, sums = self._filled(self.centres(), self.bin_x, bandwidth, degree + 1, w, z)
        return basis, sums[: 2 * degree + 1], sums[5 : 6 + degree]

    def _filled(
        self, u: Floats, x: Floats, h: float, powers: int, w: Floats, z: Floats
    ) -> tuple[Floats, Floats]:
        basis, sums = np.zeros((len(u), powers * self.nodes)), np.zeros((self.nodes, 8))
        loops.fill_basis(basis, sums, u, x, self.node_x, w, z, self.cyclic, self.half_width(h))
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

    def missed_run(self, u: Floats, interpolation: Floats) -> Floats:
        """How far `interpolation` at the points u falls short of a line in the covariate with a slope of 1.

        The cubics are in u, so this times the slope is added to them to keep a line straight.
        """
        return np.zeros(len(u)) if self.edges is None else self.x(u) - interpolation @ self.node_x

    def add_local(self, matrix: Floats, local: Floats) -> None:
        """Add D, given local[p, g] = Σ_b W[b] K[b, g] Δ[b, g]^p."""
        count, at = (len(local) + 1) // 2, np.arange(self.nodes)
        blocks = matrix.reshape(count, self.nodes, count, self.nodes)
        blocks[:, at, :, at] += local.T[:, np.add.outer(range(count), range(count))]

    def band(self, degree: int, extra: int) -> "Band":
        """Where the entries of D and of the roughness lie, with `extra` more that stand alone."""
        return _band(self.nodes, self.cyclic, degree, extra)

    def roughness(self, bandwidth: float, degree: int, weight: float) -> Floats:
        """The penalty that bridges gaps in the data, and keeps D definite where a window holds one value.

        It is the sum, over neighbouring nodes, of the squared difference in value, and of the squared part
        of each coefficient's difference that the next coefficient does not account for. Each is scaled by a
        power of the window's width into the units of a value, and the whole by `weight`.
        """
        matrix = np.zeros(((degree + 1) * self.nodes,) * 2)
        loops.add_roughness(matrix, float(weight), self.node_x, degree, float(bandwidth))
        return matrix


@dataclass(frozen=True)
class Band:
    """An order of the unknowns in which a symmetric matrix is banded."""

    order: loops.Indices  # (unknowns,)
    places: loops.Indices  # (width, unknowns): where in the flat matrix to find LAPACK's lower band


@cache
def _band(count: int, cyclic: bool, degree: int, extra: int) -> Band:
    nodes = np.arange(count)
    if cyclic:  # the ring is folded, which puts each node within two places of its neighbours
        nodes = np.column_stack([nodes, nodes[::-1]]).ravel()[:count]
    order = (nodes[:, None] + count * np.arange(degree + 1)).ravel()
    order = np.append(order, len(order) + np.arange(extra))
    below = np.arange((2 + cyclic) * (degree + 1))[:, None] + np.arange(len(order))
    return Band(order, order.take(below, mode="clip") * len(order) + order)


@lru_cache(16)
def even_interpolation(grid: Grid, points: int) -> Floats:
    return grid.interpolation(np.linspace(0, 1, points))


@cache
def _even(steps: int) -> Floats:
    return np.arange(steps + 1) / steps


@cache
def _centres(bins: int) -> Floats:
    return (np.arange(bins) + 0.5) / bins
