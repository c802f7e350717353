"""Whether the order of its rows has harmed a model, as it does when they are sorted by the response.

Each row is summarised at the estimate of its time. If its η has since moved by δ, its score is off by about
δ²/2. The rows are gone, but the tables still tell the mean of δ, and that of δ² by information.
"""

from dataclasses import replace

import numpy as np

from ogam_core.diagnostics.alarms import DevianceWatch
from ogam_core.fitting.batch import Reader, fit_again
from ogam_core.fitting.fit import Fit
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec
from ogam_core.numerics.threads import one_thread
from ogam_core.tables.totals import Totals
from ogam_core.terms.interaction import interactions

# Rows are in order if the response differs between stretches of them by this many standard deviations of
# chance.
PLAIN_ORDER = 10
# The rows are worth reading again if δ² may cost this share of the deviance. Since δ is very uneven, the
# true cost can be ten times as much.
LEAST_COST = 2e-4
# The same for a shift in every prediction, whose cost is known well.
LEAST_BIAS_COST = 1e-3
# Rows of a single class have next to no information, so only the mean of δ shows how far off they were.
LEAST_MEAN_MOVE = 0.1
# Where stretches account for this share of the response's variation, axes and smoothness were chosen for a
# small part of the data. Then it is enough that the old rows' residuals have grown by this share.
SORTED_SHARE, LEAST_AGEING = 1 / 3, 0.005


def mean_move(fit: Fit) -> float:
    """The mean of δ: how far the rows' η has moved since they were tabulated."""
    tables = fit.tables
    moved = (tables.counts.contract(fit.estimate.curves).total - tables.totals.eta) / tables.totals.rows
    return moved - _spare_cell_effect(fit)


def _spare_cell_effect(fit: Fit) -> float:
    """The mean of what the interactions' spare cells add to η, beyond what their other cells do.

    A spare cell holds the rows from before its interaction was found, and no prediction uses it.
    """
    tables, total = fit.tables, 0.0
    for j in interactions(tables.layout):
        counts, curve = tables.counts[j], fit.estimate.curves.terms[j]
        total += counts[-1] * (curve[-1] - counts[:-1] @ curve[:-1] / max(counts[:-1].sum(), 1))
    return float(total / tables.totals.rows)


def is_in_order(spec: Spec, totals: Totals) -> bool:
    """Whether the response differs between stretches of the stream by far more than chance."""
    return (
        _squares_between_stretches(spec, totals) > totals.joins + PLAIN_ORDER * (2 * totals.joins + 2) ** 0.5
    )


def needs_another_pass(learner: Learner) -> bool:
    """Whether reading the rows again would give a noticeably better fit.

    It never would for a linear family, whose tables are exact in any order, nor for a model that forgets. One
    with `time` is meant to take its rows in order, and its level allows for that.
    """
    spec, fit = learner.spec, learner.fit
    if fit is None or spec.distribution.linear or spec.half_life or spec.time:
        return False
    totals = fit.tables.totals
    if not is_in_order(spec, totals):
        return False
    scale = 1.0 if spec.distribution.link.unitless else abs(totals.null(spec))
    squared = max(totals.staleness, 0.0) / fit.tables.information.total
    is_sorted = _squares_between_stretches(spec, totals) > SORTED_SHARE * totals.rows
    return (
        abs(mean_move(fit)) > LEAST_MEAN_MOVE * scale
        or squared * totals.staleness / 4 > LEAST_COST * totals.deviance * scale**2
        or _spare_cell_effect(fit) ** 2 * fit.tables.information.total > LEAST_BIAS_COST * totals.deviance
        or (is_sorted and totals.ageing > 1 + LEAST_AGEING)
    )


def refitted(learner: Learner, read: Reader) -> Learner:
    """The learner with the batch fit to its rows, which `read` tabulates again.

    Its watch on the deviance begins afresh, since what it took for usual came from one end of the rows.
    """
    with one_thread():
        return replace(learner, fit=fit_again(learner.spec, learner.fitted, read), deviance=DevianceWatch())


def _squares_between_stretches(spec: Spec, totals: Totals) -> float:
    """The sum of squares between stretches, in units of one row's."""
    variance = float(spec.distribution.variance(np.array(totals.null_mean(spec))))
    noise = max(
        totals.null_deviance / totals.rows, totals.weight / totals.rows * spec.distribution.discrete, 1e-300
    )
    return totals.between / (variance * noise)
