"""What the tables allow without the rows: joining shards, and smoothing again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ogam_core.bandwidth.choosing import choose
from ogam_core.bandwidth.schedule import needs_choosing
from ogam_core.data.schema import Schema
from ogam_core.diagnostics.alarms import DevianceWatch
from ogam_core.diagnostics.outcomes import Outcomes
from ogam_core.errors import InputError
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.outcome_tests import changed_outcomes
from ogam_core.fitting.search import SearchState
from ogam_core.learning.learner import Learner
from ogam_core.learning.retyping import with_schema
from ogam_core.model.formula import parse
from ogam_core.numerics.threads import one_thread
from ogam_core.screening.shifts import Streak
from ogam_core.solver.backfitting import solve
from ogam_core.solver.equations import Equations
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.relayout import Relayout
from ogam_core.terms import kernel_smoothers
from ogam_core.terms.interaction import interactions, with_mains

_MUST_AGREE = (
    "formula",
    "family",
    "link",
    "power",
    "shape",
    "missing",
    "method",
    "half_life",
    "second_order",
    "factors",
    "timezone",
)


def merge(learners: Sequence[Learner]) -> Learner:
    """One learner for the rows of all these, which must be models of one kind fitted on different rows."""
    if any(each.spec.time for each in learners):
        raise InputError(
            "Models with time cannot be merged, because each has followed the level of its own rows. Give "
            "all the rows to one model, with series naming the shard; or fit the shards without time."
        )
    learners = [each.caught_up() for each in learners]
    if len({each.spec.formula for each in learners}) == 1:
        schema = Schema.merged([each.spec.schema for each in learners])
        learners = [with_schema(each, schema.updated(dict(each.spec.schema.entries))) for each in learners]
        learners[0] = replace(learners[0], spec=replace(learners[0].spec, schema=schema))
    spec = learners[0].spec
    for other in learners[1:]:
        for name in _MUST_AGREE:
            if getattr(other.spec, name) != getattr(spec, name):
                raise InputError(
                    f"Models can be merged only if their {name} is the same, and these have "
                    f"{getattr(spec, name)!r} and {getattr(other.spec, name)!r}."
                )
        if bool(other.spec.most_found) != bool(spec.most_found):
            raise InputError("Models can be merged only if both seek interactions, or neither does.")
    fits = sorted((each.fit for each in learners if each.fit), key=lambda fit: -fit.tables.rows)
    merged = Learner(spec)
    if fits:
        with one_thread():
            merged = Learner(spec, sum(fit.tables.rows for fit in fits), fit=_merge_fits(merged, fits))
    for each in learners:
        if each.buffer:
            merged = merged.take(each.buffer)
    largest, *others = sorted(learners, key=lambda each: -each.rows)
    limits = sum((each.plausibility for each in others), largest.plausibility)
    # A shard's alarms are about the order of its own rows, so the merged model watches afresh.
    return replace(
        merged.caught_up(),
        rows=sum(each.rows for each in learners),
        blocks=sum(each.blocks for each in learners),
        plausibility=replace(limits, streak=Streak(), shift=None),
        covariates=None,
        deviance=DevianceWatch(),
    )


def _merge_fits(learner: Learner, fits: Sequence[Fit]) -> Fit:
    """One fit of all the shards' tables, on cells that suit them all.

    It has every shard's interactions. A shard's rows go to the spare cell of any that it lacks.
    """
    spec, first = learner.spec, fits[0].tables.layout
    mains = [
        term.covering([fit.tables.usage(j) for fit in fits])
        for j, term in enumerate(first)
        if not term.parents
    ]
    every = {term.parents: term for fit in fits for term in interactions(fit.tables.layout).values()}
    layout = with_mains(tuple(every.values()), mains)
    total, choice = (largest := fits[0].relaid(layout)).tables, largest.choice
    for fit in fits[1:]:
        total = Relayout(fit.tables, layout, fit.estimate.curves).tables() + total
    if needs_choosing(spec, total):
        choice = choose(spec, total, choice)
    findings = {
        each.parents: each for fit in reversed(fits) for each in fit.search.findings if not each.is_dropped
    }
    search = SearchState(
        tuple(each for parents, each in findings.items() if parents in every), None, total.rows
    )
    converged = all(fit.converged for fit in fits)
    merged = Fit(total, solve(choice.equations(spec, total)), choice, total.rows, converged, search=search)
    return replace(merged, outcomes=Outcomes.total([changed_outcomes(spec, fit, merged) for fit in fits]))


def resmooth(learner: Learner, bandwidths: Mapping[str, float]) -> Learner:
    """The same rows, with the bandwidths of some terms fixed at new values."""
    learner = learner.caught_up()
    formula = parse(learner.spec.formula)  # as typed, with its bare columns bare
    terms = list(formula.terms)
    for name, bandwidth in bandwidths.items():
        j = formula.index(name)
        terms[j] = terms[j].with_bandwidth(bandwidth)
    spec = replace(learner.spec, formula=str(replace(formula, terms=tuple(terms))))
    if (fit := learner.fit) is None:
        return replace(learner, spec=spec)
    mains = [replace(term, spec=new) for term, new in zip(fit.tables.layout, spec.terms, strict=False)]
    layout = with_mains(fit.tables.layout, mains)
    tables: Tables = replace(fit.tables, layout=layout)
    wanted = fit.estimate.bandwidths.copy()
    for j, kernel in kernel_smoothers(layout).items():
        wanted[j] = kernel.fixed or wanted[j]
    with one_thread():
        estimate = solve(Equations(spec, tables, wanted, penalties=fit.estimate.penalties))
        new = replace(fit, tables=tables, estimate=estimate, chains=None)
        outcomes = changed_outcomes(spec, replace(fit, tables=tables), new)
    return replace(learner, spec=spec, fit=replace(new, outcomes=outcomes))
