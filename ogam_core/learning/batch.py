"""The batch estimator: every row, at the final bandwidth, iterated to convergence. It ends the warm-up."""

from dataclasses import replace
from functools import partial

import numpy as np

from ogam_core.bandwidth.choosing import choose, refined
from ogam_core.bandwidth.schedule import BandwidthChoice, needs_choosing
from ogam_core.data.rows import Rows
from ogam_core.learning.fit import Fit
from ogam_core.learning.outcome_tests import after_batch
from ogam_core.learning.search import Finding, SearchState, additions, removals
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.backfitting import Estimate, solve
from ogam_core.solver.settling import MATERIAL_MOVE, settle, step_towards
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.tables.relayout import Relayout
from ogam_core.tables.tabulation import Plan, response_totals, stakes_of, tabulate
from ogam_core.tables.totals import fewest_rows
from ogam_core.terms import KINDS, Layout
from ogam_core.terms.interaction import InteractionTerm

# The estimate returned is one Newton step beyond the last move, so its error is far below this.
CONVERGED = 1e-4
# The early passes need only be roughly right, so they are made on about this many rows.
STARTING_ROWS = 100_000
# Smoothness and the residuals depend on each other. Two rounds usually settle them, and fine detail takes
# more.
MOST_ROUNDS = 8


def fit_batch(spec: Spec, rows: Rows) -> Fit:
    """Fit rows that all have positive weights."""
    sample = rows
    if len(rows) >= 2 * STARTING_ROWS:
        sample = rows[np.random.default_rng(0).random(len(rows)) < STARTING_ROWS / len(rows)]
    batch = _Batch(spec, rows, sample)
    if (
        spec.has_interactions
    ):  # the main effects come first, so that the interactions take only what they leave
        batch.tune()
        layout = batch.tables.layout
        batch.lay_out((*layout, *(InteractionTerm.of(layout, pair) for pair in spec.parsed.pairs)))
        batch.search()
    if sample is not rows:
        batch.take(rows)
        batch.search()
    converged = batch.tune(CONVERGED)
    tables, choice = replace(batch.tables, residuals=None), batch.choice
    # The rows of a sample were not all that the model had learned.
    findings = tuple(replace(each, rows=tables.rows) for each in batch.findings)
    fit = Fit(
        tables,
        batch.estimate,
        choice,
        tables.rows,
        converged,
        search=SearchState(findings, None, tables.rows),
    )
    return replace(fit, outcomes=after_batch(spec, fit, rows))


class _Batch:
    """A fit in the making."""

    def __init__(self, spec: Spec, rows: Rows, sample: Rows) -> None:
        self.spec, self.rows, totals = spec, sample, response_totals(rows, spec)
        stakes, size = stakes_of(rows, spec), totals.size(spec)
        mass = (
            stakes.mass * (size / stakes.mass.sum()) if stakes.is_count and stakes.mass is not None else None
        )
        layout = tuple(
            KINDS[term.kind].learn(term, spec.missing == "level", column, size < fewest_rows(spec), mass)
            for term, column in zip(spec.parsed.terms, rows.covariates, strict=True)
        )
        null = totals.null(spec)
        self.plan = Plan(spec, layout, Curves(null, tuple(np.zeros(term.size) for term in layout)), null)
        self.choice = BandwidthChoice(np.full(len(layout), spec.variance_pilot), 0)
        self.findings: list[Finding] = []
        self._start: Floats | None = None
        first, _ = self._solve(tabulate(sample, replace(self.plan, starting_mean=totals.null_mean(spec))))
        self.tables = step_towards(
            self.plan, tabulate(sample, self.plan), first.curves, partial(tabulate, sample)
        )
        self._settle(MATERIAL_MOVE)

    def _solve(self, tables: Tables) -> tuple[Estimate, None]:
        estimate = solve(self.choice.equations(self.spec, tables), self._start, second_order=False)
        self._start = estimate.coefficients
        return estimate, None

    def _settle(self, tolerance: float) -> bool:
        settled = settle(self.plan, self.tables, partial(tabulate, self.rows), self._solve, tolerance)
        self.tables, self.estimate = settled.tables, settled.estimate
        return settled.converged

    def take(self, rows: Rows) -> None:
        """Tabulate these rows at the estimate."""
        self.rows, self.plan = rows, replace(self.plan, shape=self.tables.totals.shape(self.spec))
        self.tables = tabulate(rows, replace(self.plan, curves=self.estimate.curves))

    def lay_out(self, layout: Layout) -> None:
        if layout != self.tables.layout:
            change = Relayout(self.tables, layout, self.estimate.curves)
            self.estimate = replace(self.estimate, curves=change.curves(self.estimate.curves))
            self.choice, self.plan, self._start = (
                self.choice.rearranged(change.sources),
                replace(self.plan, layout=layout),
                None,
            )
            self.take(self.rows)

    def tune(self, tolerance: float = MATERIAL_MOVE) -> bool:
        """Choose the smoothness and fit, until that no longer moves the estimate.

        Returns whether the fit settled.
        """
        for turn in range(MOST_ROUNDS):
            before = self.tables
            if self.spec.distribution.is_estimated and not _is_near(
                self.plan.shape, before.totals.shape(self.spec)
            ):
                self.take(self.rows)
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
            self.take(self.rows)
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
