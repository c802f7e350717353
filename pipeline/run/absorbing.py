"""Adding to a model a block that the workers have tabulated."""

from ogam_core.fitting.memory import MemoryBudget
from ogam_core.learning.following import absorb_tested
from ogam_core.learning.learner import Learner
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.new_levels import fitted_to

from .blocks import ReadBlock

# The rows on which moving effects are restated for the long-run model that has learned the block.
REBASING_ROWS = 8192


def absorb_tables(learner: Learner, block: ReadBlock, budget: MemoryBudget) -> Learner:
    """Return the learner, in which no row may wait, with the block's tables and its errors by step."""
    tables, tester, errors = block.result.tables, block.request.tester, block.result.errors
    assert tables is not None
    if survey := block.survey():
        learner = learner.watching(survey.covariates)
    ahead: Tables | None = tables
    if block.request.rooms and tables.layout != learner.fitted.tables.layout:
        ahead = fitted_to(tables, learner.plan())
    if not (tester and errors and tables.totals.rows):  # rows may all weigh nothing
        return learner.absorb(block, ahead, budget)
    assert tables.residuals
    sample, _ = tables.residuals.sample.drawn(REBASING_ROWS)
    return absorb_tested(learner, tester, errors, sample, lambda tested: tested.absorb(block, ahead, budget))
