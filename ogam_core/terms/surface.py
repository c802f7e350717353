"""The fitted effect of an interaction: what is left when each margin's means join its main effect."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.terms.components import Component, TermFit

# For a margin with more cells, the variance of its means is worked out as if the cells were independent.
_MOST_SOLVED = 128


class SurfaceComponent(Component):
    """A fitted surface, straight between its cells' mean positions. A new level has no interaction."""

    def __init__(self, term: Any, fit: TermFit) -> None:
        super().__init__(term, fit)
        self.smoother, weights = term.smoother, fit.sums.weights[:-1]
        self.scales = [parent.scale(side) for parent, side in zip(fit.parents, term.sides, strict=True)]
        self._weights = weights.reshape(self.smoother.shape)
        margins = self.smoother.margins(weights, weights * fit.curve[:-1])
        surface = fit.curve[:-1].reshape(self.smoother.shape) - np.add.outer(*margins)
        for axis, (parent, side) in enumerate(zip(fit.parents, term.sides, strict=True)):
            parent.absorb(side, margins[axis])
            if (
                not side.ordered or side.ordered < side.size
            ):  # a level, or missing values, that it has not met
                unmet = (self._weights.sum(axis=1 - axis) == 0) & (np.arange(side.size) >= side.ordered)
                np.moveaxis(surface, axis, 0)[unmet] = 0.0
        self.shift, self.cell_values = 0.0, np.append(surface, 0.0)
        self.values = self._in_slots(surface)

    def _in_slots(self, table: Floats) -> Floats:
        return table.reshape(self.smoother.shape)[np.ix_(self.scales[0].cells, self.scales[1].cells)]

    def _read(self, table: Floats, column: tuple[Any, Any]) -> Floats:
        located = (scale.locate(each) for scale, each in zip(self.scales, column, strict=True))
        return sum((table[i, j] * (v * w) for (i, v), (j, w) in product(*located)), np.zeros(1))

    def add(self, eta: Floats, column: tuple[Any, Any]) -> None:
        eta += self._read(self.values, column)

    @cached_property
    def _block(self) -> Any:
        return self.smoother.block(self.sums, self.fit.tuning)

    def cell_variances(self) -> Floats:
        return (self._block.variances() * self.smoother.own_shares(self._block.weights)).clip(0)

    def own_variance(self, column: tuple[Any, Any]) -> Floats:
        return self._read(self._in_slots(np.sqrt(self.cell_variances())), column) ** 2

    def margin_variance(self, axis: int, column: Any) -> Floats:
        """The variance of the means that went to one main effect, for a dispersion of 1."""
        scale, size = self.scales[axis], self.smoother.shape[axis]
        if not self.smoother.has_main[axis]:
            return np.zeros(len(column))
        shares = self._weights / np.maximum(self._weights.sum(axis=1 - axis, keepdims=True), 1e-300)
        if size > _MOST_SOLVED:
            variances = (shares**2 * self._block.variances().reshape(shares.shape)).sum(axis=1 - axis)
        else:
            means = (np.expand_dims(np.eye(size), 1 - axis) * shares[:, :, None]).reshape(-1, size)
            if all(self.smoother.has_main):  # the overall mean is the intercept's
                means = means - (self._block.weights / max(self._weights.sum(), 1e-300))[:, None]
            variances = (means * self._block.surface(means)).sum(axis=0)
        errors = np.sqrt(variances.clip(0))[scale.cells]
        return sum((errors[slot] * weight for slot, weight in scale.locate(column)), np.zeros(1)) ** 2

    def support(self, column: tuple[Any, Any]) -> Floats:
        """The share of the information that lies in each row's cell."""
        mains, sides = self.term.mains, self.term.sides
        first, second = (
            side.cells[main.bin(each).cells] for main, side, each in zip(mains, sides, column, strict=True)
        )
        return self._weights[first, second] / max(float(self._weights.sum()), 1e-300)

    def export(self) -> dict[str, Any]:
        specs = self.term.spec.margins
        margins = [
            {"kind": spec.kind, **spec.variable.export(), "slots": len(scale.cells), **scale.description}
            for spec, scale in zip(specs, self.scales, strict=True)
        ]
        return {"margins": margins, "y": self.values.ravel().tolist()}
