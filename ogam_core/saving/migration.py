"""A learner from a store of format 1 or 2, brought up to date."""

from dataclasses import replace

from ogam_core.data.columns import Labels
from ogam_core.data.levels import level_name
from ogam_core.learning.learner import Learner
from ogam_core.learning.retyping import learned_ranges, with_schema
from ogam_core.model.surveying import with_learned_ranges
from ogam_core.numerics.threads import one_thread
from ogam_core.solver.backfitting import solve
from ogam_core.solver.equations import Equations
from ogam_core.terms.cells import Coverage, TermUsage


def with_inferred_units(learner: Learner) -> Learner:
    """The learner of a store that had no schema, with the units that its learned ranges show."""
    return with_schema(learner, with_learned_ranges(learner.spec, learned_ranges(learner)).schema)


def from_format_1(learner: Learner) -> Learner:
    """Its levels get today's spellings, and the totals that it lacks are those of equal weights."""
    if rows := learner.buffer:
        columns = (
            Labels(each.codes, tuple(map(level_name, each.names))) if isinstance(each, Labels) else each
            for each in rows.covariates
        )
        return replace(learner, buffer=replace(rows, covariates=tuple(columns)))
    if not (fit := learner.fit):
        return learner
    tables, totals = fit.tables, fit.tables.totals
    events = totals.rows * min(abs(totals.response) / totals.weight, 1.0)
    totals = replace(totals, lightness=totals.rows**2 / totals.weight, events=events)
    layout = tuple(term.respelled(level_name) for term in tables.layout)
    fit = replace(fit, tables=replace(tables, layout=layout, totals=totals))

    # Two spellings of one value were two levels, and become one.
    distinct = tuple(
        term.covering([TermUsage(term, Coverage(), tables.counts[j])]) if term != tables.layout[j] else term
        for j, term in enumerate(layout)
    )
    if distinct != layout:
        fit = replace(fit.relaid(distinct), chains=None)
        with one_thread():
            fit = replace(fit, estimate=solve(Equations(learner.spec, fit.tables, fit.estimate.bandwidths)))
    return replace(learner, fit=fit)
