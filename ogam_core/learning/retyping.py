"""A learner whose schema has grown, because a column that was empty at first now has values."""

from dataclasses import replace

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.rows import Rows
from ogam_core.data.schema import ColumnType, Schema
from ogam_core.diagnostics.alarms import watched
from ogam_core.fitting.fit import Fit
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec
from ogam_core.numerics.threads import one_thread
from ogam_core.solver.backfitting import solve
from ogam_core.terms.factor import MISSING, FactorTerm
from ogam_core.terms.interaction import with_mains


def with_schema(learner: Learner, schema: Schema) -> Learner:
    """The same rows under this schema. A bare column that was read as an empty line may become a factor."""
    old = learner.spec
    if schema == old.schema:
        return learner
    learner = learner.caught_up()
    # A model that was made without a schema may have learned numbers from a column that has no entry.
    learned = learned_ranges(learner)
    worded = [name for name in schema.holding("level") if name in learned and name not in old.schema]
    spec = replace(old, schema=schema.updated(dict.fromkeys(worded, ColumnType("number"))))
    places = [j for j, term in enumerate(spec.parsed.terms) if term.kind != old.parsed.terms[j].kind]
    return replace(
        learner,
        spec=spec,
        buffer=_with_empty_labels(learner.buffer, places),
        kept=_with_empty_labels(learner.kept, places),
        fit=_with_factors(spec, learner.fit, places) if learner.fit and places else learner.fit,
        covariates=learner.covariates if watched(spec) == watched(old) else None,
        preview=None,
    )


def learned_ranges(learner: Learner) -> dict[str, tuple[float, float]]:
    """The lowest and the highest number learned from each column that a term reads as it stands."""
    ranges = {}
    for j, term in enumerate(learner.spec.parsed.terms):
        low, high = np.inf, -np.inf
        if learner.fit:
            low, high = learner.fit.tables.coverage[j].low, learner.fit.tables.coverage[j].high
        elif learner.buffer and isinstance(values := learner.buffer.covariates[j], np.ndarray):
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if term.variable.is_plain and low <= high:
            ranges[term.name] = float(low), float(high)
    return ranges


def _with_empty_labels(rows: Rows | None, places: list[int]) -> Rows | None:
    if rows is None or not places:
        return rows
    empty = Labels(np.full(len(rows), -1, np.int32), ())
    return replace(rows, covariates=tuple(empty if j in places else x for j, x in enumerate(rows.covariates)))


def _with_factors(spec: Spec, fit: Fit, places: list[int]) -> Fit:
    """The fit with a factor in each of these places, and all its rows in the level for a missing value."""
    mains = list(fit.tables.layout[: len(spec.terms)])
    for j in places:
        term = spec.parsed.terms[j]
        mains[j] = FactorTerm(term, True, (MISSING,), spec.schema[term.name].is_text)
    fit = fit.relaid(with_mains(fit.tables.layout, mains))
    with one_thread():
        return replace(fit, estimate=solve(fit.choice.equations(spec, fit.tables)))
