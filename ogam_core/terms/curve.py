"""The fitted effect of a smooth term."""

from typing import Any

import numpy as np

from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.components import Component, Profile, TermFit, untransformed

# Density is averaged over this many bins, which hides the ripple that moving an axis leaves in the counts.
_DENSITY_BINS = 4


class CurveComponent(Component):
    """Straight between the edges of the bins, and level beyond the values seen."""

    def __init__(self, term: Any, fit: TermFit) -> None:
        super().__init__(term, fit)
        self.smoother, self.edges, self.seen = term.smoother, term.axis.edges, term.seen(fit.sums.coverage)
        values = self._reading(np.linspace(0, 1, len(self.edges))) @ fit.coefficients - self.shift
        self.values = values[: len(self.edges)]
        self.missing = float(values[-1]) if term.has_missing and fit.sums.counts[-1] else 0.0
        widths = np.diff(self.edges)
        slopes = np.divide(np.diff(self.values), widths, np.zeros(len(widths)), where=widths > 0)
        self._pieces = (self.edges, np.append(self.values[:-1], self.missing), np.append(slopes, 0))
        self._u = np.linspace(0, 1, self.smoother.grid.steps + 1)  # where the curve is read

    def _reading(self, u: Floats) -> Floats:
        """(points, coefficients): how the reported curve follows from the values and slopes."""
        if self.fit.is_averaged:
            return self._averaged(u)
        values = self.smoother.grid.interpolation(u)
        return self.smoother.with_missing(np.hstack([values, np.zeros_like(values)]))

    def _averaged(self, u: Floats) -> Floats:
        return self.smoother.with_missing(self.smoother.grid.basis(u, self.fit.tuning.bandwidth, 2))

    def add(self, eta: Floats, column: Floats) -> None:
        x = self.term.wrapped(column).clip(*self.seen)
        loops.add_line(eta, self.term.axis.find(x), x, *self._pieces)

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
        return np.unique(self.edges.clip(*self.seen))

    def profile(self) -> Profile:
        x = self.knots()
        if self.term.spec.cyclic:
            x[-1] -= 1e-9 * (x[-1] - x[0])
        edges = self.edges.clip(*self.seen)[::_DENSITY_BINS]
        counts = self.sums.counts[: self.term.axis.bins].reshape(-1, _DENSITY_BINS).sum(axis=1)
        widths = np.diff(untransformed(self.term.spec.variable, edges))
        held = np.flatnonzero(widths > 0)
        middles = (edges[held] + edges[held + 1]) / 2
        density = np.interp(x, middles, counts[held] / widths[held]) if len(held) else np.ones(len(x))
        return Profile(x, x, density)

    def export(self) -> dict[str, Any]:
        x = self.knots()
        return {
            "x": x.tolist(),
            "y": np.interp(x, self.edges, self.values).tolist(),
            "period": list(self.term.spec.range) if self.term.spec.cyclic else None,
            "missing": self.missing if self.term.has_missing else None,
        }
