"""A learner's figures as JSON, with a sentence for anything that its user should know."""

from dataclasses import asdict, replace
from typing import Any

from ogam_core.bandwidth import methods
from ogam_core.bandwidth.methods import chain_bytes
from ogam_core.diagnostics.alarms import has_given_way, watched
from ogam_core.diagnostics.outcomes import Outcomes, Sum
from ogam_core.fitting.dispersion import dispersion, score_noise
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.outcome_tests import ENOUGH_SEEN, NO_RANGES
from ogam_core.fitting.search import Finding
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec
from ogam_core.numerics.threads import one_thread
from ogam_core.results.calibration import outcome_status
from ogam_core.results.movement import time_notes, time_status
from ogam_core.results.notes import advice, pair_name, warnings
from ogam_core.tables import second_order
from ogam_core.terms import kernel_smoothers
from ogam_core.terms.kernel_smoother import NEAR_FINEST
from ogam_core.terms.level import LevelTerm


def bandwidths(fit: Fit) -> dict[str, float]:
    """Each smooth term's bandwidth, by name, as a fraction of its axis."""
    layout = fit.tables.layout
    return {layout[j].spec.name: float(fit.estimate.bandwidths[j]) for j in kernel_smoothers(layout)}


def recent_deviances(learner: Learner) -> dict[str, float | None]:
    """The mean deviance of recent rows before they were learned, for the model and for a constant.

    It fits nothing, so a warm-up has neither, unless its effects move.
    """
    record = learner.moving.closed.record.usable if learner.moving else None
    if record:
        weight, own, null = record.sums[[Sum.WEIGHT, Sum.DEVIANCE, Sum.NULL_DEVIANCE]].sum(axis=1).tolist()
    elif learner.fit and learner.fit.recent and not learner.moving:
        totals = learner.fit.recent.totals
        weight, own, null = totals.weight, totals.deviance, totals.null_deviance
    else:
        return {"deviance": None, "null_deviance": None}
    return {"deviance": own / weight, "null_deviance": null / weight}


def status(learner: Learner) -> dict[str, Any]:
    """The figures for all the rows that the learner has accepted, those that wait included."""
    with one_thread():
        return _status(learner.caught_up())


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
        **recent_deviances(learner),
        "drift": {},
        "notes": [],
        "alarms": _alarms(learner),
        "interactions": [],
        "standard_deviations": {},
        "shape": spec.shape,
        "time": None,
        **outcome_status(spec, None if learner.is_empty else _as_it_predicts(learner)),
    }
    if learner.is_empty:
        return figures
    fit = learner.fitted
    figures |= {
        "bandwidths": bandwidths(fit),
        "dispersion": dispersion(spec, fit),
        "notes": warnings(spec, fit) + advice(spec, fit),
        "interactions": [_finding(fit, each) for each in fit.search.findings],
        "standard_deviations": _standard_deviations(spec, fit),
        "shape": spec.shape or fit.tables.totals.shape(spec),
    }
    if spec.time:
        figures["time"] = time_status(learner.scorer)
        figures["notes"] += time_notes(learner.scorer, learner.rows)
    if fit.tables.totals.rows >= ENOUGH_SEEN and not figures["ranges"]:
        figures["notes"].append(NO_RANGES)
    is_checked = spec.bandwidth_rule == "auto" and not spec.bandwidth  # or the nodes stay as they are
    for j, kernel in kernel_smoothers(fit.tables.layout).items():
        name = fit.tables.layout[j].spec.name
        figures["clamped"][name] = round(fit.tables.coverage[j].outside.total)
        if figures["bandwidths"][name] <= NEAR_FINEST * kernel.finest or (
            not is_checked and figures["bandwidths"][name] <= kernel.limits[0]
        ):
            figures["bandwidths_on_floor"].append(name)
    if fit.recent:
        tests = fit.recent.drift(fit.tables, fit.estimate.curves)
        if learner.moving:  # an effect that changes is followed, so it calls for no alarm
            tests = [replace(test, alarm=False) for test in tests]
        figures["drift"] = {
            term.spec.name: asdict(test)
            for term, test in zip(fit.tables.layout, tests, strict=True)
            if term.kind != LevelTerm.kind
        }
        if figures["second_order"] and not fit.estimate.second_order:
            figures["second_order"] = False
            figures["notes"].append(
                "The second-order term was unstable, so the latest estimate is first order."
            )
    if chain_bytes(spec, fit.tables.layout) > methods.MOST_CHAIN_BYTES:
        figures["notes"].append(
            f"Chains of candidates would take over {methods.MOST_CHAIN_BYTES // 10**6} MB for this model, "
            "so its tables are smoothed at the current bandwidth instead. No accuracy is lost."
        )
    if spec.second_order and not (
        spec.distribution.linear or spec.has_learned_terms or second_order.fits(spec)
    ):
        figures["notes"].append(
            f"With over {second_order.MOST_SMOOTH_TERMS} smooth terms, or {second_order.MOST_TERMS} terms, "
            "the statistics are first order. That matters only on a stream that is sorted or drifts."
        )
    return figures


