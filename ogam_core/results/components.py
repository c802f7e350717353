"""The fitted effect of each term, centred, on the link scale: what is reported and what predicts.

Each kind also says how its effect is linear in a few *readings* (values at some points, or a slope). That
is what carries the covariance of the coefficients over to a band.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ogam_core.bandwidth.methods import METHODS
from ogam_core.data.columns import Labels
from ogam_core.learning.fit import Fit
from ogam_core.model.spec import Spec
from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.factor import MISSING, OTHER


class Component(ABC):
    shift: float  # what centring has moved to the intercept

    def __init__(self, spec: Spec, fit: Fit, j: int, coefficients: Floats) -> None:
        self.term: Any = fit.tables.layout[j]
        self.information, self.total = fit.tables.information[j], fit.tables.information.total
        self.coverage, self.counts = fit.tables.coverage[j], fit.tables.counts[j]
        self.shift = float(self.information @ fit.estimate.curves.terms[j]) / self.total

    @abstractmethod
    def add(self, eta: Floats, column: Any) -> None:
        """Add each row's effect to `eta`."""

    def __call__(self, column: Any) -> Floats:
        effect = np.zeros(len(column))
        self.add(effect, column)
        return effect

    @abstractmethod
    def readings(self, mean: Floats) -> tuple[Floats, Floats]:
        """The readings, and the shift, as linear maps of the coefficients. `mean` is c / W."""

    @abstractmethod
    def features(self, column: Any) -> list[tuple[np.ndarray, Floats]]:
        """Each row's effect as a sum of readings: pairs of (which reading, its weight)."""

    @abstractmethod
    def export(self) -> dict[str, Any]: ...


class SmoothComponent(Component):
    """Straight between the edges of the bins, and level beyond the values seen."""

    def __init__(self, spec: Spec, fit: Fit, j: int, coefficients: Floats) -> None:
        super().__init__(spec, fit, j, coefficients)
        self.is_averaged, self.bandwidth = METHODS[spec.method].is_averaged, float(fit.estimate.bandwidths[j])
        self.edges, self.seen = self.term.axis.edges, self.term.seen(self.coverage)
        values = self._reading(np.linspace(0, 1, len(self.edges))) @ coefficients - self.shift
        self.values = values[: len(self.edges)]
        self.missing = float(values[-1]) if self.term.has_missing and self.counts[-1] else 0.0
        widths = np.diff(self.edges)
        slopes = np.divide(np.diff(self.values), widths, np.zeros(len(widths)), where=widths > 0)
        self._pieces = (self.edges, np.append(self.values[:-1], self.missing), np.append(slopes, 0))
        self._u = np.linspace(0, 1, self.term.grid.steps + 1)  # where the curve is read

    def _reading(self, u: Floats) -> Floats:
        """(points, coefficients): how the reported curve follows from the values and slopes."""
        if self.is_averaged:
            return self._averaged(u)
        values = self.term.grid.interpolation(u)
        return self.term.with_missing(np.hstack([values, np.zeros_like(values)]))

    def _averaged(self, u: Floats) -> Floats:
        return self.term.with_missing(self.term.grid.basis(u, self.bandwidth, 2))

    def add(self, eta: Floats, column: Floats) -> None:
        x = self.term.wrapped(column).clip(*self.seen)
        loops.add_line(eta, self.term.axis.find(x), x, *self._pieces)

    def readings(self, mean: Floats) -> tuple[Floats, Floats]:
        return self._reading(self._u) - mean, mean

    def averaged(self, mean: Floats) -> Floats:
        """As `readings`, but of the kernel-averaged curve."""
        return self._averaged(self._u) - mean

    def features(self, column: Floats) -> list[tuple[np.ndarray, Floats]]:
        steps, missing = len(self._u) - 1, np.isnan(column)
        at = np.nan_to_num(self.term.axis.u(self.term.wrapped(column).clip(*self.seen))) * steps
        left = np.minimum(at.astype(int), steps - 1)
        return [(np.where(missing, steps + 1, left), 1 - (at - left)), (left + 1, at - left)]

    def knots(self) -> Floats:
        return np.unique(self.edges.clip(*self.seen))

    def export(self) -> dict[str, Any]:
        x = self.knots()
        return {
            "x": x.tolist(),
            "y": np.interp(x, self.edges, self.values).tolist(),
            "period": list(self.term.spec.range) if self.term.spec.cyclic else None,
            "missing": self.missing if self.term.has_missing else None,
        }


class FactorComponent(Component):
    def __init__(self, spec: Spec, fit: Fit, j: int, coefficients: Floats) -> None:
        super().__init__(spec, fit, j, coefficients)
        self.values = coefficients - self.shift
        if not self.counts[OTHER]:
            self.values[OTHER] = 0.0

    def add(self, eta: Floats, column: Labels) -> None:
        loops.add_curve(eta, self.term.bin(column).cells, self.values)

    def readings(self, mean: Floats) -> tuple[Floats, Floats]:
        return np.eye(len(mean)) - mean, mean

    def features(self, column: Labels) -> list[tuple[np.ndarray, Floats]]:
        return [(self.term.bin(column).cells.astype(int), np.ones(len(column)))]

    def export(self) -> dict[str, Any]:
        effects = dict(zip(self.term.levels, self.values[1:].tolist(), strict=True))
        other = float(self.values[OTHER])
        missing = effects.pop(MISSING, other) if self.term.has_missing else None
        return {"levels": list(effects), "y": list(effects.values()), "other": other, "missing": missing}


class LinearComponent(Component):
    """Zero at the mean of the values that are not missing."""

    def __init__(self, spec: Spec, fit: Fit, j: int, coefficients: Floats) -> None:
        super().__init__(spec, fit, j, coefficients)
        present = self.total - self.information[1:].sum()
        self._mean = float(self.information[0] / present) if present > 1e-12 * self.total else 0.0
        self.centre, self.slope = self.term.centre + self._mean, float(coefficients[0])
        self.shift = self.slope * self._mean
        self.missing = float(coefficients[1]) - self.shift if self.counts[1:].any() else 0.0

    def add(self, eta: Floats, column: Floats) -> None:
        eta += np.where(np.isnan(column), self.missing, self.slope * (column - self.centre))

    def readings(self, mean: Floats) -> tuple[Floats, Floats]:
        size = len(mean)
        return np.array([[1, 0], [-self._mean, 1]])[:size, :size], np.array([self._mean, 0])[:size]

    def features(self, column: Floats) -> list[tuple[np.ndarray, Floats]]:
        missing = np.isnan(column)
        return [(missing.astype(int), np.where(missing, 1.0, column - self.centre))]

    def export(self) -> dict[str, Any]:
        missing = self.missing if self.term.has_missing else None
        return {"centre": self.centre, "slope": self.slope, "missing": missing}


_KINDS: dict[str, type[Component]] = {
    "smooth": SmoothComponent,
    "factor": FactorComponent,
    "linear": LinearComponent,
}


def components(spec: Spec, fit: Fit) -> list[Component]:
    assert fit.estimate.coefficients is not None
    found, start = [], 1
    for j, term in enumerate(fit.tables.layout):
        found.append(
            _KINDS[term.spec.kind](spec, fit, j, fit.estimate.coefficients[start : start + term.coefficients])
        )
        start += term.coefficients
    return found
