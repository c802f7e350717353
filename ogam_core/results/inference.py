"""Standard errors, smoothing bias and degrees of freedom, from the running tables.

The estimate solves H θ = r, and r has covariance φ V with V = Aᵀ W A. So θ has covariance φ H⁻¹ V H⁻¹.
The penalties are counted in V, as priors, so that bands widen in gaps and for rare levels.

The bias is taken to be what smoothing would do to the kernel-averaged curve if that were the truth. That is
close for a local linear curve, which is far more biased, but too little for the kernel-averaged curve itself.
So for that one H − V is also read as a prior on roughness, which makes the covariance φ H⁻¹: the Bayesian
band of a smoothing spline.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from ogam_core.bandwidth.methods import METHODS
from ogam_core.data.columns import Column
from ogam_core.learning.fit import Fit
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.equations import Equations
from ogam_core.terms.components import Component
from ogam_core.terms.smoothers import Tuning

_TILE_ROWS = 2048


def dispersion(spec: Spec, fit: Fit) -> float:
    """φ: Pearson's statistic over its degrees of freedom, or 1 where the family fixes it."""
    if not spec.distribution.dispersed:
        return 1.0
    tables = fit.tables
    parts = zip(tables.layout, tables.sums(spec), fit.estimate.bandwidths.tolist(), strict=True)
    freedom = 1 + sum(term.smoother.freedom(sums, Tuning(h)) for term, sums, h in parts)
    return tables.totals.pearson / max(tables.totals.rows - freedom, 1.0)


class Inference:
    """The covariance and bias of the readings: the intercept, then those of each component."""

    def __init__(self, spec: Spec, fit: Fit, components: Sequence[Component]) -> None:
        self.components, self.dispersion = components, dispersion(spec, fit)
        tables, coefficients = fit.tables, fit.estimate.coefficients
        assert coefficients is not None
        equations = Equations(spec, tables, fit.estimate.bandwidths)
        spans = equations.spans
        means = [margin / equations.total for margin in equations.margins]
        maps = [each.readings(mean) for each, mean in zip(components, means, strict=True)]
        self.starts = np.cumsum([1, *(len(reading) for reading, _ in maps)])
        places = [slice(int(self.starts[j]), int(self.starts[j + 1])) for j in range(len(maps))]

        inverse = _inverse(equations.dense())
        intercept = np.concatenate(
            [[1], *(shift - mean for (_, shift), mean in zip(maps, means, strict=True))]
        )

        def read(matrix: Floats) -> Floats:
            parts = (reading @ matrix[span] for (reading, _), span in zip(maps, spans, strict=True))
            return np.vstack([intercept @ matrix, *parts])

        # H − V is block diagonal, so H⁻¹ V H⁻¹ is H⁻¹ less one product for each term.
        weights = read(inverse)
        covariance = read(weights.T)
        pull = np.zeros(len(coefficients))  # (H − V) θ, for the smooth terms
        self.freedom: list[float] = []
        for j, span in enumerate(spans):
            excess, prior = tables.layout[j].smoother.excess(
                equations.sums[j], equations.tunings[j], equations.diagonals[j]
            )
            self.freedom.append(len(excess) - float(np.sum(inverse[span, span] * excess)))
            if j in equations.bases:
                pull[span] = excess @ coefficients[span]
                if METHODS[spec.method].is_averaged:
                    continue
            covariance -= weights[:, span] @ (excess - prior) @ weights[:, span].T
        totals = tables.totals
        self.covariance = covariance * (self.dispersion * totals.rows_squared / totals.rows)

        smoothed = coefficients - inverse @ pull
        self.bias = np.zeros(len(covariance))
        for j, each in enumerate(components):
            if (truth := each.unsmoothed(means[j])) is not None:
                self.bias[places[j]] = maps[j][0] @ smoothed[spans[j]] - truth @ coefficients[spans[j]]

    def errors(self, columns: Mapping[int, Column], rows: int, intercept: bool) -> Floats:
        """The root mean squared error, for each row, of the sum of some terms' effects."""
        pairs = [(np.zeros(rows, int), np.full(rows, float(intercept)))]
        for j, column in columns.items():
            pairs += [(self.starts[j] + at, weight) for at, weight in self.components[j].features(column)]
        at, weight = (np.column_stack(parts) for parts in zip(*pairs, strict=True))
        variance = np.empty(rows)
        for start in range(0, rows, _TILE_ROWS):
            tile = slice(start, start + _TILE_ROWS)
            ends = np.arange(0, at[tile].size + 1, len(pairs))
            features = sparse.csr_array(
                (weight[tile].ravel(), at[tile].ravel(), ends), (len(ends) - 1, len(self.bias))
            )
            variance[tile] = (np.take_along_axis(features @ self.covariance, at[tile], 1) * weight[tile]).sum(
                axis=1
            )
        return np.sqrt(variance.clip(0) + (self.bias[at] * weight).sum(axis=1) ** 2)

    def standard_errors(self, j: int) -> Floats:
        """Of term j's readings: a factor's cells, or a linear term's slope."""
        return np.sqrt(np.diag(self.covariance)[self.starts[j] : self.starts[j + 1]].clip(0))


def _inverse(matrix: Floats) -> Floats:
    factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return cho_solve(factor, np.eye(len(matrix), order="F"), overwrite_b=True, check_finite=False)
