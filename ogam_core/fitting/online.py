"""One step of the online estimator: from a fit and a block to the next fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ogam_core.bandwidth.candidates import Chains
from ogam_core.bandwidth.choosing import choose, refined
from ogam_core.bandwidth.methods import EarlierRows, prepare
from ogam_core.bandwidth.schedule import BandwidthChoice, needs_choosing
from ogam_core.diagnostics.drift import RecentSums
from ogam_core.fitting.blocks import Block
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.outcome_tests import block_outcomes
from ogam_core.fitting.search import Finding, additions, removals
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.backfitting import Estimate, solve
from ogam_core.solver.equations import Equations
from ogam_core.solver.settling import Settled, settle
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.tabulation import Plan
from ogam_core.terms import Layout
from ogam_core.terms.cells import TermUsage
from ogam_core.terms.interaction import with_mains

# A covariate is growing when over this share of a block, or of all rows since the last review, is beyond one
# end of its axis. A few stray rows do not count, however small the block.
GROWING_SHARE = 0.01
FEWEST_STRAYS = 5
# A block has moved the estimate far if fitting it cut its deviance to below this share.
STILL_DEVIANCE, MOST_CHOICES = 0.9, 4
# Newton's method comes down an exponential by only 1 a pass. So it starts afresh on a block that the estimate
# fits this many times worse than an intercept does, as when a linear term meets a wild value.
FAR_OUT = 1000
# After a block of more than this many times all earlier rows, the bandwidth has fallen past most candidates.
# So the tables are smoothed at the new one, and the chains are made from them when a smaller block comes.
LARGEST_CHAINED = 2
# A block is fitted again when it leads to finer cells or other interactions, up to this many times.
MOST_REVISIONS = 12


def update(spec: Spec, fit: Fit, block: Block, tables: Tables) -> Fit:
    """Add a block, given its first tables: those made at an estimate that had not yet seen it."""
    tested = tables.totals
    if not tested.rows:
        return replace(fit, tables=replace(fit.tables, rows=fit.tables.rows + tables.rows))
    old, first = fit, tables
    if fit.tables.layout != tables.layout:  # they have brought new levels
        fit = fit.relaid(tables.layout)
    fit, moved = _revise_layout(fit, tables)
    if fit.tables.layout != tables.layout:
        tables = block.tabulate(fit.plan(spec))
    if _is_far_out(spec, fit.tables, tables):
        tables = _restart(spec, fit, block)
    else:
        fit = replace(fit, recent=RecentSums.updated(fit.recent, spec, fit.tables, tables, tested))

    for revisions in range(MOST_REVISIONS + 1):
        new, finish = _with_block(spec, fit, block, tables, must_choose=moved or revisions > 0)
        new, layout = (
            _revise_terms(spec, new, is_due=revisions > 0)
            if revisions < MOST_REVISIONS
            else (new, new.tables.layout)
        )
        if layout == new.tables.layout:
            break
        search = replace(fit.search, findings=new.search.findings)
        fit = replace(fit, estimate=new.estimate, choice=new.choice, search=search).relaid(layout)
        tables = block.tabulate(fit.plan(spec))
    return replace(new, chains=finish(), outcomes=block_outcomes(spec, old, new, first))


def _with_block(
    spec: Spec, fit: Fit, block: Block, tables: Tables, must_choose: bool
) -> tuple[Fit, Callable[[], Chains | None]]:
    """The fit with the block in it, and a function that finishes its chains."""
    decay = 0.5 ** (tables.totals.rows / spec.half_life) if spec.half_life else 1.0
    history = EarlierRows(spec, fit.tables * decay if decay < 1 else fit.tables, fit.chains, decay)
    total, choice, start = history.tables + tables, fit.choice, fit.estimate.coefficients
    choosing = needs_choosing(spec, total) and (must_choose or choice.is_due(total))
    # If the block moved the estimate far, the choice rested on poor residuals, and is made once more.
    for _ in range(MOST_CHOICES):
        if choosing:
            choice = choose(spec, total, choice, start)
        chains = None
        if tables.totals.rows <= LARGEST_CHAINED * fit.tables.rows:
            chains = prepare(
                spec, fit.tables, history.chains, fit.estimate.bandwidths, choice.bandwidths(spec, total)
            )
        history = replace(history, chains=chains)
        settled = _settle(fit.plan(spec), start, history, block, tables, total, choice)
        (total, finish), start = settled.extra, settled.estimate.coefficients
        if not choosing or settled.tables.totals.deviance > STILL_DEVIANCE * tables.totals.deviance:
            break
        tables = settled.tables
    search = fit.search.updated(settled.tables) if spec.most_found else fit.search
    return Fit(
        replace(total, residuals=None),
        settled.estimate,
        choice,
        fit.reviewed,
        settled.converged,
        None,
        fit.recent,
        search,
    ), finish


def _revise_terms(spec: Spec, fit: Fit, is_due: bool) -> tuple[Fit, Layout]:
    """The layout that this fit calls for, and the fit with a record of the interactions that change."""
    tables, search = fit.tables, fit.search
    layout = refined(tables.layout, fit.estimate.bandwidths)
    if layout != tables.layout or not (spec.most_found and (is_due or search.is_due(tables))):
        return fit, layout
    findings: list[Finding] = []
    if spec.half_life and not is_due:
        layout, findings = removals(spec, tables, fit.estimate.curves)
    if not findings:
        layout, findings = additions(spec, tables, search.recent)
    return replace(fit, search=replace(search.noting(findings), looked=tables.rows)), layout


def _is_far_out(spec: Spec, history: Tables, block: Tables) -> bool:
    family, totals = spec.distribution, block.totals
    usual = history.totals.null_deviance * totals.weight / history.totals.weight
    # Where η is held at its bounds, the deviance does not show how far beyond them it is.
    held = abs(block.counts.contract(block.curves).total - totals.eta) if family.link.unitless else 0.0
    is_bad = totals.deviance > FAR_OUT * max(totals.null_deviance, usual) or held > FAR_OUT * totals.rows**0.5
    return is_bad and not family.linear


def _restart(spec: Spec, fit: Fit, block: Block) -> Tables:
    """The block's tables after one step from each row's own response, as a batch fit starts."""
    plan = fit.plan(spec)
    start = block.tabulate(replace(plan, starting_mean=fit.tables.totals.null_mean(spec)))
    equations = Equations(spec, fit.tables + start, fit.estimate.bandwidths, penalties=fit.estimate.penalties)
    estimate = solve(equations, second_order=False)
    return block.tabulate(replace(plan, curves=estimate.curves))


def _settle(
    plan: Plan,
    start: Floats | None,
    history: EarlierRows,
    block: Block,
    first: Tables,
    first_total: Tables,
    choice: BandwidthChoice,
) -> Settled[tuple[Tables, Callable[[], Chains | None]]]:
    def solve_with(tables: Tables) -> tuple[Estimate, tuple[Tables, Callable[[], Chains | None]]]:
        nonlocal start
        total = first_total if tables is first else history.tables + tables
        equations, finish = history.merge(partial(block.smooth, tables), tables, total, choice)
        estimate = solve(equations, start)
        start = estimate.coefficients
        return estimate, (total, finish)

    return settle(replace(plan, sampled=0.0), first, block.tabulate, solve_with)


def _revise_layout(fit: Fit, block: Tables) -> tuple[Fit, bool]:
    """The fit on cells that suit the block too, and whether an axis has moved."""
    history = fit.tables
    since = history.rows + block.rows - fit.reviewed
    growing = [
        (new.strays > max(GROWING_SHARE * block.rows, FEWEST_STRAYS))
        | (old.strays + new.strays > max(GROWING_SHARE * since, 2 * FEWEST_STRAYS))
        if term.has_moving_cells
        else np.zeros(2, bool)
        for term, old, new in zip(history.layout, history.coverage, block.coverage, strict=True)
    ]
    review = np.any(growing) or since >= min(fit.reviewed, history.totals.effective_rows)
    mains = [term for term in history.layout if not term.parents]
    for j, term in enumerate(mains):
        if review or not term.has_moving_cells:
            usage = TermUsage(
                term, history.coverage[j] + block.coverage[j], history.counts[j] + block.counts[j]
            )
            mains[j] = term.covering([usage], tuple(growing[j]))
    layout = with_mains(history.layout, mains)
    moved = not all(old.only_grows_to(new) for old, new in zip(history.layout, layout, strict=True))
    if layout != history.layout:
        fit = fit.relaid(layout)
    if review:
        coverage = tuple(replace(each, strays=np.zeros(2)) for each in fit.tables.coverage)
        fit = replace(fit, tables=replace(fit.tables, coverage=coverage), reviewed=history.rows + block.rows)
    return fit, moved
