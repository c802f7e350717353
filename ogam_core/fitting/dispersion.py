"""How noisy a fit's rows are."""

from ogam_core.bandwidth.noise import freedoms
from ogam_core.fitting.fit import Fit
from ogam_core.model.spec import Spec


def residual_freedom(spec: Spec, fit: Fit) -> float:
    """The rows, less the degrees of freedom that the fit spends on them. It is at least 1."""
    return max(fit.tables.totals.rows - 1 - sum(freedoms(spec, fit.tables, fit.estimate.tunings())), 1.0)


def dispersion(spec: Spec, fit: Fit) -> float:
    """φ: Pearson's statistic over its degrees of freedom, or 1 where the family fixes it."""
    totals = fit.tables.totals
    return (
        totals.pearson * totals.ageing / residual_freedom(spec, fit) if spec.distribution.dispersed else 1.0
    )


def score_noise(spec: Spec, fit: Fit) -> float:
    """The score's variance for each unit of information: φ, allowing for the weights and for fading."""
    totals = fit.tables.totals
    unit = fit.tables.design_effect(spec) if spec.distribution.dispersed else totals.weight_unit(spec)
    return dispersion(spec, fit) * unit * totals.rows_squared / totals.rows
