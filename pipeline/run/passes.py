"""Further passes over a store's files, when their order has left its model far from the batch fit.

They change nothing but the fit, and that in one commit. A run that is killed among them leaves the model of
the first pass, in which the next run finds the same need.
"""

import itertools
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

from ogam_core.errors import InputError
from ogam_core.learning.ordering import needs_another_pass, refitted
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.tabulation import Plan

from ..process.stopping import Interrupted
from ..store import Checkpoint
from .blocks import tabulate_splits
from .context import RunContext
from .inputs import open_files
from .options import RunOptions

log = logging.getLogger("ogam.run")


@dataclass(frozen=True)
class FurtherPasses:
    options: RunOptions
    context: RunContext

    def refit_if_needed(self, state: Checkpoint, offer: Callable[[Checkpoint], None]) -> None:
        """Read the files until the fit settles, if it has not. `offer` gets each state to commit at once."""
        if not needs_another_pass(state.learner):
            return
        response = state.learner.spec.parsed.response.name
        cause = (
            "The estimate has moved far from where the earlier rows were summarised. They may be sorted by "
            f"{response}, or it may have changed"
        )
        if self.options.one_pass:
            log.warning("%s. For a better fit, run the same command without --one-pass.", cause)
            return
        try:
            offer(self._refitted(state, cause, offer))
        except InputError as error:
            log.warning(
                "%s. So the fit may be poor, and the rows cannot be read again: %s. To fit sorted rows, give "
                "them all as files to a new --store.",
                cause,
                str(error).rstrip("."),
            )

    def _refitted(self, state: Checkpoint, cause: str, offer: Callable[[Checkpoint], None]) -> Checkpoint:
        from ..sources.files.history import FileHistory, quietly

        history, first, numbers = (
            FileHistory.of(state.position),
            state.learner.fitted.tables,
            itertools.count(2),
        )
        history.require_unchanged()
        offer(state)
        log.warning("%s. So the files are read again, until the fit settles. --one-pass forbids that.", cause)

        def read(plan: Plan) -> Tables:
            log.info("Pass %d over the %s rows.", next(numbers), f"{first.rows:,}")
            with quietly():
                parts = self._tables(history.paths, state, plan)
                tables = reduce(add, parts, found) if (found := next(parts, None)) else None
            if tables is None or not _has_same_rows(tables, first):
                raise InputError(
                    f"the files give other rows ({tables.rows if tables else 0:,}) than the model has "
                    f"({first.rows:,}), as after `ogam skip`, a new --where or rows added from Python"
                )
            return tables

        learner = refitted(state.learner, read)
        history.require_unchanged()
        log.info("The fit has settled." if learner.fitted.converged else "The fit has not quite settled.")
        self.context.figures.advance(learner, state.rejected, state.left_out)
        return replace(state, learner=learner)

    def _tables(self, paths: list[str], state: Checkpoint, plan: Plan) -> Iterator[Tables]:
        """Yield each block's tables. Rejected rows are left out as before, and are not reported again."""
        options, context = self.options, self.context
        rules = replace(context.rules, limits=state.learner.plausibility)
        unread = replace(state, position={})
        with closing(
            open_files(paths, unread, options.files, options.block_rows, options.shares_disk)
        ) as source:
            while (batch := source.read(2 * state.records)) is not None:
                context.stop.check()
                if context.stop.requested:
                    raise Interrupted
                if tables := tabulate_splits(batch.splits, plan, rules, context):
                    yield tables


def _has_same_rows(tables: Tables, first: Tables) -> bool:
    ours, theirs = tables.totals, first.totals
    sums = (ours.weight, theirs.weight), (ours.response, theirs.response)
    return tables.rows == first.rows and all(math.isclose(*pair, rel_tol=1e-8) for pair in sums)
