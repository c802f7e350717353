"""A learner's figures as JSON, with a sentence for anything that its user should know."""

from dataclasses import asdict
from typing import Any

from ogam_core.bandwidth.methods import METHODS, MOST_CHAIN_BYTES, keeps_chains
from ogam_core.learning.fit import Fit
from ogam_core.learning.learner import Learner
from ogam_core.model.families import QuasiBinomial
from ogam_core.model.spec import Spec
from ogam_core.numerics.threads import one_thread
from ogam_core.results.inference import dispersion
from ogam_core.solver.settling import MOST_PASSES
from ogam_core.tables import second_order
from ogam_core.tables.totals import Totals
from ogam_core.terms import kernel_smoothers

# One row is wild if it holds this share of all squared residuals, among at least this many rows.
WILD_SHARE, WILD_AMONG = 0.5, 100
# A count below this is a rare event, however much it stands out.
WILD_COUNT = 10
# The expansions are poor once the rows' mean η has moved this far from where they were made.
FAR_MOVE = 1.0
# Under separation the deviance falls below this share of the intercept-only model's.
SEPARATED = 0.05


def bandwidths(fit: Fit) -> dict[str, float]:
    layout = fit.tables.layout
    return {layout[j].spec.name: float(fit.estimate.bandwidths[j]) for j in kernel_smoothers(layout)}


def status(learner: Learner) -> dict[str, Any]:
    with one_thread():
        return _status(learner)


def _status(learner: Learner) -> dict[str, Any]:
    spec = learner.spec
    figures: dict[str, Any] = {
        "rows": learner.rows,
        "blocks": learner.blocks,
        "formula": spec.formula,
        "family": spec.family,
        "link": spec.link,
        "method": spec.method,
        "warming": learner.warming,
        "bandwidths": {},
        "bandwidths_on_floor": [],
        "clamped": {},
        "second_order": second_order.is_kept(spec),
        "dispersion": None,
        "deviance": None,
        "null_deviance": None,
        "drift": {},
        "notes": [],
    }
    if learner.is_empty:
        return figures
    fit = learner.fitted
    figures |= {
        "bandwidths": bandwidths(fit),
        "dispersion": dispersion(spec, fit),
        "notes": warnings(spec, fit),
    }
    for j, kernel in kernel_smoothers(fit.tables.layout).items():
        name = fit.tables.layout[j].spec.name
        figures["clamped"][name] = round(fit.tables.coverage[j].outside.total)
        if figures["bandwidths"][name] <= kernel.limits[0]:
            figures["bandwidths_on_floor"].append(name)
    if fit.recent:
        totals, tests = fit.recent.totals, fit.recent.drift(fit.tables, fit.estimate.curves)
        figures["deviance"] = totals.deviance / totals.weight
        figures["null_deviance"] = totals.null_deviance / totals.weight
        figures["drift"] = {
            term.name: asdict(test) for term, test in zip(spec.parsed.terms, tests, strict=True)
        }
        if figures["second_order"] and not fit.estimate.second_order:
            figures["second_order"] = False
            figures["notes"].append(
                "The second-order term was unstable, so the latest estimate is first order."
            )
    if METHODS[spec.method].has_chains and not keeps_chains(spec, fit.tables.layout):
        figures["notes"].append(
            f"Chains of candidates would take over {MOST_CHAIN_BYTES // 10**6} MB for this model, so its "
            "tables are smoothed at the current bandwidth instead. No accuracy is lost."
        )
    if spec.second_order and not spec.distribution.linear and not second_order.fits(spec):
        figures["notes"].append(
            f"With over {second_order.MOST_SMOOTH_TERMS} smooth terms, or {second_order.MOST_TERMS} terms, "
            "the statistics are first order. That matters only on a stream that is sorted or drifts."
        )
    return figures


def _is_separated(spec: Spec, totals: Totals) -> bool:
    return isinstance(spec.distribution, QuasiBinomial) and totals.deviance < SEPARATED * totals.null_deviance


def warnings(spec: Spec, fit: Fit) -> list[str]:
    """What in the data makes this fit doubtful."""
    tables, totals, family = fit.tables, fit.tables.totals, spec.distribution
    response, found = spec.parsed.response.name, []
    average = totals.response / totals.weight
    squared, worst = totals.worst
    if family.discrete and family.null_mean(average, totals.rows) != average:
        found.append(
            f"{response} has been {average:g} in every row so far, so there are no effects to learn."
        )
    elif _is_separated(spec, totals):
        found.append(
            f"The terms separate the classes of {response} almost perfectly, so only the penalties keep the "
            "effects finite. Check that no covariate gives the response away."
        )
    is_rare_event = family.discrete and worst < WILD_COUNT
    if totals.rows >= WILD_AMONG and squared > WILD_SHARE * totals.score_squared and not is_rare_event:
        found.append(
            f"One outlier, with {response} = {worst:g}, outweighs all other rows together. If it is an "
            "error, fit again without it, or roll back to a checkpoint before it."
        )
    moved = (tables.counts.contract(fit.estimate.curves).total - totals.eta) / totals.rows
    if family.link.unitless and abs(moved) > FAR_MOVE:
        found.append(
            "The estimate has moved far from where the earlier rows were summarised, so they count too "
            f"little. The stream may be sorted by {response}: shuffle it, or use a batch fit. If it drifts, "
            "set a half-life."
        )
    if not fit.converged:
        found.append(
            f"The last block did not settle in {MOST_PASSES} passes. Look for outliers, or try another link."
        )
    for term, sums in zip(tables.layout, tables.sums(spec), strict=True):
        found += term.doubts(sums, totals.rows, _is_separated(spec, totals))
    return found
