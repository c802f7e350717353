"""A block on its way through a run: a `PendingBlock` while the workers read it, and then a `ReadBlock`."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.learning.following import Tester
from ogam_core.learning.learner import Learner
from ogam_core.screening.outliers import OutlierLimits
from ogam_core.screening.shares import ShareSurvey
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.new_levels import rooms_in
from ogam_core.tables.smoothing import Statistics
from ogam_core.tables.tabulation import Plan

from ..screening.rejections import Rejections, RowRules
from ..sources.base import Batch, Position, Split
from ..workers import tasks
from ..workers.slots import Slots
from .block_tasks import BlockTasks
from .context import RunContext
from .sizes import shared_out

# A block this short stays decoded on the workers. Those of a young model are often tabulated many times.
KEPT_ROWS = 400_000
# The dead letters that a task of a longer block brings back. If it has more, they come split by split.
MOST_LETTERS = 2000


@dataclass(frozen=True, repr=False)
class Tabulating:
    """What the workers need of a model to make a block's tables."""

    plan: Plan
    limits: OutlierLimits
    tester: Tester | None  # if its effects move

    @classmethod
    def of(cls, learner: Learner) -> "Tabulating":
        tester = Tester.of(learner.long_run, learner.moving) if learner.moving else None
        return cls(learner.plan(), learner.plausibility, tester)


class PendingBlock:
    """A block that a source has planned. One thread calls `start`, and the coordinator calls `wait`."""

    def __init__(
        self, batch: Batch, context: RunContext, model: Tabulating | None, gain: float | None = None
    ) -> None:
        """Without a `model`, the workers return the rows, and leave the outliers to the coordinator.

        `gain` is the block's share of the whole input.
        """
        records, is_carried = len(batch), all(split.is_carried for split in batch.splits)
        is_short = model is None or is_carried or records <= KEPT_ROWS
        letters = (math.inf if is_short else MOST_LETTERS) if context.keep_rejected else 0
        request = tasks.Request(context.spec, context.rules, None, letters)
        if model:
            rules = replace(context.rules, limits=model.limits)
            rooms = {} if is_short else rooms_in(model.plan.layout)
            request = tasks.Request(context.spec, rules, model.plan, letters, rooms, model.tester)
        self._tasks = BlockTasks(
            _shares(batch.splits, context, request.plan),
            request,
            context,
            keeps_rows=is_short,
            on_read=lambda share: context.figures.note_read(len(share), gain and gain * len(share) / records),
        )
        self._batch, self._context, self._started = batch, context, Future[None]()

    def start(self, slots: Slots) -> None:
        """Hand the block to the workers."""
        try:
            self._tasks.start(slots)
        except BaseException as error:
            self._started.set_exception(error)
        else:
            self._started.set_result(None)

    def wait(self) -> "ReadBlock":
        """Wait until the workers have read all of it."""
        self._context.wait_for(self._started)
        return ReadBlock(self._batch, self._tasks.request, self._tasks.wait(), self._tasks)


@dataclass(frozen=True, repr=False)
class ReadBlock:
    """What the workers found in a block. It is an ogam_core Block, so a learner can ask them for more."""

    batch: Batch
    request: tasks.Request
    result: tasks.Result  # holds the rows if the request had no plan, and else their tables
    tasks: BlockTasks

    @property
    def records(self) -> int:
        return len(self.batch)

    @property
    def has_rows(self) -> bool:
        """Whether any of its records can be used."""
        return self.result.tables is not None or bool(self.result.pieces)

    def rows(self) -> Rows:
        return Rows.concatenate(self.result.pieces)

    def survey(self) -> ShareSurvey | None:
        """Return what the workers noted of the rows while they held them to the request's outlier limits."""
        parts = [report.summary.seen for report in self.result.reports if report.summary.seen]
        return ShareSurvey.total(parts) if parts else None

    def accept(self) -> tuple[Position, Iterator[Rejections]]:
        """Tell the source that the block is read. Return the position after it, and what was rejected."""
        receipts = [each for report in self.result.reports for each in report.receipts]
        return self.batch.locate(receipts), map(self._with_positions, self._rejections())

    # These have the workers read the block again, or work on its tables.

    def read_again(self, rules: RowRules) -> "ReadBlock":
        """Return the block as it reads under other rules."""
        request = replace(self.request, rules=rules)
        return replace(self, request=request, result=self.tasks.run(request))

    def tabulate(self, plan: Plan) -> Tables:
        tables = self.tasks.run(tasks.Request(self.request.spec, self.request.rules, plan, None)).tables
        assert tables is not None  # only a block with usable rows is tabulated again
        return tables

    def smooth(self, tables: Tables, bandwidths: Sequence[np.ndarray]) -> Iterator[Statistics]:
        """Smooth the latest tables. They are already on a worker, so only their layout travels."""
        return self.tasks.smooth(tables.layout, bandwidths)

    def _rejections(self) -> Iterator[Rejections]:
        """Yield each share's, and after them any dead letters that were too many to come along."""
        for share, report in zip(self.tasks.shares, self.result.reports, strict=True):
            yield report.rejections()
            if self.request.most_letters and not report.has_all_letters:
                for letters in self.tasks.dead_letters(share.splits):
                    yield Rejections(0, np.zeros(0, np.intp), {}, {}, letters)

    def _with_positions(self, found: Rejections) -> Rejections:
        place = self.batch.place
        letters = [(why, replace(each, position=place(each.position))) for why, each in found.letters]
        return replace(found, letters=letters, examples={k: place(v) for k, v in found.examples.items()})


def tabulate_splits(
    splits: Sequence[Split], plan: Plan, rules: RowRules, context: RunContext
) -> Tables | None:
    """Return the tables of these splits, or None if they hold no usable row. Nothing is reported."""
    request = tasks.Request(context.spec, rules, plan, None)
    return BlockTasks(_shares(splits, context, plan), request, context, keeps_rows=False).wait().tables


def _shares(splits: Sequence[Split], context: RunContext, plan: Plan | None) -> list[tasks.Share]:
    return [tasks.Share(each) for each in shared_out(splits, context.spec, plan)]
