"""One block's work, shared among the workers."""

import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.smoothing import Statistics, smooth_each
from ogam_core.tables.tabulation import Plan
from pipeline.decoding.screening import Rejections, RowRules
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.sources.base import Batch, CarriedSplit, Position, Receipt, Split, chunks_of
from pipeline.sources.kafka.client import Unavailable
from pipeline.workers import tasks
from pipeline.workers.base import BlockLost, RunError, Task, Workers

# Fewer rows than this do not repay the two tasks and the set of tables that another part costs.
PART_ROWS = 50_000
# A block that is lost this often is itself the cause.
ATTEMPTS = 10
# The pause before workers try a broker or registry again.
OUTAGE_SECONDS = 1.0

log = logging.getLogger("ogam.blocks")
Result = TypeVar("Result")


@dataclass(frozen=True)
class RunContext:
    """What all the blocks of a run share."""

    spec: Spec
    rules: RowRules
    workers: Workers
    figures: RunFigures
    stop: Stop
    keep_rejected: bool  # every rejected record is wanted, for the dead letters
    turns: Iterator[int] = field(default_factory=itertools.count)  # spreads the parts over the workers


class SharedBlock:
    """An ogam_core Block. Decoded rows stay on the workers; the raw records stay here, to be sent again."""

    def __init__(self, batch: Batch, plan: Plan | None, context: RunContext, overlap: int) -> None:
        """Starts the work without waiting for it. `overlap` blocks keep the workers busy at once."""
        self.records = len(batch)
        self._batch, self._plan, self._context, self._overlap = batch, plan, context, overlap
        is_local = any(each.effort == 1 for each in batch.splits)
        self._refers = not is_local or (context.workers.share_files and plan is not None)
        self._sent: list[Task] = []
        self._receipts: list[Receipt] = []
        self._pieces: list[tasks.ScreenedPiece] | None = None
        self._first: tasks.TabulatedPart | None = None
        if self.records:
            with suppress(BlockLost):  # it is sent again when its turn comes
                self._send()

    @cached_property
    def position(self) -> Position:
        found = iter(self._receipts)
        return self._batch.locate(
            [None if each.is_carried else next(found, None) for each in self._batch.splits]
        )

    def rejections(self) -> list[Rejections]:
        def gather() -> list[Rejections]:
            if self._plan is None:
                return [each for piece in self._decoded() for each in piece.rejections]
            return self._arrived().rejections

        return self._persist(gather) if self.records else []

    def absorbed_by(self, learner: Learner) -> Learner:
        def absorb() -> Learner:
            if self._plan is None:
                return learner.absorb(self) if any(piece.rows for piece in self._decoded()) else learner
            tables = self._arrived().tables
            return learner if tables is None else learner.absorb(self, ahead=tables)

        if not self.records:
            return learner
        seconds, start = self._context.figures.stage_seconds, time.perf_counter()
        waited = seconds["wait"]
        absorbed = self._persist(absorb)
        seconds["solve"] += time.perf_counter() - start - (seconds["wait"] - waited)
        return absorbed

    def rows(self) -> Rows:
        return Rows.concatenate([piece.rows for piece in self._decoded() if piece.rows])

    def tabulate(self, plan: Plan) -> Tables:
        self._tabulate(plan, urgent=True)
        tabulated = self._total()
        self._context.figures.stage_seconds["tabulate"] += tabulated.seconds
        assert tabulated.tables is not None  # only a block with usable rows is tabulated again
        return tabulated.tables

    def smooth(self, tables: Tables, bandwidths: Sequence[np.ndarray]) -> Iterator[Statistics]:
        if self._finishes_here:
            yield from smooth_each(tables, bandwidths)
            return
        # The latest tables are already on a worker, so `tables` need not travel again.
        groups = _shares(list(bandwidths), [1] * len(bandwidths), self._share)
        submit = self._context.workers.submit
        pending = [
            submit(tasks.smooth, self._tabulated[0], group, place=place, urgent=True)
            for group, place in zip(groups, self._places, strict=False)
        ]
        while pending:
            smoothed = self._result(pending.pop(0))
            self._context.figures.stage_seconds["smooth"] += smoothed.seconds
            yield from smoothed.statistics

    def _send(self) -> None:
        context, workers = self._context, self._context.workers
        self._sent, self._pieces, self._first, self._receipts = [], None, None, []
        places, chunks = workers.places(), self._batch.splits
        # The other workers are busy with other blocks, and a task sent to one of them would wait.
        self._share = math.ceil(len(places) / self._overlap)
        # A block of references is long, and would leave them idle at the end of the input.
        is_long = any(not each.is_carried for each in chunks)
        # Its parts are added and smoothed here, where that would wait behind the long tasks of later blocks.
        self._finishes_here = is_long and self._refers and workers.queues_urgent
        count = min(len(places) if is_long else self._share, math.ceil(self.records / PART_ROWS))
        parts = _shares(chunks, [len(chunk) for chunk in chunks], count)
        turns = [next(context.turns) for _ in parts]
        self._places = [places[(turns[0] + index) % len(places)] for index in range(len(places))]
        sent, self._screened = [], []
        for part, place in zip(parts, self._places, strict=False):
            sent.append(
                workers.send(
                    tasks.BlockPart(part if self._refers else list(_in_hand(part, self._receipts))), place
                )
            )
            self._screened.append(
                workers.submit(
                    tasks.decode, sent[-1], context.spec, context.rules, context.keep_rejected, place=place
                )
            )
        if self._plan is not None:
            self._tabulate(self._plan, urgent=False)
        self._sent = sent

    def _tabulate(self, plan: Plan, urgent: bool) -> None:
        # Rejected records are wanted only once, from the tabulation that is not urgent.
        submit, keep = self._context.workers.submit, self._context.keep_rejected and not urgent
        parts = [
            submit(tasks.tabulate, screened, plan, keep, place=place, urgent=urgent)
            for screened, place in zip(self._screened, self._places, strict=False)
        ]
        if len(parts) > 1 and not self._finishes_here:
            parts = [submit(tasks.total, *parts, place=self._places[0], urgent=True)]
        self._tabulated = parts

    def _total(self) -> tasks.TabulatedPart:
        return tasks.total(*map(self._result, self._tabulated))

    def _decoded(self) -> list[tasks.ScreenedPiece]:
        """The first results while the model warms up."""
        if self._pieces is None:
            parts = [self._result(task) for task in self._screened]
            self._context.figures.stage_seconds["decode"] += sum(part.seconds for part in parts)
            self._pieces = [piece for part in parts for piece in part.pieces]
        return self._pieces

    def _arrived(self) -> tasks.TabulatedPart:
        """The first results afterwards."""
        if self._first is None:
            first, seconds = self._total(), self._context.figures.stage_seconds
            seconds["decode"] += first.decode_seconds
            seconds["tabulate"] += first.seconds
            if self._refers:
                self._receipts = first.checksums
            self._first = first
        return self._first

    def _result(self, task: Task) -> Any:
        with self._context.figures.timing("wait"):
            return self._context.workers.result(task, self._sent, self._context.stop.check)

    def _persist(self, step: Callable[[], Result]) -> Result:
        """A step changes nothing until it returns, so after a loss it can simply be taken again."""
        attempts, away = 0, ""
        while attempts < ATTEMPTS:
            try:
                if not self._sent:
                    with self._context.figures.timing("wait"):
                        self._context.workers.recover(self._context.stop.check)
                        self._send()
                result = step()
                if away:
                    self._context.figures.wait_for(away, False)
                return result
            except Unavailable as error:  # to a worker that fetches for itself
                if error.service not in self._context.figures.waiting_for:
                    log.warning("Waiting for the %s: %s.", error.service, error)
                if away and away != error.service:
                    self._context.figures.wait_for(away, False)
                self._sent, away = [], error.service
                self._context.figures.wait_for(away, True)
                self._context.stop.check()
                time.sleep(OUTAGE_SECONDS)
            except BlockLost as error:
                self._sent, cause = [], str(error)
                attempts += (
                    "broker" not in self._context.figures.waiting_for
                )  # workers may be fetching from it
                log.warning("Sending a block again (%s).", cause)
        raise RunError(
            f"The workers lost the same block {ATTEMPTS} times ({cause}). The last checkpoint stands. "
            "Look at the workers' logs; if they run out of memory, lower --block-rows."
        )


def _in_hand(splits: Sequence[Split], receipts: list[Receipt]) -> Iterator[Split]:
    for each in splits:
        yield each if each.is_carried else CarriedSplit(list(chunks_of([each], receipts)))


def _shares(items: Sequence[Result], sizes: Sequence[int], count: int) -> list[list[Result]]:
    """At most `count` runs of consecutive items, of about equal size."""
    middles = np.cumsum(sizes) - np.divide(sizes, 2)
    owners = np.minimum(middles * count // sum(sizes), count - 1)
    return [list(itertools.compress(items, owners == owner)) for owner in np.unique(owners)]
