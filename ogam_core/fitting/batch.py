"""The batch estimator: every row, at the final bandwidth, iterated to convergence. It ends the warm-up."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ogam_core.bandwidth.choosing import choose, refined
from ogam_core.bandwidth.schedule import BandwidthChoice, needs_choosing
from ogam_core.data.rows import Rows
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.outcome_tests import batch_outcomes
from ogam_core.fitting.search import Finding, SearchState, additions, removals
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.backfitting import Estimate, solve
from ogam_core.solver.settling import MATERIAL_MOVE, settle, step_towards
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.tables.outcome_samples import MOST_SAMPLED, RowSample
from ogam_core.tables.relayout import Relayout
from ogam_core.tables.tabulation import Plan, response_totals, stakes_of, tabulate
from ogam_core.tables.totals import Totals, fewest_rows
from ogam_core.terms import KINDS, Layout
from ogam_core.terms.base import Term
from ogam_core.terms.cells import TermUsage
from ogam_core.terms.interaction import InteractionTerm

# The estimate returned is one Newton step beyond the last move, so its error is far below this.
CONVERGED = 1e-4
# The early passes need only be roughly right, so they are made on about this many rows.
STARTING_ROWS = 100_000
# Smoothness and the residuals depend on each other. Two rounds usually settle them, and fine detail takes
# more.
MOST_ROUNDS = 8

# Gives the tables of all the rows.
Reader: TypeAlias = Callable[[Plan], Tables]


def fit_batch(spec: Spec, rows: Rows) -> Fit:
    """Fit rows that all have positive weights."""
    sample = rows
    if len(rows) >= 2 * STARTING_ROWS:
        sample = rows[np.random.default_rng(0).random(len(rows)) < STARTING_ROWS / len(rows)]
    totals = response_totals(rows, spec)
    batch = _Batch(spec, _learned_layout(spec, rows, totals), totals, partial(tabulate, sample))
    batch.fit_terms()
    if sample is not rows:
        batch.take(partial(tabulate, rows))
        batch.search()
    fit = batch.finished(CONVERGED)
    return replace(fit, outcomes=batch_outcomes(spec, fit, RowSample.of(rows, 1.0)))


def fit_again(spec: Spec, old: Fit, read: Reader) -> Fit:
    """The batch fit to the rows of `old`, which are not at hand but can be read any number of times.

    Only its levels and the spread of its covariates are used. All else may be an effect of the rows' order.
    """
    tables, share = old.tables, MOST_SAMPLED / old.tables.rows
    mains = tuple(_relearned(tables.usage(j)) for j, term in enumerate(tables.layout) if not term.parents)
    batch = _Batch(spec, mains, tables.totals, lambda plan: read(replace(plan, sampled=share)))
    batch.fit_terms()
    fit = batch.finished(MATERIAL_MOVE)
    assert batch.tables.residuals
    return replace(fit, outcomes=batch_outcomes(spec, fit, batch.tables.residuals.sample))


def _relearned(usage: TermUsage) -> Term:
    """The term with an axis that fits its rows closely, without the room to grow that a stream leaves."""
    term: Term = usage.term
    if not (term.has_moving_cells and np.isfinite(low := usage.coverage.low)):
        return term
    return term.learn(term.spec, term.has_missing, np.array([low]), True, None).covering([usage])


def _learned_layout(spec: Spec, rows: Rows, totals: Totals) -> Layout:
    """The main terms, with axes and levels that suit these rows."""
    stakes, size = stakes_of(rows, spec), totals.size(spec)
    mass = stakes.mass * (size / stakes.mass.sum()) if stakes.is_count and stakes.mass is not None else None
    return tuple(
        KINDS[term.kind].learn(term, spec.missing == "level", column, size < fewest_rows(spec), mass)
        for term, column in zip(spec.terms, rows.covariates, strict=True)
    )


class _Batch:
    """A batch fit that is being made. Call `fit_terms` first, and `finished` last."""

    tables: Tables  # of the rows, at the last estimate or near it
    estimate: Estimate

    def __init__(self, spec: Spec, layout: Layout, totals: Totals, read: Reader) -> None:
        self.spec, self.read, null = spec, read, totals.null(spec)
        self.plan = Plan(spec, layout, Curves(null, tuple(np.zeros(term.size) for term in layout)), null)
        self.choice = BandwidthChoice(np.full(len(layout), spec.variance_pilot), 0)
        self.findings: list[Finding] = []
        self._start: Floats | None = None
        self._null_mean = totals.null_mean(spec)

    def fit_terms(self) -> None:
        """Fit the main terms, starting from each row's own response, and then any interactions."""
        spec, read = self.spec, self.read
        first = self._solve(read(replace(self.plan, starting_mean=self._null_mean)))
        self.tables = step_towards(self.plan, read(self.plan), first.curves, read)
        self._settle(MATERIAL_MOVE)
        # The main effects come first, so that the interactions take only what they leave.
        if spec.has_interactions:
            self.tune()
            layout = self.tables.layout
            self.lay_out((*layout, *(InteractionTerm.of(layout, pair) for pair in spec.parsed.pairs)))
            self.search()

    def finished(self, tolerance: float) -> Fit:
        """The fit, once the smoothness is chosen and the estimate moves by less than `tolerance`."""
        converged = self.tune(tolerance)
        tables = replace(self.tables, residuals=None)
        # The rows of a sample were not all that the model had learned.
        search = SearchState(
            tuple(replace(each, rows=tables.rows) for each in self.findings), None, tables.rows
        )
        return Fit(tables, self.estimate, self.choice, tables.rows, converged, search=search)

    def _solve(self, tables: Tables) -> Estimate:
        estimate = solve(self.choice.equations(self.spec, tables), self._start, second_order=False)
        self._start = estimate.coefficients
        return estimate

    def _settle(self, tolerance: float) -> bool:
        """Solve and tabulate in turn until the estimate stops moving. Returns whether it did."""
        settled = settle(self.plan, self.tables, self.read, self._solve, tolerance)
        self.tables, self.estimate = settled.tables, settled.estimate
        return settled.converged

    def take(self, read: Reader) -> None:
        """Tabulate these rows at the estimate."""
        self.read, self.plan = read, replace(self.plan, shape=self.tables.totals.shape(self.spec))
        self.tables = read(replace(self.plan, curves=self.estimate.curves))

    def lay_out(self, layout: Layout) -> None:
        """Move to these cells and interactions, and tabulate the rows on them."""
        if layout != self.tables.layout:
            change = Relayout(self.tables, layout, self.estimate.curves)
            self.estimate = replace(self.estimate, curves=change.curves(self.estimate.curves))
            self.choice, self.plan, self._start = (
                self.choice.rearranged(change.sources),
                replace(self.plan, layout=layout),
                None,
            )
            self.take(self.read)

    def tune(self, tolerance: float = MATERIAL_MOVE) -> bool:
        """Choose the smoothness and fit, until that no longer moves the estimate.

        Returns whether the fit settled.
        """
        for turn in range(MOST_ROUNDS):
            before = self.tables
            if self.spec.distribution.is_estimated and not _is_near(
                self.plan.shape, before.totals.shape(self.spec)
            ):
                self.take(self.read)
            if needs_choosing(self.spec, self.tables):
                self.choice = choose(self.spec, self.tables, self.choice, self._start)
                self.lay_out(refined(self.tables.layout, self.choice.bandwidths(self.spec, self.tables)))
            converged = self._settle(MATERIAL_MOVE)
            if turn and self.tables is before:
                break
        return converged if tolerance == MATERIAL_MOVE else self._settle(tolerance)

    def search(self) -> None:
        """Add interactions a few at a time, and at the end drop any that the later ones have made idle."""
        while self.spec.most_found:
            self.tune()
            self.take(self.read)
            layout, findings = additions(self.spec, self.tables)
            if not findings:
                layout, dropped = removals(self.spec, self.tables, self.estimate.curves)
                self.findings = [
                    each for each in self.findings if each.parents not in [gone.parents for gone in dropped]
                ]
                self.lay_out(layout)
                return
            self.findings += findings
            self.lay_out(layout)


def _is_near(used: float | None, found: float | None) -> bool:
    """Whether two shapes give about the same variance."""
    return bool(used and found and abs(1 / used - 1 / found) <= 0.02 / min(used, found) + 1e-5)
