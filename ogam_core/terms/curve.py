"""The fitted effect of a smooth term."""

from typing import Any

import numpy as np

from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.cells import Margin
from ogam_core.terms.components import Component, MarginScale, Profile, TermFit, far_outside, untransformed
from ogam_core.terms.kernels import even_interpolation
from ogam_core.terms.smoothers import TermSums

# Density is averaged over this many bins, which hides the ripple that moving an axis leaves in the counts.
_DENSITY_BINS = 4


class CurveComponent(Component):
    """A fitted curve, which is straight between its knots and level beyond the values seen."""

    def __init__(self, term: Any, fit: TermFit) -> None:
        super().__init__(term, fit)
        correction = _centring_correction(fit.sums, self.values, term.axis.bins)
        self.shift, self.values = self.shift + correction, self.values - correction
        self.smoother, self.edges, self.seen = term.smoother, term.axis.edges, term.seen(fit.sums.coverage)
        self._grid = self.smoother.grid_for(fit.tuning.bandwidth)
        self._u = np.linspace(0, 1, self._grid.steps + 1)  # where the curve is read
        is_special = self._grid != self.smoother.grid or bool(self.smoother.direction)
        self._is_through_means = fit.is_through_means or is_special
        self.is_averaged = (
            fit.is_averaged or self._is_through_means or self._grid.is_line(fit.tuning.bandwidth)
        )
        self.missing = float(self.values[-1]) if term.has_missing and fit.sums.counts[-1] else 0.0
        if self._is_through_means:
            self._x, self.values = self._through_means()
        else:
            u, grid = np.linspace(0, 1, len(self.edges)), self._grid
            if self.is_averaged:
                values = self._averaged(u) @ fit.coefficients
            else:
                cubics = even_interpolation(grid, len(u))
                values, slopes = fit.coefficients[: 2 * grid.nodes].reshape(2, -1) @ cubics.T
                values = values + slopes * grid.missed_run(u, cubics)
            self._x, self.values = self.edges, values[: len(self.edges)] - self.shift
            widths = np.diff(self.edges)
            slopes = np.divide(np.diff(self.values), widths, np.zeros(len(widths)), where=widths > 0)
            self._pieces = (self.edges, np.append(self.values[:-1], self.missing), np.append(slopes, 0))

    def _through_means(self) -> tuple[Floats, Floats]:
        """Each bin's value at the mean of its rows.

        At its centre, a steep curve would miss a repeated value.
        """
        term, (low, high) = self.term, self.seen
        x, y = term.means(self.sums.coverage, self.sums.counts), self.values[: term.axis.bins]
        held = self.sums.counts[: term.axis.bins] > 1e-100
        # Averaging over a bin, and a straight line to the next, together flatten a bend by an eighth of this.
        y = y - np.pad(np.diff(y, 2) * (held[:-2] & held[1:-1] & held[2:]), 1) / 8
        # A kernel that needs more nodes is too narrow to know anything between the rows.
        if self._grid != self.smoother.grid and held.any():
            x, y = x[held], y[held]
        if term.spec.cyclic:
            x, y = np.r_[x[-1] - (high - low), x, x[0] + (high - low)], np.r_[y[-1], y, y[0]]
        knots = np.unique(np.r_[low, x.clip(low, high), high])
        values = np.interp(knots, np.maximum.accumulate(x), y)
        if direction := self.smoother.direction:  # the fit holds it at the nodes, and to within rounding
            values = direction * np.maximum.accumulate(direction * values)
        return knots, values

    def _reading(self, u: Floats) -> Floats:
        """(points, coefficients): how the reported curve follows from the values and slopes."""
        if self.is_averaged:
            return self._averaged(u)
        values = self._grid.interpolation(u)
        slopes = values * self._grid.missed_run(u, values)[:, None]
        return self.smoother.with_missing(np.hstack([values, slopes]))

    def _averaged(self, u: Floats) -> Floats:
        return self.smoother.with_missing(self._grid.basis(u, self.fit.tuning.bandwidth, 2))

    def add(self, eta: Floats, column: Floats) -> None:
        x = self.term.wrapped(column).clip(*self.seen)
        if self._is_through_means:
            eta += np.where(np.isnan(x), self.missing, np.interp(x, self._x, self.values))
        else:
            loops.add_line(eta, self.term.axis.find(x), x, *self._pieces)

    def _margin_knots(self, margin: Margin) -> tuple[Floats, loops.Indices]:
        """The mean position of each of the margin's cells that holds rows, and those cells."""
        counts = self.sums.counts
        cells = np.flatnonzero(np.bincount(margin.cells, counts)[: margin.ordered] > 1e-100)
        cells = cells if len(cells) else np.zeros(1, int)
        x = self.term.places(margin, self.sums.coverage, counts)[cells]
        if margin.cyclic:
            period = self.edges[-1] - self.edges[0]
            return np.r_[x[-1] - period, x, x[0] + period], np.r_[cells[-1], cells, cells[0]]
        return x, cells

    def scale(self, margin: Margin) -> MarginScale:
        knots, cells = self._margin_knots(margin)
        last, has_missing = len(knots) - 1, self.term.has_missing

        def locate(column: Floats) -> list[tuple[np.ndarray, Floats]]:
            missing = np.isnan(column)
            at = np.where(missing, 0, np.interp(self.term.wrapped(column), knots, np.arange(len(knots))))
            left = at.astype(int)
            return [
                (np.where(missing, last + 1, left), 1 - (at - left)),
                (np.minimum(left + 1, last), at - left),
            ]

        description = {
            "x": knots.tolist(),
            "period": self._period(),
            "missing": last + 1 if has_missing else None,
        }
        return MarginScale(np.append(cells, margin.size - 1) if has_missing else cells, locate, description)

    def _add_effect(self, margin: Margin, values: Floats, mean: float) -> None:
        knots, cells = self._margin_knots(margin)
        x = np.unique(np.r_[self._x, knots.clip(*self.seen)])
        self._x, self.values = (
            x,
            np.interp(x, self._x, self.values) + np.interp(x, knots, values[cells]) - mean,
        )
        if self.term.has_missing and self.sums.counts[-1]:
            self.missing += float(values[-1]) - mean

    def unfamiliar(self, column: Floats) -> np.ndarray | None:
        return None if self.term.spec.cyclic else far_outside(column, *self.seen)

    def _period(self) -> list[float] | None:
        return list(self.term.spec.range) if self.term.spec.cyclic else None

    def readings(self, mean: Floats) -> tuple[Floats, Floats]:
        return self._reading(self._u) - mean, mean

    def unsmoothed(self, mean: Floats) -> Floats:
        return self._averaged(self._u) - mean

    def features(self, column: Floats) -> list[tuple[np.ndarray, Floats]]:
        steps, missing = len(self._u) - 1, np.isnan(column)
        at = np.nan_to_num(self.term.axis.u(self.term.wrapped(column).clip(*self.seen))) * steps
        left = np.minimum(at.astype(int), steps - 1)
        return [(np.where(missing, steps + 1, left), 1 - (at - left)), (left + 1, at - left)]

    def knots(self) -> Floats:
        return np.unique(self._x.clip(*self.seen))

    def landmarks(self, most: int) -> Floats:
        """Values spread evenly along the axis, or the rows' own values if they have only a few."""
        bins = self.term.axis.bins
        held = self.term.means(self.sums.coverage, self.sums.counts)[self.sums.counts[:bins] > 0]
        if 0 < len(held) <= most:
            return held
        x = self.term.axis.x((np.arange(most) + 0.5) / most)
        return np.unique(x.clip(*self.seen))

    def profile(self) -> Profile:
        x = self.knots()
        if self.term.spec.cyclic:
            x[-1] -= 1e-9 * (x[-1] - x[0])
        joined = (
            _DENSITY_BINS * max(self.term.axis.bins // 256, 1)
            if self.term.axis.bins % 256 == 0
            else _DENSITY_BINS
        )
        edges = self.edges.clip(*self.seen)[::joined]
        counts = self.sums.counts[: self.term.axis.bins].reshape(-1, joined).sum(axis=1)
        widths = np.diff(untransformed(self.term.spec.variable, edges))
        held = np.flatnonzero(widths > 0)
        middles = (edges[held] + edges[held + 1]) / 2
        density = np.interp(x, middles, counts[held] / widths[held]) if len(held) else np.ones(len(x))
        return Profile(x, x, density)

    def export(self) -> dict[str, Any]:
        x = self.knots()
        return {
            "x": x.tolist(),
            "y": np.interp(x, self._x, self.values).tolist(),
            "period": self._period(),
            "missing": self.missing if self.term.has_missing else None,
        }


def _centring_correction(sums: TermSums, curve: Floats, bins: int) -> float:
    """The mean of a curve under the true information, given that it is 0 under the tabulated information.

    Rows were weighted at an estimate that smoothing had flattened, so those at a curve's peaks may weigh too
    little. Their scores show what that estimate missed between bins. Within a bin it missed the slope.
    """
    if sums.first_scores is None:
        return 0.0
    w, growth = sums.information[:bins], sums.information_growth
    is_spread = (w[:-2] > 0) & (w[2:] > 0)  # a bin beside an empty one may hold a single value
    within = (w[1:-1] * is_spread) @ np.gradient(curve[:bins])[1:-1] ** 2 / 12
    return growth * float(sums.first_scores @ curve + within) / sums.total
