"""One block, as the coordinator and the learner see it: its tables, and its rows only in the warm-up."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.fitting.memory import MemoryBudget
from ogam_core.learning.learner import Learner
from ogam_core.screening.shares import ShareSurvey
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.new_levels import fitted_to, rooms_in
from ogam_core.tables.smoothing import Statistics
from ogam_core.tables.tabulation import Plan

from ..screening.rejections import Rejections, RowRules
from ..sources.base import Batch, Position, Split
from ..workers import tasks
from ..workers.base import BlockLost, Task
from ..workers.slots import Slots
from ..workers.tree import Placed
from .block_tasks import Spread
from .context import RunContext
from .sizes import IN_FLIGHT, equal_runs, shared_out

# A block this short stays decoded on the workers. Those of a young model are often tabulated many times.
KEPT_ROWS = 400_000
# The dead letters that a task of a longer block brings back. If it has more, they come split by split.
MOST_LETTERS = 2000
LETTERS_AHEAD = 4
# Each worker that helps to smooth a block needs a copy of its tables.
MOST_SMOOTHERS = 4


class SharedBlock:
    """An ogam_core Block. Its splits stay here, so that whatever the workers lose can be done again."""

    def __init__(
        self, batch: Batch, context: RunContext, plan: Plan | None, rules: RowRules, gain: float | None = None
    ) -> None:
        """`plan` is None if the learner wants the rows. `gain` is the block's share of the whole input."""
        self.records, self.fraction = len(batch), batch.fraction
        self._batch, self._context, self._gain = batch, context, gain
        self._shares = [tasks.Share(each) for each in shared_out(batch.splits, context.spec, plan)]
        is_carried = all(split.is_carried for split in batch.splits)
        self._is_short = is_carried or plan is None or self.records <= KEPT_ROWS
        letters = (math.inf if self._is_short else MOST_LETTERS) if context.keep_rejected else 0
        rooms = rooms_in(plan.layout) if plan and not self._is_short else {}
        self._orders = tasks.Orders(context.spec, rules, plan, letters, rooms)  # of the latest reading
        self._first: tasks.Result | None = None if self._shares else tasks.Result()
        self._unread = set(range(len(self._shares)))
        self._started = threading.Event()
        self._failure: BaseException | None = None
        self._forget()

    @property
    def rules(self) -> RowRules:
        return self._orders.rules

    def start(self, slots: Slots) -> None:
        """On the thread that runs ahead: hand out the first reading, without waiting for its result."""
        try:
            with suppress(BlockLost):  # it is sent again when its turn comes
                if self._shares:
                    self._spread.read(self._orders, self._note_read, slots)
        except BaseException as error:
            self._failure = error
        if self._spread.total is None:
            self._forget()
        self._started.set()

    def locate(self) -> Position:
        """The position after the block. Call it once, before `rejections`."""
        return self._batch.locate([each for report in self._read().reports for each in report.receipts])

    def rejections(self) -> Iterator[Rejections]:
        """Each share's in turn, and after them any dead letters that were too many to come along."""
        for share, report in zip(self._shares, self._read().reports, strict=True):
            yield self._placed(report.rejections())
            if self._context.keep_rejected and not report.has_all_letters:
                yield from map(self._placed, self._letters(share.splits))

    def sighting(self) -> ShareSurvey | None:
        """What the workers noted of the rows, if the rules had a limits."""
        parts = [report.summary.seen for report in self._read().reports if report.summary.seen]
        return ShareSurvey.total(parts) if parts else None

    def has_rows(self) -> bool:
        first = self._read()
        return first.tables is not None or bool(first.pieces)

    def screen_again(self, rules: RowRules) -> None:
        """Begin the block afresh, under other rules."""
        self._orders, self._first = replace(self._orders, rules=rules), None
        self._forget()

    def absorbed_by(self, learner: Learner, budget: MemoryBudget) -> Learner:
        if not self.has_rows():
            return learner
        seconds, start = self._context.figures.stage_seconds, time.perf_counter()
        waited, tables = seconds["wait"], self._read().tables
        if tables and self._orders.rooms and tables.layout != learner.fitted.tables.layout:
            tables = fitted_to(tables, learner.plan())
        absorbed = learner.absorb(self, tables, budget)
        seconds["solve"] += time.perf_counter() - start - (seconds["wait"] - waited)
        return absorbed

    def rows(self) -> Rows:
        return Rows.concatenate(self._read().pieces)

    def tabulate(self, plan: Plan) -> Tables:
        self._orders, self._spread.total = replace(self._orders, plan=plan, most_letters=None, rooms={}), None
        tables = self._result().tables
        assert tables is not None  # only a block with usable rows is tabulated again
        return tables

    def smooth(self, tables: Tables, bandwidths: Sequence[np.ndarray]) -> Iterator[Statistics]:
        """The latest tables are already on a worker, so `tables` need not travel."""
        workers, left, pending = self._context.workers, list(bandwidths), deque[Task]()

        def some() -> list[Statistics]:
            if not pending:
                total, home = self._total()
                places = list(dict.fromkeys([home, *workers.places()]))
                count = min(math.ceil(len(places) / IN_FLIGHT), MOST_SMOOTHERS)
                for group, place in zip(equal_runs(left, [1] * len(left), count), places, strict=False):
                    given = (total, tables.layout, group)
                    pending.append(workers.submit(tasks.smooth, *given, place=place, urgent=True))
            return self._spread.result(pending.popleft()).statistics

        def forget() -> None:
            pending.clear()
            self._forget()

        while left:
            statistics = self._context.persist(some, forget)
            del left[: len(statistics)]
            yield from statistics

    def _read(self) -> tasks.Result:
        """The result of the first reading."""
        if self._first is None:
            with self._context.figures.timing("wait"):
                self._context.wait_for(self._started)
            if self._failure:
                raise self._failure
            self._first = self._result()
        return self._first

    def _result(self) -> tasks.Result:
        return self._context.persist(lambda: self._spread.result(self._total().task), self._forget)

    def _total(self) -> Placed:
        """The task that sums the latest reading. If there is none, the reading is handed out now."""
        with self._context.figures.timing("wait"):
            return self._spread.total or self._spread.read(self._orders, self._note_read)

    def _note_read(self, index: int) -> None:
        with suppress(KeyError):
            self._unread.remove(index)
            records = len(self._shares[index])
            self._context.figures.note_read(records, self._gain and self._gain * records / self.records)

    def _forget(self) -> None:
        self._spread = Spread(self._shares, self._context, keeps_rows=self._is_short)

    def _letters(self, splits: Sequence[Split]) -> Iterator[Rejections]:
        """The splits are read again, a few ahead of the one whose letters are being written."""
        context, orders = self._context, replace(self._orders, plan=None, most_letters=math.inf)
        left, pending = deque(splits), deque[Task]()

        def letters() -> Rejections:
            places = context.workers.places()
            for at in range(len(pending), min(len(left), len(places), LETTERS_AHEAD)):
                share, place = tasks.Share([left[at]]), places[(len(left) - at) % len(places)]
                pending.append(context.workers.submit(tasks.examine, share, orders, place=place, urgent=True))
            (report,) = context.result(pending.popleft()).reports
            return Rejections(0, np.zeros(0, np.intp), {}, {}, report.summary.letters)

        while left:
            yield context.persist(letters, pending.clear)
            left.popleft()

    def _placed(self, found: Rejections) -> Rejections:
        place = self._batch.place
        letters = [(why, replace(each, position=place(each.position))) for why, each in found.letters]
        return replace(found, letters=letters, examples={k: place(v) for k, v in found.examples.items()})


def tabulate_splits(
    splits: Sequence[Split], plan: Plan, rules: RowRules, context: RunContext
) -> Tables | None:
    """The tables of any number of splits, with nothing reported. None if they hold no usable row."""
    shares = [tasks.Share(each) for each in shared_out(splits, context.spec, plan)]
    orders = tasks.Orders(context.spec, rules, plan, None)

    def tables() -> Tables | None:
        spread = Spread(shares, context, keeps_rows=False)
        return spread.result(spread.read(orders, lambda index: None).task).tables

    return context.persist(tables) if shares else None
