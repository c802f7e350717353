"""A smooth term: bins on an axis, then one more cell for missing values if they are allowed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ogam_core.model.formula import TermSpec
from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.tables.moments import Binned, Move
from ogam_core.terms.axes import HEADROOM, NO_POINTS, Axis, Points, learn_axis
from ogam_core.terms.base import COARSE_CELLS, Coverage, Term, TermUsage, extremes, reassignment
from ogam_core.terms.kernels import Grid

# Each move of an axis blurs the old rows by up to half a bin. So a settled axis is kept unless a new one
# would shift some value by this much in u, or would take in this share of the rows that are now clamped.
WORTH_MOVING = 0.04
WORTH_FREEING = 0.002
# Enough points to place the quantiles of the first rows far more finely than the axis bends.
_FIRST_POINTS = 2048


@dataclass(frozen=True)
class SmoothTerm(Term):
    axis: Axis

    @classmethod
    def learn(cls, spec: TermSpec, has_missing: bool, column: Floats, plain: bool) -> Self:
        bins = Grid(spec.grid - 1, spec.cyclic).bins
        present = column[~np.isnan(column)] if has_missing else column
        if spec.range or plain or not len(present):
            low, high = spec.range or (extremes(present) if len(present) else (0, 0))
            return cls(spec, has_missing, Axis.straight(low, high, bins))
        points = Points.sampled(present, _FIRST_POINTS).tame()
        return cls(spec, has_missing, learn_axis(points, points.x[0], points.x[-1], bins))

    @classmethod
    def covering(cls, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        term: Self = usages[0].term
        if term.spec.range:
            return term
        every = Points.union([each.term._points(each.coverage, each.counts) for each in usages])
        if not len(every.x):
            return term
        points, old = every.tame(), term.axis
        low, high = (_end(points, every, usages, side) for side in (0, -1))
        room = HEADROOM * (high - low)
        # An old end stays if it leaves no more room than a growing covariate would get.
        stays = low - 1.2 * room <= old.edges[0] <= low, high <= old.edges[-1] <= high + 1.2 * room
        low = old.edges[0] if stays[0] else low - room * growing[0]
        high = old.edges[-1] if stays[1] else high + room * growing[1]
        new = learn_axis(points, low, high, old.bins)
        freed = points[(points.x < old.edges[0]) | (points.x > old.edges[-1])].total
        if freed > WORTH_FREEING * points.total or (freed and any(growing)):
            return replace(term, axis=new)
        shift = np.abs(new.u(points.x) - old.u(points.x)).max()
        return replace(term, axis=new) if shift > WORTH_MOVING else term

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.spec.grid - 1, self.spec.cyclic)

    @property
    def size(self) -> int:
        return self.axis.bins + self.has_missing

    @property
    def coefficients(self) -> int:
        return 2 * self.grid.nodes + self.has_missing

    def wrapped(self, x: Floats) -> Floats:
        if not self.spec.cyclic:
            return x
        low, high = self.axis.edges[[0, -1]]
        return low + (x - low) % (high - low)

    def bin(self, column: Floats) -> Binned:
        return Binned(self.axis.find(self.wrapped(column)))

    def survey(self, column: Floats, binned: Binned) -> Coverage:
        x, edges = self.wrapped(column), self.axis.edges
        low, high = extremes(x)
        is_within = low >= edges[0] and high <= edges[-1]
        sums = np.zeros(len(edges))  # the last takes the missing values
        loops.add_positions(sums, binned.cells, x if is_within else x.clip(edges[0], edges[-1]), edges)
        positions = sums[:-1]
        if is_within:
            return Coverage(low, high, positions)
        below, above = x[x < edges[0]], x[x > edges[-1]]
        outside = Points.union([Points.of(below), Points.of(above)])
        return Coverage(low, high, positions, outside, np.array([len(below), len(above)], float))

    def unseen(self) -> Coverage:
        return Coverage(positions=np.zeros(self.axis.bins))

    def _means(self, coverage: Coverage, counts: Floats) -> Floats:
        """The mean of each bin's rows, or the middle of a bin without any."""
        counts, edges = counts[: self.axis.bins], self.axis.edges
        return edges[:-1] + np.divide(coverage.positions, counts, np.diff(edges) / 2, where=counts > 1e-100)

    def _points(self, coverage: Coverage, counts: Floats) -> Points:
        """The rows' distribution, with clamped rows back at their own values."""
        weight, outside = counts[: self.axis.bins].copy(), coverage.outside
        weight[0] -= outside[outside.x < self.axis.edges[0]].total
        weight[-1] -= outside[outside.x > self.axis.edges[-1]].total
        return Points.union([Points(self._means(coverage, counts), weight)[weight > 1e-6], outside])

    def move(self, new: Self, coverage: Coverage, counts: Floats) -> tuple[Move, Coverage]:
        """Each old bin goes, whole, to the new bin that holds its mean."""
        edges, bins = new.axis.edges, new.axis.bins
        means, counts = self._means(coverage, counts), counts[:bins]
        targets = new.axis.find(means)
        positions = np.bincount(targets, counts * (means.clip(edges[0], edges[-1]) - edges[targets]), bins)
        every = self._points(coverage, counts)
        outside = every[(every.x < edges[0]) | (every.x > edges[-1])] if len(every.x) else NO_POINTS
        move = reassignment(np.append(targets, bins)[: self.size], self.size)
        return move, Coverage(coverage.low, coverage.high, positions.astype(float), outside.thinned())

    def carry(self, new: Self, curve: Floats) -> tuple[Floats, float]:
        centres, bins = self.grid.centres(), self.axis.bins
        return np.append(
            np.interp(self.axis.u(new.axis.x(centres)), centres, curve[:bins]), curve[bins:]
        ), 0.0

    def held(self, curve: Floats, counts: Floats) -> Floats:
        bins = self.axis.bins
        used = np.flatnonzero(counts[:bins])
        if self.spec.cyclic or not len(used):
            return curve
        return np.append(curve[np.arange(bins).clip(used[0], used[-1])], curve[bins:])

    @cached_property
    def coarse(self) -> loops.Indices:
        return np.arange(self.size) * COARSE_CELLS // self.axis.bins

    def with_missing(self, matrix: Floats, corner: float = 1.0) -> Floats:
        """`matrix`, with a last row and column for missing values if they are allowed."""
        if not self.has_missing:
            return matrix
        padded = np.pad(matrix, (0, 1))
        padded[-1, -1] = corner
        return padded

    def basis(self, bandwidth: float, degree: int = 1) -> Floats:
        """A = [K, K∘Δ, ...]: (cells, coefficients). A θ is the kernel-averaged curve in each cell."""
        return self.with_missing(self.grid.basis(self.grid.centres(), bandwidth, degree + 1))

    def seen(self, coverage: Coverage) -> tuple[float, float]:
        """The part of the axis that rows have reached."""
        low, high = self.axis.edges[[0, -1]]
        if self.spec.cyclic or coverage.low > coverage.high:
            return float(low), float(high)
        return float(min(max(coverage.low, low), high)), float(max(min(coverage.high, high), low))


def _end(tame: Points, every: Points, usages: Sequence[TermUsage], side: int) -> float:
    """The least (side 0) or greatest (side −1) value that is not wild."""
    x = float(tame.x[side])
    if x != every.x[side]:
        # The point may be a bin's mean, with rows on both sides of it.
        for edges in (usage.term.axis.edges for usage in usages):
            if edges[0] < x < edges[-1]:
                return float(edges[np.searchsorted(edges, x) - (side == 0)])
        return x
    extreme = (
        max(each.coverage.high for each in usages) if side else min(each.coverage.low for each in usages)
    )
    # With forgetting, the extreme may belong to rows that no longer count.
    return extreme if abs(extreme - x) <= HEADROOM * (tame.x[-1] - tame.x[0]) else x
