"""Standard errors, smoothing bias and degrees of freedom, from the running tables.

The estimate solves H θ = r, and r has covariance φ V with V = Aᵀ W A. So θ has covariance φ H⁻¹ V H⁻¹.
The penalties are counted in V, as priors, so that bands widen in gaps and for rare levels.

The bias is taken to be what smoothing would do to the kernel-averaged curve if that were the truth. That is
close for a local linear curve, which is far more biased, but too little for the kernel-averaged curve itself.
So for that one H − V is also read as a prior on roughness, which makes the covariance φ H⁻¹: the Bayesian
band of a smoothing spline.

Random effects and interactions have too many coefficients for a dense inverse. Their own errors come from
their own blocks, and what an unknown random effect adds to the other terms' errors is worked out in
`information.py`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ogam_core.fitting.dispersion import score_noise
from ogam_core.fitting.fit import Fit
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.results.information import JointSystem, random_blocks
from ogam_core.solver.equations import Equations
from ogam_core.terms import kernel_smoothers
from ogam_core.terms.components import Component
from ogam_core.terms.kernel_smoother import KernelSmoother
from ogam_core.terms.smoothers import JointSmoother

_TILE_ROWS = 2048


class Inference:
    """The covariance and bias of the readings: the intercept, then those of each joint term."""

    def __init__(self, spec: Spec, fit: Fit, components: Sequence[Component]) -> None:
        self.components, self.noise, estimate = components, score_noise(spec, fit), fit.estimate
        assert estimate.coefficients is not None
        self.coefficients = estimate.coefficients
        self.equations = equations = Equations(
            spec, fit.tables, estimate.bandwidths, penalties=estimate.penalties
        )
        self.systems, layout = JointSystem.each(equations), fit.tables.layout
        self._spans = spans = self.systems[0].spans
        means = {j: equations.margins[j] / equations.total for j in spans}
        self._maps = {j: components[j].readings(means[j]) for j in spans}
        ends = np.cumsum([1, *(len(reading) for reading, _ in self._maps.values())]).tolist()
        self._places = {j: slice(ends[at], ends[at + 1]) for at, j in enumerate(spans)}
        self._excess = {
            j: term.smoother.excess(equations.sums[j], equations.tunings[j], equations.diagonals[j])
            for j, term in enumerate(layout)
            if isinstance(term.smoother, JointSmoother)
        }

        self._known, *others = (self._covariance(system) for system in self.systems)
        self.covariance = sum((each - self._known for each in others), self._known)
        self.nets = fit.tables.net_of_level(equations.sums, equations.tunings)
        # The level is the last random effect. A curve has only the freedom that the level leaves it.
        inverse = self.systems[-1 if self.nets else 0].inverse
        self._allow_for_steps(inverse)
        self.freedom = [
            len(means[j]) - float(np.sum(inverse[spans[j], spans[j]] * self._excess[j][0]))
            if j in spans
            else term.smoother.freedom(equations.sums[j], equations.tunings[j])
            for j, term in enumerate(layout)
        ]

        self.bias = self._smoothing_bias(means, ends[-1])
        scores = fit.tables.scores(estimate.curves)
        for j, kernel in kernel_smoothers(layout).items():
            self._add_hidden_bend(j, kernel, scores[j])

    def _allow_for_steps(self, inverse: Floats) -> None:
        """Widen each reading's error by as much as it rests on comparing steps within one period."""
        scale = np.ones(len(self.covariance))
        for j in self.nets.keys() & self._spans.keys():
            span, basis = self._spans[j], self.equations.bases.get(j)
            weights = inverse[span, span] @ self._maps[j][0].T
            scale[self._places[j]] = (
                self.nets[j].inflation(weights if basis is None else basis @ weights) ** 0.5
            )
        if self.nets:
            self.covariance = self.covariance * np.outer(scale, scale)

    def inflation(self, j: int, functions: Any) -> Floats:
        """For each function of term j's cells, its score's variance over that for independent rows."""
        if j in self.nets:
            return self.nets[j].inflation(functions)
        effects = (self.nets[k].design_effect for k in self.components[j].term.parents if k in self.nets)
        return np.full(functions.shape[1], min(effects, default=1.0))

    def _smoothing_bias(self, means: Mapping[int, Floats], readings: int) -> Floats:
        """What smoothing would do to each reading if the kernel-averaged curves were the truth."""
        inverse, spans = self.systems[0].inverse, self._spans
        coefficients = {j: self.coefficients[self.equations.spans[j]] for j in spans}
        pull = np.zeros(len(inverse))  # (H − V) θ, for the smooth terms
        for j in self.equations.bases:
            pull[spans[j]] = self._excess[j][0] @ coefficients[j]
        smoothing, bias = inverse @ pull, np.zeros(readings)
        for j in spans:
            if (truth := self.components[j].unsmoothed(means[j])) is not None:
                smoothed = self._maps[j][0] @ (coefficients[j] - smoothing[spans[j]])
                bias[self._places[j]] = smoothed - truth @ coefficients[j]
        return bias

    def _add_hidden_bend(self, j: int, kernel: KernelSmoother, score: Floats) -> None:
        """Add to the bias any bend that was too slight to be fitted, which the curve itself cannot show."""
        sums, tuning = self.equations.sums[j], self.equations.tunings[j]
        bend = kernel.hidden_bend(sums, tuning, score, self.components[j].is_averaged)
        if bend.any():
            held, nodes = (
                np.flatnonzero(sums.information[: len(bend)]),
                np.linspace(0, 1, kernel.grid.steps + 1),
            )
            self.bias[self._places[j]][: len(nodes)] -= np.interp(
                nodes, kernel.grid.centres()[held], bend[held]
            )

    def _covariance(self, system: JointSystem) -> Floats:
        gram, bases, spans = system.gram, self.equations.bases, self._spans
        parts = (shift - gram.sums(j, bases.get(j)) / gram.total for j, (_, shift) in self._maps.items())
        intercept = np.concatenate([[], *parts])

        def read(matrix: Floats) -> Floats:
            return np.vstack(
                [intercept @ matrix, *(reading @ matrix[spans[j]] for j, (reading, _) in self._maps.items())]
            )

        # H − V is block diagonal, so H⁻¹ V H⁻¹ is H⁻¹ less one product for each term.
        weights = read(system.inverse)
        covariance = read(weights.T)
        covariance[0, 0] += 1 / (gram.total + self.equations.first - self.equations.total)
        for j, (excess, prior) in self._excess.items():
            if not self.components[j].is_averaged:
                covariance -= weights[:, spans[j]] @ (excess - prior) @ weights[:, spans[j]].T
        return covariance * self.noise

    def errors(self, columns: Mapping[int, Any], rows: int, intercept: bool) -> Floats:
        """The root mean squared error, for each row, of the sum of some terms' effects."""
        joint = {j: column for j, column in columns.items() if j in self._spans}
        at, weight = self._features(joint, rows, intercept)
        variance = _quadratic(self.covariance, at, weight)
        if intercept and (blocks := random_blocks(self.equations)):
            # In a level that is well known, its error and that of the other terms cancel.
            unknown, own = np.zeros(rows), np.zeros(rows)
            for r, block in blocks.items():
                cells = self.components[r].term.bin(columns[r]).cells
                unknown = np.maximum(unknown, 1 - block.shares[cells])
                own += 1 / (block.weights[cells] + block.ridge)
            known = _quadratic(self._known, at, weight)
            variance = known + unknown**2 * (variance - known) + self.noise * own
        for j, column in columns.items():
            if j in joint:
                variance += self._from_interactions(j, column)
            elif not intercept or self.components[j].term.parents:
                variance += self.noise * self.components[j].own_variance(column)
        return np.sqrt(variance.clip(0) + (self.bias[at] * weight).sum(axis=1) ** 2)

    def _from_interactions(self, j: int, column: Any) -> Floats | float:
        """How far the margins that a main effect has taken over are less certain than its own fit."""
        children: list[Any] = [each for each in self.components if j in each.term.parents]
        if not children:
            return 0.0
        margins = np.max(
            [each.margin_variance(each.term.parents.index(j), column) for each in children], axis=0
        )
        return (
            self.noise * margins
            - _quadratic(self.covariance, *self._features({j: column}, len(column), False))
        ).clip(0)

    def _features(self, columns: Mapping[int, Any], rows: int, intercept: bool) -> tuple[np.ndarray, Floats]:
        pairs = [(np.zeros(rows, int), np.full(rows, float(intercept)))]
        for j, column in columns.items():
            pairs += [
                (self._places[j].start + at, weight) for at, weight in self.components[j].features(column)
            ]
        at, weight = (np.column_stack(parts) for parts in zip(*pairs, strict=True))
        return at, weight

    def standard_errors(self, j: int) -> Floats:
        """Of term j's readings: a factor's cells, or a linear term's slope."""
        if j in self._places:
            return np.sqrt(np.diag(self.covariance)[self._places[j]].clip(0))
        return np.sqrt(self.noise * self.components[j].cell_variances())


def _quadratic(covariance: Floats, at: np.ndarray, weight: Floats) -> Floats:
    """For each row, the variance of its weighted sum of readings."""
    variance = np.empty(len(at))
    for start in range(0, len(at), _TILE_ROWS):
        tile = slice(start, start + _TILE_ROWS)
        ends = np.arange(0, at[tile].size + 1, at.shape[1])
        features = sparse.csr_array(
            (weight[tile].ravel(), at[tile].ravel(), ends), (len(ends) - 1, len(covariance))
        )
        variance[tile] = (np.take_along_axis(features @ covariance, at[tile], 1) * weight[tile]).sum(axis=1)
    return variance
