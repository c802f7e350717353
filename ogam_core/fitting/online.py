"""One step of the online estimator: from a fit and a block to the next fit."""

from dataclasses import replace

from ogam_core.bandwidth.choosing import choose
from ogam_core.bandwidth.schedule import needs_choosing
from ogam_core.diagnostics.drift import RecentSums
from ogam_core.diagnostics.forgetting import fading
from ogam_core.fitting.blocks import CheckedBlock
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.history import History, Merged
from ogam_core.fitting.layouts import covering_block, revised_terms
from ogam_core.fitting.outcome_tests import block_outcomes
from ogam_core.model.spec import Spec
from ogam_core.solver.backfitting import Estimate, solve
from ogam_core.solver.equations import Equations
from ogam_core.solver.settling import settle
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.periods import folded

# A block has moved the estimate far if fitting it cut its deviance to below this share. The smoothness is
# then chosen again, up to so many times in all.
STILL_DEVIANCE, MOST_CHOICES = 0.9, 4
# Newton's method comes down an exponential by only 1 a pass. So it starts afresh on a block that the estimate
# fits this many times worse than an intercept does, as when a linear term meets a wild value.
FAR_OUT = 1000
# A block is fitted again when it leads to finer cells or other interactions, up to this many times.
MOST_REVISIONS = 12


def update(spec: Spec, old: Fit, block: CheckedBlock, first: Tables) -> Fit:
    """The fit with one more block. `first` is the block tabulated at an estimate that had not seen it."""
    if not first.totals.rows:  # every weight is 0
        return replace(old, tables=replace(old.tables, rows=old.tables.rows + first.rows))

    # 1. Give the block's new levels cells, join old periods, and move any axis that it has outgrown.
    fit = old if old.tables.layout == first.layout else old.relaid(first.layout)
    fit, has_moved = covering_block(replace(fit, tables=folded(fit.tables)), first)
    tables = first if fit.tables.layout == first.layout else block.tabulate(fit.plan(spec))

    # 2. Test the estimate on the block, unless it is so far out that it is no use even as a start.
    if _is_far_out(spec, fit.tables, tables):
        tables = _restart(spec, fit, block)
    else:
        fit = replace(fit, recent=RecentSums.updated(fit.recent, spec, fit.tables, tables, first.totals))

    # 3. Add the block, and solve.
    step = _Step(spec, fit, block, tables)
    new = step.fitted(must_choose=has_moved)

    # 4. If the result calls for finer cells or other interactions, add the block again on those.
    for revision in range(MOST_REVISIONS):
        new, layout = revised_terms(spec, new, is_due=revision > 0)
        if layout == new.tables.layout:
            break
        search = replace(fit.search, findings=new.search.findings)
        fit = replace(fit, estimate=new.estimate, choice=new.choice, search=search).relaid(layout)
        step = _Step(spec, fit, block, block.tabulate(fit.plan(spec)))
        new = step.fitted(must_choose=True)

    # 5. The block is final. Finish the chains, and record how its outcomes fell.
    return replace(new, chains=step.merged.chains(), outcomes=block_outcomes(spec, old, new, first))


class _Step:
    """A block that is being added to a fit, on one layout."""

    merged: Merged  # at the last solve

    def __init__(self, spec: Spec, fit: Fit, block: CheckedBlock, tables: Tables) -> None:
        self._spec, self._fit, self._block = spec, fit, block
        decay, self._clock = fading(spec, fit.tables, fit.clock, tables)
        self._history = History(spec, fit, decay)
        self._tables, self._total = tables, self._history.tables + tables  # the block's latest, and all
        self._choice, self._start = fit.choice, fit.estimate.coefficients

    def fitted(self, must_choose: bool) -> Fit:
        """The fit with the block in it, still without its chains and its record of outcomes."""
        spec, fit = self._spec, self._fit
        plan = replace(fit.plan(spec), sampled=0.0)
        is_choosing = needs_choosing(spec, self._total) and (must_choose or fit.choice.is_due(self._total))
        for _ in range(MOST_CHOICES):
            if is_choosing:
                self._choice = choose(spec, self._total, self._choice, self._start)
            self._history.prepare_chains(self._tables, self._total, self._choice)
            deviance = self._tables.totals.deviance
            settled = settle(plan, self._tables, self._block.tabulate, self._solve)
            # If the block moved the estimate far, the choice rested on poor residuals.
            if not is_choosing or settled.tables.totals.deviance > STILL_DEVIANCE * deviance:
                break
        return Fit(
            replace(self._total, residuals=None),
            settled.estimate,
            self._choice,
            fit.reviewed,
            settled.converged,
            recent=fit.recent,
            search=fit.search.updated(settled.tables) if spec.most_found else fit.search,
            clock=self._clock,
            latest=settled.tables.totals if spec.time else None,
        )

    def _solve(self, tables: Tables) -> Estimate:
        """The estimate from the earlier rows and these tables of the block."""
        if tables is not self._tables:
            del self._total, self.merged  # so that their memory is free for the new ones
            self._tables, self._total = tables, self._history.tables + tables
        self.merged = self._history.merged(self._block, tables, self._total, self._choice)
        estimate = solve(self.merged.equations, self._start)
        self._start = estimate.coefficients
        return estimate


def _is_far_out(spec: Spec, history: Tables, block: Tables) -> bool:
    """Whether the estimate fits the block so badly that Newton's method should not start from it."""
    family, totals = spec.distribution, block.totals
    usual = history.totals.null_deviance * totals.weight / history.totals.weight
    # Where η is held at its bounds, the deviance does not show how far beyond them it is.
    held = abs(block.counts.contract(block.curves).total - totals.eta) if family.link.unitless else 0.0
    is_bad = totals.deviance > FAR_OUT * max(totals.null_deviance, usual) or held > FAR_OUT * totals.rows**0.5
    return is_bad and not family.linear


def _restart(spec: Spec, fit: Fit, block: CheckedBlock) -> Tables:
    """The block's tables after one step from each row's own response, as a batch fit starts."""
    plan = fit.plan(spec)
    start = block.tabulate(replace(plan, starting_mean=fit.tables.totals.null_mean(spec)))
    equations = Equations(spec, fit.tables + start, fit.estimate.bandwidths, penalties=fit.estimate.penalties)
    estimate = solve(equations, second_order=False)
    return block.tabulate(replace(plan, curves=estimate.curves))
