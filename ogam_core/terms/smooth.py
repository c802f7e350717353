"""A smooth term: bins on an axis, then one more cell for missing values if they are allowed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ogam_core.errors import InputError
from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.axes import HEADROOM, NO_POINTS, Axis, Points, learn_axis
from ogam_core.terms.base import COARSE_CELLS, Term, register
from ogam_core.terms.cells import Binned, Coverage, Relocation, TermUsage, extremes, reassignment
from ogam_core.terms.components import Component, TermFit
from ogam_core.terms.curve import CurveComponent
from ogam_core.terms.kernel_smoother import KernelSmoother
from ogam_core.terms.kernels import Grid
from ogam_core.terms.smooth_spec import SmoothSpec, smooth_spec
from ogam_core.terms.specs import Call, TermSpec

# Each move of an axis blurs the old rows by up to half a bin. So a settled axis is kept unless a new one
# would shift some value by this much in u, or would take in this share of the rows that are now clamped.
WORTH_MOVING = 0.04
WORTH_FREEING = 0.002
# Enough points to place the quantiles of the first rows far more finely than the axis bends.
_FIRST_POINTS = 2048


@register
@dataclass(frozen=True)
class SmoothTerm(Term):
    axis: Axis

    kind = "smooth"
    functions = ("s",)
    has_bandwidth = True

    @classmethod
    def specified(cls, call: Call) -> TermSpec:
        if len(call.variables) != 1:
            raise InputError(f"{call.text} must hold one column and named options, as in s(x, range=(0, 1)).")
        return smooth_spec(call.variables[0], call.options)

    @classmethod
    def learn(cls, spec: SmoothSpec, has_missing: bool, column: Floats, plain: bool) -> Self:
        bins = Grid(spec.grid - 1, spec.cyclic).bins
        present = column[~np.isnan(column)] if has_missing else column
        if spec.range or plain or not len(present):
            low, high = spec.range or (extremes(present) if len(present) else (0, 0))
            return cls(spec, has_missing, Axis.straight(low, high, bins))
        points = Points.sampled(present, _FIRST_POINTS).tame()
        return cls(spec, has_missing, learn_axis(points, points.x[0], points.x[-1], bins))

    @property
    def has_moving_cells(self) -> bool:
        return self.spec.range is None

    def covering(self, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        if self.spec.range:
            return self
        every = Points.union([each.term._points(each.coverage, each.counts) for each in usages])
        if not len(every.x):
            return self
        points, old = every.tame(), self.axis
        low, high = (_end(points, every, usages, side) for side in (0, -1))
        room = HEADROOM * (high - low)
        # An old end stays if it leaves no more room than a growing covariate would get.
        stays = low - 1.2 * room <= old.edges[0] <= low, high <= old.edges[-1] <= high + 1.2 * room
        low = old.edges[0] if stays[0] else low - room * growing[0]
        high = old.edges[-1] if stays[1] else high + room * growing[1]
        new = learn_axis(points, low, high, old.bins)
        freed = points[(points.x < old.edges[0]) | (points.x > old.edges[-1])].total
        if freed > WORTH_FREEING * points.total or (freed and any(growing)):
            return replace(self, axis=new)
        shift = np.abs(new.u(points.x) - old.u(points.x)).max()
        return replace(self, axis=new) if shift > WORTH_MOVING else self

    @cached_property
    def smoother(self) -> KernelSmoother:
        spec = self.spec
        return KernelSmoother(
            Grid(spec.grid - 1, spec.cyclic), self.has_missing, spec.bandwidth, bool(spec.range)
        )

    def component(self, fit: TermFit) -> Component:
        return CurveComponent(self, fit)

    @property
    def size(self) -> int:
        return self.axis.bins + self.has_missing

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

    def relocation(self, new: Self, usage: TermUsage) -> Relocation:
        """Each old bin goes, whole, to the new bin that holds its mean."""
        edges, bins, coverage = new.axis.edges, new.axis.bins, usage.coverage
        means, counts = self._means(coverage, usage.counts), usage.counts[:bins]
        targets = new.axis.find(means)
        positions = np.bincount(targets, counts * (means.clip(edges[0], edges[-1]) - edges[targets]), bins)
        every = self._points(coverage, counts)
        outside = every[(every.x < edges[0]) | (every.x > edges[-1])] if len(every.x) else NO_POINTS
        move = reassignment(np.append(targets, bins)[: self.size], self.size)
        coverage = Coverage(coverage.low, coverage.high, positions.astype(float), outside.thinned())
        return Relocation(move, coverage, partial(self._carry, new))

    def _carry(self, new: Self, curve: Floats) -> tuple[Floats, float]:
        centres, bins = self.smoother.grid.centres(), self.axis.bins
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

    def estimation_error(self, new: Floats, old: Floats, penalty: float) -> Floats:
        return self.joined(new) ** 2 / (self.joined(old) + penalty)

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
