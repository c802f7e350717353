"""The batch estimator: every row, at the final bandwidth, iterated to convergence. It ends the warm-up."""

from dataclasses import replace
from functools import partial

import numpy as np

from ogam_core.bandwidth.methods import METHODS
from ogam_core.bandwidth.schedule import BandwidthChoice, needs_choosing
from ogam_core.data.rows import Rows
from ogam_core.learning.fit import Fit
from ogam_core.model.spec import Spec
from ogam_core.solver.backfitting import Estimate, solve
from ogam_core.solver.equations import Equations
from ogam_core.solver.settling import MATERIAL_MOVE, settle, step_towards
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.tables.tabulation import Plan, response_totals, tabulate
from ogam_core.tables.totals import fewest_rows
from ogam_core.terms import KINDS

# The estimate returned is one Newton step beyond the last move, so its error is far below this.
CONVERGED = 1e-4
# The early passes need only be roughly right, so they are made on about this many rows.
STARTING_ROWS = 100_000


def fit_batch(spec: Spec, rows: Rows) -> Fit:
    """Fit rows that all have positive weights."""
    plain = len(rows) < fewest_rows(spec)
    layout = tuple(
        KINDS[term.kind].learn(term, spec.missing == "level", column, plain)
        for term, column in zip(spec.parsed.terms, rows.covariates, strict=True)
    )
    totals = response_totals(rows, spec)
    null = totals.null(spec)
    plan = Plan(spec, layout, Curves(null, tuple(np.zeros(term.size) for term in layout)), null)
    choice = BandwidthChoice(np.full(len(layout), spec.variance_pilot), 0)
    start = None

    def solve_at(choice: BandwidthChoice, tables: Tables) -> tuple[Estimate, None]:
        nonlocal start
        estimate = solve(Equations(spec, tables, choice.bandwidths(spec, tables)), start, second_order=False)
        start = estimate.coefficients
        return estimate, None

    sample = rows
    if len(rows) >= 2 * STARTING_ROWS:
        sample = rows[np.random.default_rng(0).random(len(rows)) < STARTING_ROWS / len(rows)]
    first, _ = solve_at(choice, tabulate(sample, replace(plan, starting_mean=totals.null_mean(spec))))
    tables = step_towards(plan, tabulate(sample, plan), first.curves, partial(tabulate, sample))
    settled = settle(plan, tables, partial(tabulate, sample), partial(solve_at, choice))
    tables = (
        settled.tables if sample is rows else tabulate(rows, replace(plan, curves=settled.estimate.curves))
    )

    # The bandwidths and the residuals depend on each other, but so weakly that two rounds settle them.
    for tolerance in (MATERIAL_MOVE, CONVERGED):
        if needs_choosing(spec, tables):
            choice = BandwidthChoice.of(
                METHODS[spec.method].choose(spec, tables, choice.bandwidths(spec, tables)), tables
            )
        settled = settle(plan, tables, partial(tabulate, rows), partial(solve_at, choice), tolerance)
        tables = settled.tables
    return Fit(replace(tables, residuals=None), settled.estimate, choice, tables.rows, settled.converged)
