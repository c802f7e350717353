"""Keeping a fit's record of outcomes, so that it describes the model as it is now.

A block is predicted before it is learned. But the model that predicted a long block is far behind the one
that has learned it, and a batch has no earlier model. Those rows are predicted afterwards, with their own
pull on the fit taken out: η − h / (1 − h) · (y − μ) / μ′, where h is the row's leverage.
"""

from dataclasses import replace

import numpy as np

from ogam_core.bandwidth.noise import freedoms
from ogam_core.data.rows import Rows
from ogam_core.diagnostics.outcomes import Outcomes, Sum
from ogam_core.diagnostics.ranges import quantiles_of
from ogam_core.diagnostics.tested import CHECKED, tested_rows
from ogam_core.fitting.fit import Fit
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.outcome_samples import FEWEST_SAMPLED, MOST_SAMPLED, RowSample
from ogam_core.terms import given_to

# A block is long if it has more than this share of the rows before it.
LONG_BLOCK = 0.25
# Ranges need this many tested rows or, in a smaller model, all of its rows and at least the fewest.
ENOUGH_SEEN, FEWEST_SEEN = 500, 20
NO_RANGES = (
    f"This model has no ranges yet. They need {ENOUGH_SEEN} tested rows, or in a smaller model at least "
    f"{FEWEST_SEEN}. Let it learn some more."
)
_MOST_LEVERAGE = 0.8
_MOST_TESTED = MOST_SAMPLED // 2  # of one block
# A model so large that less than this share of its rows is tested changes slowly. Two tests in a half-life
# will do, and each has a fixed cost.
_SLOW_SHARE = 0.02
# When the last few residuals are larger or smaller than the record's by this share, and by so many standard
# errors, the model or its stream has changed. The whole record then counts for only a few rows.
_CHANGE, _STANDARD_ERRORS, _RECENT_ROWS = 0.08, 5, 500


def has_ranges(fit: Fit) -> bool:
    """Whether enough rows have been tested to give ranges for outcomes."""
    needed = max(min(ENOUGH_SEEN, int(fit.tables.totals.rows)), FEWEST_SEEN)
    return fit.outcomes is not None and fit.outcomes.seen >= needed


def batch_outcomes(spec: Spec, fit: Fit, sample: RowSample) -> Outcomes:
    """The record of a batch fit, from a sample of its own rows, each predicted as if left out."""
    few, counts = sample.drawn(MOST_SAMPLED)
    eta = _left_out(spec, fit, few)
    residuals, sums = _tested(spec, fit, few, eta)
    return Outcomes.of(eta, residuals, sums * counts, None)


def changed_outcomes(spec: Spec, old: Fit, new: Fit) -> Outcomes | None:
    """The record of `old`, widened by how much worse `new` predicts its rows.

    For a shard and the merged model, or a model and itself with other bandwidths.
    """
    if (record := old.outcomes) is None:
        return None
    moved = old if old.tables.layout == new.tables.layout else old.relaid(new.tables.layout)
    tables, step = moved.tables, new.estimate.curves - moved.estimate.curves
    rise = -2 * tables.scores(moved.estimate.curves.plus(step, 0.5)).contract(step).total
    # A fit flatters its own rows by twice the noise for each degree of freedom that it spends on them.
    before, after = (sum(freedoms(spec, each.tables, each.estimate.tunings())) for each in (old, new))
    rise += 2 * tables.noise * (after * tables.totals.rows / new.tables.totals.rows - before)
    deviance = float(record.sums[Sum.DEVIANCE].sum()) / record.rows * tables.totals.rows
    return record.widened((1 + rise / deviance) ** 0.5) if rise > 0 and deviance > 0 else record


def refit_outcomes(spec: Spec, old: Fit, new: Fit, block: Tables) -> Outcomes | None:
    """The record of the batch refit `new`, with the coverage of the old fit's ranges up to this block."""
    tested = block_outcomes(spec, old, old, block)
    return new.outcomes and tested and replace(new.outcomes, misses=tested.misses)


