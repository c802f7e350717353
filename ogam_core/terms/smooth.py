"""A smooth term: bins on an axis, then one more cell for missing values if they are allowed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import block_diag, csr_array

from ogam_core.errors import InputError
from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.axes import HEADROOM, NO_POINTS, TIE, Axis, Points, learn_axis, pieces
from ogam_core.terms.base import COARSE_CELLS, Term, register
from ogam_core.terms.cells import (
    Binned,
    Coverage,
    Margin,
    Move,
    ParentChange,
    Relocation,
    Stakes,
    TermUsage,
    cosines,
    extremes,
    sum_by_cell,
)
from ogam_core.terms.components import Component, TermFit
from ogam_core.terms.curve import CurveComponent
from ogam_core.terms.kernel_smoother import NEAR_FINEST, KernelSmoother
from ogam_core.terms.kernels import BINS_PER_STEP, Grid
from ogam_core.terms.smooth_spec import DEFAULT_GRID, DIRECTIONS, SmoothSpec, smooth_spec
from ogam_core.terms.smoothers import (
    TermSums,
    Tuning,
)
from ogam_core.terms.specs import Call, TermSpec

# Each move of an axis blurs the old rows by up to half a bin. So a settled axis is kept unless a new one
# would shift some value by this much in u, or would take in this share of the rows that are now clamped.
WORTH_MOVING = 0.04
WORTH_FREEING = 0.002
# Enough points to place the quantiles of the first rows far more finely than the axis bends.
_FIRST_POINTS = 2048
# When a bandwidth spans fewer bins than this, each bin is split in four. That is done once.
FEWEST_BINS_SPANNED, SPLIT = 3, 4
# The most steps between nodes. The solve and the covariance hold a dense block for two coefficients at each.
MOST_STEPS = 512
# An effect is sought in bands of frequencies, each twice as wide as the last, with this many rows for each.
_BANDS, _ROWS_PER_CONTRAST = 7, 10
# A monotone effect is a sum of steps. It is sought at these quantiles, which crowd towards the ends.
_STEP_QUANTILES = np.array([1, 4, 16, 32, 48, 60, 63]) / 64


@register
@dataclass(frozen=True)
class SmoothTerm(Term):
    axis: Axis
    # Whether its local lines are straight in the covariate. Stores before format 3 have lines in u, and keep
    # them until the axis is next reviewed.
    fits_in_units: bool = False

    kind = "smooth"
    functions = ("s",)
    has_bandwidth = True

    @classmethod
    def specified(cls, call: Call) -> TermSpec:
        if len(call.variables) != 1:
            raise InputError(f"{call.text} must hold one column and named options, as in s(x, range=(0, 1)).")
        return smooth_spec(call.variables[0], call.options)

    @classmethod
    def learn(
        cls, spec: SmoothSpec, has_missing: bool, column: Floats, plain: bool, mass: Floats | None
    ) -> Self:
        bins = BINS_PER_STEP * (spec.grid - 1)
        present = column[~np.isnan(column)] if has_missing else column
        if spec.range or plain or not len(present):
            low, high = spec.range or (extremes(present) if len(present) else (0, 0))
            return cls(spec, has_missing, Axis.straight(low, high, bins), True)
        points = Points.sampled(present, _FIRST_POINTS).without_outliers()
        low, high = points.x[0], points.x[-1]
        if mass is not None:
            within = (column >= low) & (column <= high)
            points = Points.union([Points(column[within], mass[within])]).thinned(_FIRST_POINTS)
        return cls(spec, has_missing, learn_axis(points, low, high, bins), True)

    @property
    def has_moving_cells(self) -> bool:
        return self.spec.range is None

    def covering(self, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        if not self.fits_in_units:
            return replace(self, fits_in_units=True).covering(usages, growing)
        finest: Self = max((each.term for each in usages), key=lambda term: term.axis.bins)
        if finest.axis.bins > self.axis.bins:
            return self._split().covering(usages, growing)
        if self.spec.range:
            return self
        every = Points.union([each.term._points(each.coverage, each.counts) for each in usages])
        if not len(every.x):
            return self
        points, old = every.without_outliers(), self.axis
        low, high = (_end(points, every, usages, side) for side in (0, -1))
        room = HEADROOM * (high - low)
        # An old end stays if it leaves no more room than a growing covariate would get.
        stays = low - 1.2 * room <= old.edges[0] <= low, high <= old.edges[-1] <= high + 1.2 * room
        low = old.edges[0] if stays[0] else low - room * growing[0]
        high = old.edges[-1] if stays[1] else high + room * growing[1]
        massed = points
        if any(each.coverage.surplus.size for each in usages):
            massed = Points.union(
                [each.term._points(each.coverage, each.counts, by_mass=True) for each in usages]
            )
            massed = massed[(massed.x >= points.x[0]) & (massed.x <= points.x[-1])]
            massed = (
                Points(massed.x, massed.weight * (points.total / massed.total)) if massed.total else points
            )
        new = learn_axis(massed, low, high, old.bins)
        freed = points[(points.x < old.edges[0]) | (points.x > old.edges[-1])].total
        if freed > WORTH_FREEING * points.total * (1 + TIE) or (freed and any(growing)):
            return replace(self, axis=new)
        shift = np.abs(new.u(points.x) - old.u(points.x)).max()
        return replace(self, axis=new) if shift > WORTH_MOVING else self

    @property
    def _can_split(self) -> bool:
        spec = self.spec
        is_first = self.axis.bins == BINS_PER_STEP * (DEFAULT_GRID - 1)
        return is_first and spec.grid == DEFAULT_GRID and not (spec.bandwidth or spec.monotone)

    def refined(self, bandwidth: float) -> Self:
        return self._split() if self._can_split and bandwidth * self.axis.bins < FEWEST_BINS_SPANNED else self

    def _split(self) -> Self:
        return replace(self, axis=Axis(self.axis.x(np.linspace(0, 1, SPLIT * self.axis.bins + 1))))

    @cached_property
    def smoother(self) -> KernelSmoother:
        spec, bins = self.spec, self.axis.bins
        most_steps = min(bins, MOST_STEPS) if spec.grid == DEFAULT_GRID else spec.grid - 1
        edges = self.axis.scaled_edges() if self.fits_in_units and not spec.range else None
        grid = Grid(spec.grid - 1, spec.cyclic, bins, edges, self.fits_in_units and not spec.cyclic)
        return KernelSmoother(
            grid, self.has_missing, spec.bandwidth, bool(spec.range), most_steps, DIRECTIONS[spec.monotone]
        )

    def doubts(self, sums: TermSums, tuning: Tuning, rows: float, is_separated: bool) -> list[str]:
        smoother = self.smoother
        if not smoother.is_tuned or tuning.bandwidth > NEAR_FINEST * smoother.finest:
            return []
        cure = "Leave out its grid=, or give" if self.spec.grid != DEFAULT_GRID else "Give"
        return [
            f"The resolution of s({self.spec.variable}) has run out, so finer detail is smoothed away and "
            f"its band is too narrow. {cure} a pattern that repeats a term of its own, such as s(hour(t)) "
            "or s(x, cyclic=(0, 7))."
        ]

    def margin(self, cells: int, most_levels: int) -> Margin | None:
        if self.spec.monotone:
            return None
        return Margin(
            np.arange(self.size) * cells // self.axis.bins, cells + self.has_missing, cells, self.spec.cyclic
        )

    def places(self, margin: Margin, coverage: Coverage, counts: Floats) -> Floats:
        cells, weight = margin.cells[: self.axis.bins], counts[: self.axis.bins].clip(0) + 1e-100
        low = self.axis.edges[0]
        return low + np.bincount(cells, weight * (self.means(coverage, counts) - low)) / np.bincount(
            cells, weight
        )

    def contrasts(self, sums: TermSums) -> list[Any]:
        count = int(np.clip(sums.coverage.masses(sums.counts).sum() / _ROWS_PER_CONTRAST, 1, 2**_BANDS - 1))
        waves = np.pad(
            cosines(sums.information[: self.axis.bins], count), ((0, int(self.has_missing)), (0, 0))
        )
        groups = np.split(waves, [0, *(2**band - 1 for band in range(1, _BANDS))], axis=1)
        if self.has_missing:
            groups[2] = np.column_stack([groups[2], np.arange(self.size) == self.size - 1])
        return groups

    def one_sided_contrasts(self, sums: TermSums) -> Floats | None:
        """A steady trend, steps at some quantiles, and an effect of either sign for missing values."""
        if not self.spec.monotone:
            return None
        share = sums.information[: self.axis.bins] / max(sums.information[: self.axis.bins].sum(), 1e-300)
        ranks = np.cumsum(share) - share / 2
        shapes = DIRECTIONS[self.spec.monotone] * np.column_stack([ranks, ranks[:, None] > _STEP_QUANTILES])
        shapes = shapes - share @ shapes
        return block_diag([shapes, [[1.0, -1.0]]]).toarray() if self.has_missing else shapes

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

    def survey(self, column: Floats, binned: Binned, stakes: Stakes) -> Coverage:
        x, edges = self.wrapped(column), self.axis.edges
        low, high = extremes(x)
        is_within = low >= edges[0] and high <= edges[-1]
        sums = np.zeros(len(edges))  # the last takes the missing values
        loops.add_positions(sums, binned.cells, x if is_within else x.clip(edges[0], edges[-1]), edges)
        coverage = Coverage(low, high, sums[:-1])
        if stakes.is_count and stakes.mass is not None:
            coverage = replace(coverage, surplus=sum_by_cell(binned.cells, stakes.mass - 1, self.size))
        if is_within:
            return coverage
        below, above = x[x < edges[0]], x[x > edges[-1]]
        outside = Points.union([Points.of(below), Points.of(above)])
        return replace(coverage, outside=outside, strays=np.array([len(below), len(above)], float))

    def unseen(self) -> Coverage:
        return Coverage(positions=np.zeros(self.axis.bins))

    def means(self, coverage: Coverage, counts: Floats) -> Floats:
        """The mean of each bin's rows, or the middle of a bin without any."""
        counts, edges = counts[: self.axis.bins], self.axis.edges
        return edges[:-1] + np.divide(coverage.positions, counts, np.diff(edges) / 2, where=counts > 1e-100)

    def _points(self, coverage: Coverage, counts: Floats, by_mass: bool = False) -> Points:
        """The rows' distribution, with clamped rows back at their own values."""
        weight, outside = counts[: self.axis.bins].copy(), coverage.outside
        weight[0] -= outside[outside.x < self.axis.edges[0]].total
        weight[-1] -= outside[outside.x > self.axis.edges[-1]].total
        points = Points.union([Points(self.means(coverage, counts), weight)[weight > 1e-6], outside])
        if not by_mass:
            return points
        each = coverage.masses(counts) / np.maximum(counts, 1e-100)
        return Points(points.x, points.weight * each[self.axis.find(points.x)])

    def relocation(self, new: Self, usage: TermUsage, parents: Sequence[ParentChange]) -> Relocation:
        edges, bins, coverage, counts = new.axis.edges, new.axis.bins, usage.coverage, usage.counts
        sources, shares, x = pieces(
            self.axis, new.axis, counts[: self.axis.bins] > 0, self.means(coverage, counts)
        )
        targets, rows = new.axis.find(x), counts[sources] * shares
        positions = np.bincount(targets, rows * (x.clip(edges[0], edges[-1]) - edges[targets]), bins).astype(
            float
        )
        every = self._points(coverage, counts)
        outside = every[(every.x < edges[0]) | (every.x > edges[-1])] if len(every.x) else NO_POINTS
        matrix = csr_array((shares, (targets, sources)), (bins, self.axis.bins))
        matrix = block_diag([matrix, [[1.0]]], format="csr") if self.has_missing else matrix
        received = np.bincount(targets, rows, bins)
        is_whole = (received > 0) & (np.bincount(targets, rows * (shares < 1), bins) == 0)

        def carry(curve: Floats) -> tuple[Floats, float]:
            at = self.axis.u(new.axis.x(new.smoother.grid.centres()))
            values = _interpolated(at, curve[: self.axis.bins])
            np.divide(np.bincount(targets, rows * curve[sources], bins), received, values, where=is_whole)
            return np.append(values, curve[self.axis.bins :]), 0.0

        coverage = Coverage(
            coverage.low, coverage.high, positions, outside.thinned(), **coverage.moved(matrix)
        )
        return Relocation(Move(matrix), coverage, carry, is_rough=True)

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


def _end(kept: Points, every: Points, usages: Sequence[TermUsage], side: int) -> float:
    """The least (side 0) or greatest (side −1) value that is not wild."""
    x = float(kept.x[side])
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
    return extreme if abs(extreme - x) <= HEADROOM * (kept.x[-1] - kept.x[0]) else x


def _interpolated(u: Floats, curve: Floats) -> Floats:
    """The curve at u, by parabolas between the bins' centres. Lines would flatten it at every move."""
    at, centres = u * len(curve) - 0.5, np.arange(len(curve))
    bend = np.interp(at, centres, np.pad(np.diff(curve, 2), 1))
    return np.interp(at, centres, curve) - at % 1 * (1 - at % 1) * bend / 2