def _forecast_record(learner: Learner) -> Outcomes | None:
    """How the forecasts of the next step have fared, if effects move and enough rows have been tested."""
    record = learner.moving.latest(learner.long_run).record.outcomes if learner.moving else None
    return record if record and record.seen >= ENOUGH_SEEN else None


def _as_it_predicts(learner: Learner) -> Fit:
    """The fit, with the record of the model's forecasts in place of the long-run model's own."""
    record = _forecast_record(learner)
    return replace(learner.fitted, outcomes=record) if record else learner.fitted


def _alarms(learner: Learner) -> list[dict[str, Any]]:
    formula, found = learner.spec.parsed, []
    for at, since, before, now in learner.covariates.changes() if learner.covariates else ():
        variable = formula.terms[watched(learner.spec)[at]].variable
        what = f"The values of {variable.name} have changed since about row {since:,}: their mean went"
        found.append(
            ("units", variable.column, since, f"{what} from {before:.4g} to {now:.4g}. Check its units.")
        )
    shift = learner.plausibility.shift
    if shift and not has_given_way(learner.spec, shift.since, learner.rows, learner.half_life_rows):
        found.append(("units", formula.response.column, shift.since, shift.message(formula.response.name)))
    if (watch := learner.deviance_watch).raised:
        name, since, (before, now) = formula.response.column, watch.since, watch.means()
        what = f"{name} has been predicted worse since about row {since:,}: the deviance went"
        found.append(("deviance", name, since, f"{what} from {before:.4g} to {now:.4g} a row."))
    return [dict(zip(("kind", "column", "since_rows", "message"), each, strict=True)) for each in found]


def _finding(fit: Fit, finding: Finding) -> dict[str, Any]:
    name, when = pair_name(fit.tables.layout, finding.parents), f"after {finding.rows:,} rows"
    gain = f"{finding.gain:,.0f}: about {finding.share:.1%} of the deviance"
    message = f"Added the interaction {name} {when}, for a gain of {gain}."
    if finding.is_dropped:
        message = f"Dropped the interaction {name} {when}, because it no longer helps."
    return {
        "name": name,
        "rows": finding.rows,
        "gain": finding.gain,
        "dropped": finding.is_dropped,
        "message": message,
    }


def _standard_deviations(spec: Spec, fit: Fit) -> dict[str, float]:
    if not spec.has_learned_terms:
        return {}
    parts, noise = (
        zip(fit.tables.layout, fit.tables.sums(spec), fit.estimate.tunings(), strict=True),
        score_noise(spec, fit),
    )
    found = {term.spec.name: term.smoother.prior_variance(sums, tuning) for term, sums, tuning in parts}
    return {name: (noise * variance) ** 0.5 for name, variance in found.items() if variance is not None}