def block_outcomes(spec: Spec, old: Fit, new: Fit, block: Tables) -> Outcomes | None:
    """The record with one more block. `block` was tabulated at the fit `old`, and `new` has learned it."""
    record, sample = old.outcomes, block.residuals.sample if block.residuals else RowSample()
    if not len(sample):
        return record
    # Where blocks are short, it is cheaper to test a few whole than a little of each.
    rows = int(block.totals.rows) + (record.untested if record else 0)
    share, half_life = old.sampled_share(spec), old.outcome_half_life(spec)
    can_wait = share < _SLOW_SHARE and len(sample) >= FEWEST_SAMPLED and rows < half_life / 2
    if record and (rows * share < 0.9 * min(len(sample), _MOST_TESTED) or can_wait):
        return replace(record, untested=rows)

    few, counts = sample.drawn(_MOST_TESTED)
    counts *= rows / counts.sum()
    is_long = block.totals.rows > LONG_BLOCK * old.tables.totals.rows and new is not old
    # In a long block, the old fit's predictions serve only to check its ranges.
    checked = np.arange(0, len(few), 1 + len(few) // 1024) if is_long else slice(None)
    eta, misses = _eta(spec, old, few[checked]), np.zeros(3)
    if record and has_ranges(old):
        lower, upper = quantiles_of(record, old.family(spec), eta, CHECKED).T
        y, shares = few.response[checked], counts[checked] / counts[checked].sum()
        misses = rows * np.array([1, shares @ (y < lower), shares @ (y > upper)])
    if is_long:
        eta = _left_out(spec, new, few)
    residuals, sums = _tested(spec, new, few, eta)
    if record is None:
        return Outcomes.of(eta, residuals, sums * counts, None)
    expected, excess, squares = surprise = _surprise(record, eta, sums[Sum.SIZE])
    record *= 0.5 ** min(rows / half_life, 50)
    if abs(excess) > max(_CHANGE * expected, _STANDARD_ERRORS * squares**0.5):
        record *= min(_RECENT_ROWS / record.rows, 1.0)
        counts, misses = (each * (block.totals.rows / rows) for each in (counts, misses))
    return record + replace(
        Outcomes.of(eta, residuals, sums * counts, record), misses=misses, surprise=surprise
    )


def _surprise(record: Outcomes, eta: Floats, sizes: Floats) -> Floats:
    """The record's `surprise`, after these rows. Each is set beside those with a prediction like its own."""
    rows = record.sums[Sum.ROWS]
    held = rows > 1e-9 * rows.sum()
    expected = np.interp(eta, record.places[held], record.sums[Sum.SIZE, held] / rows[held])
    excess, decay = sizes - expected, 0.5 ** (len(eta) / _RECENT_ROWS)
    return record.surprise * [decay, decay, decay**2] + [expected.sum(), excess.sum(), excess @ excess]


def _eta(spec: Spec, fit: Fit, rows: Rows) -> Floats:
    """Each row's η as `predict` gives it. That of tabulation is constant within a cell."""
    components, layout = fit.components(spec), fit.tables.layout
    eta = np.full(len(rows), fit.estimate.curves.intercept + sum(each.shift for each in components))
    for j, component in enumerate(components):
        component.add(eta, given_to(layout, j, rows.covariates))
    return _bounded(spec, fit, eta if rows.offset is None else eta + rows.offset)


def _bounded(spec: Spec, fit: Fit, eta: Floats) -> Floats:
    return eta.clip(*spec.distribution.bounds(fit.tables.totals.null(spec)))


def _left_out(spec: Spec, fit: Fit, rows: Rows) -> Floats:
    """Each row's η, about as a fit without that row would give it."""
    family, eta = fit.family(spec), _eta(spec, fit, rows)
    found = family.derivatives(rows.response, eta, family.link.mean(eta))
    information = np.maximum(found.information, 1e-300)
    # Leverages add up to the degrees of freedom. A row's would be in proportion to its information if that
    # were spread at random, and not at all if it were alike among neighbours: this lies between.
    pull = np.sqrt(information * (1.0 if rows.weight is None else rows.weight))
    freedom = 1 + sum(freedoms(spec, fit.tables, fit.estimate.tunings()))
    leverage = np.minimum(freedom / fit.tables.totals.rows * pull / pull.mean(), _MOST_LEVERAGE)
    step = leverage / (1 - leverage) * found.score / information
    # The formula is one Newton step, which overshoots on a curved scale.
    return _bounded(spec, fit, eta - (step.clip(-1, 1) if family.link.unitless else step))


def _tested(spec: Spec, fit: Fit, rows: Rows, eta: Floats) -> tuple[Floats, Floats]:
    """Each row's residual, and its part in the sums: (Sum, rows)."""
    null = np.full(len(rows), fit.tables.totals.null(spec)) + (0.0 if rows.offset is None else rows.offset)
    return tested_rows(fit.family(spec), rows.response, rows.weight, eta, _bounded(spec, fit, null))
