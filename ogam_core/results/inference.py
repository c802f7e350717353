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

from ogam_core.bandwidth.cp import TermSmoother
from ogam_core.bandwidth.methods import METHODS
from ogam_core.data.columns import Column
from ogam_core.learning.fit import Fit
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.results.components import Component, SmoothComponent
from ogam_core.solver.equations import Equations
from ogam_core.terms import SmoothTerm

_TILE_ROWS = 2048


def dispersion(spec: Spec, fit: Fit) -> float:
    """φ: Pearson's statistic over its degrees of freedom, or 1 where the family fixes it."""
    if not spec.distribution.dispersed:
        return 1.0
    tables, freedom = fit.tables, 1.0
    penalty = tables.totals.penalty(spec)
    for j, term in enumerate(tables.layout):
        information = tables.information[j]
        if isinstance(term, SmoothTerm):
            freedom += TermSmoother.of(term, information, fit.estimate.bandwidths[j], penalty).freedom() - 1
        else:
            freedom += 1 if term.linear else float((information / (information + penalty)).sum()) - 1
    return tables.totals.pearson / max(tables.totals.rows - freedom, 1.0)


class Inference:
    """The covariance and bias of the readings: the intercept, then those of each component."""

    def __init__(self, spec: Spec, fit: Fit, components: Sequence[Component]) -> None:
        self.components, self.dispersion = components, dispersion(spec, fit)
        tables, coefficients = fit.tables, fit.estimate.coefficients
        assert coefficients is not None
        equations = Equations(spec, tables, fit.estimate.bandwidths)
        penalty, spans = tables.totals.penalty(spec), equations.spans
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
            excess, prior = _excess(equations, j, penalty)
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
            if isinstance(each, SmoothComponent):
                truth = each.averaged(means[j]) @ coefficients[spans[j]]
                self.bias[places[j]] = maps[j][0] @ smoothed[spans[j]] - truth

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


def _excess(equations: Equations, j: int, penalty: float) -> tuple[Floats, Floats | float]:
    """Term j's block of H − V, and the part of it that counts as a prior."""
    term, information = equations.tables.layout[j], equations.tables.information
    own, margin = equations.diagonals[j].matrix, equations.margins[j]
    centring = np.outer(margin, margin) / equations.total
    if not isinstance(term, SmoothTerm):
        prior = (own if term.linear else np.diag(own)) - information.square(j) + centring * term.linear
        return prior + centring * (not term.linear), prior
    basis, nodes = equations.bases[j], term.grid.nodes
    # Where there are rows the penalty only steadies the solve. It says what is unknown where there are none.
    emptiness = np.tile(penalty / (penalty + margin[:nodes].clip(0)), 2)
    roughness = term.grid.roughness(equations.bandwidths[j], 1) * np.outer(emptiness, emptiness)
    return own - (basis.T * information[j]) @ basis + centring, penalty * term.with_missing(roughness)


def _inverse(matrix: Floats) -> Floats:
    factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return cho_solve(factor, np.eye(len(matrix), order="F"), overwrite_b=True, check_finite=False)
