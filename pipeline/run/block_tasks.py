"""The tasks of one block: each reads a share of its splits, and their results are added in a tree."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ogam_core.tables.smoothing import Statistics
from ogam_core.terms import Layout

from ..decoding.chunks import Record
from ..process.figures import RunFigures
from ..process.stopping import Interrupted
from ..sources.base import Split
from ..workers import tasks
from ..workers.base import BlockLost, Task
from ..workers.slots import Slots
from ..workers.tree import Placed, SumTree
from .context import RunContext
from .sizes import IN_FLIGHT, equal_runs

# Each worker that helps to smooth a block needs a copy of its tables.
MOST_SMOOTHERS = 4
# The splits that are read for their dead letters while those of an earlier one are being written.
LETTERS_AHEAD = 4


@dataclass(frozen=True)
class _TaskEnds:
    """Follows the tasks of one reading as they end.

    Each task refers to it. It must not refer to them, or their tables would await the garbage collector.
    """

    shares: Sequence[tasks.Share]
    unread: set[int]  # the indices of the shares that no reading has finished yet
    on_read: Callable[[tasks.Share], None]
    figures: RunFigures | None  # given if this reading repeats one, and is long enough to show its progress
    successes: list[bool] = field(default_factory=list)

    def note(self, index: int, succeeded: bool) -> None:
        self.successes.append(succeeded)
        if succeeded:
            with suppress(KeyError):
                self.unread.remove(index)
                self.on_read(self.shares[index])
        if self.figures:
            is_over = len(self.successes) == len(self.shares) or not all(self.successes)
            self.figures.again = None if is_over else len(self.successes) / len(self.shares)


class BlockTasks:
    """Runs a block's tasks on the workers, and runs them again if the workers lose them."""

    def __init__(
        self,
        shares: Sequence[tasks.Share],
        request: tasks.Request,
        context: RunContext,
        keeps_rows: bool,
        on_read: Callable[[tasks.Share], None] = lambda share: None,
    ) -> None:
        """With `keeps_rows`, the decoded rows stay on the workers for later requests.

        `on_read` is called once for each share, when it has first been read.
        """
        self.shares, self.request = shares, request
        self._context, self._keeps_rows, self._on_read = context, keeps_rows, on_read
        self._unread = set(range(len(shares)))
        self._total: Placed | None = None  # the task that sums the results of `request`
        self._sent: list[Task] = []  # the shares that had to travel to a worker
        self._decoded: list[Placed] = []

    def start(self, slots: Slots) -> None:
        """Hand out the tasks as `slots` come free, without waiting for their result."""
        try:
            self._total = self._hand_out(slots, urgent=False) if self.shares else None
        except BlockLost:
            self._forget()  # `wait` hands them out again

    def wait(self) -> tasks.Result:
        """Return the summed result of the latest request, handing it out first if that is needed."""
        if not self.shares:
            return tasks.Result()
        return self._context.retry(lambda: self._result(self._total_task().task), self._forget)

    def run(self, request: tasks.Request) -> tasks.Result:
        """Read the block for another request, and return the summed result."""
        if request.rules is not self.request.rules:  # the rows that were kept passed the old ones
            self._forget()
        self.request, self._total = request, None
        return self.wait()

    def smooth(self, layout: Layout, bandwidths: Sequence[np.ndarray]) -> Iterator[Statistics]:
        """Yield the statistics of the latest request's tables, for each vector of bandwidths in turn."""
        workers, left, pending = self._context.workers, list(bandwidths), deque[Task]()

        def next_group() -> list[Statistics]:
            if not pending:
                total, home = self._total_task()
                places = list(dict.fromkeys([home, *workers.places()]))
                count = min(math.ceil(len(places) / IN_FLIGHT), MOST_SMOOTHERS)
                for group, place in zip(equal_runs(left, [1] * len(left), count), places, strict=False):
                    task = workers.submit(tasks.smooth, total, layout, group, place=place, urgent=True)
                    pending.append(task)
            return self._result(pending.popleft()).statistics

        def forget() -> None:
            pending.clear()
            self._forget()

        while left:
            statistics = self._context.retry(next_group, forget)
            del left[: len(statistics)]
            yield from statistics

    def dead_letters(self, splits: Sequence[Split]) -> Iterator[list[tuple[str, Record]]]:
        """Read these splits again, and yield the rejected records of each with their reasons."""
        context, request = self._context, tasks.Request(self.request.spec, self.request.rules, None, math.inf)
        left, pending = deque(splits), deque[Task]()

        def next_letters() -> list[tuple[str, Record]]:
            places, submit = context.workers.places(), context.workers.submit
            for at in range(len(pending), min(len(left), len(places), LETTERS_AHEAD)):
                share, place = tasks.Share([left[at]]), places[(len(left) - at) % len(places)]
                pending.append(submit(tasks.examine, share, request, place=place, urgent=True))
            (report,) = context.result(pending.popleft()).reports
            return report.summary.letters

        while left:
            yield context.retry(next_letters, pending.clear)
            left.popleft()

    def _total_task(self) -> Placed:
        if self._total is None:
            with self._context.figures.timing("wait"):
                self._total = self._hand_out(Slots(self._context.workers), urgent=True)
        return self._total

    def _hand_out(self, slots: Slots, urgent: bool) -> Placed:
        """Submit a task for each share as a worker comes free, and return the task that sums them."""
        workers, request = self._context.workers, self.request
        tree = SumTree(workers)
        shows_again = urgent and not self._keeps_rows
        ends = _TaskEnds(
            self.shares, self._unread, self._on_read, self._context.figures if shows_again else None
        )
        for index, share in enumerate(self.shares):
            if not all(ends.successes):  # the sum will have its error
                break
            if index < len(self._decoded):
                task, place = self._decoded[index]
            else:
                place = slots.free_place(self._check)
                task = self._as_argument(share, place)
                if self._keeps_rows:
                    task = workers.submit(tasks.decode, task, request, place=place, urgent=urgent)
                    self._decoded.append(Placed(task, place))
            if request.plan is not None:
                task = workers.submit(tasks.tabulate, task, request, place=place, urgent=urgent)
            slots.fill(place, task, partial(ends.note, index))
            tree.add(Placed(task, place))
        return tree.root()

    def _as_argument(self, share: tasks.Share, place: str) -> Task:
        """Send a share that holds its records to the worker. Any other is small, and goes in the task."""
        if not any(split.is_carried for split in share.splits):
            return share
        self._sent.append(self._context.workers.send(share, place))
        return self._sent[-1]

    def _result(self, task: Task) -> tasks.Result:
        return self._context.result(task, self._sent)

    def _forget(self) -> None:
        self._total, self._sent, self._decoded = None, [], []

    def _check(self) -> None:
        """Raise if the run has ended, or if a signal has come and the block is too long to finish in time."""
        self._context.stop.check()
        if self._context.ended.is_set() or (self._context.stop.requested and not self._keeps_rows):
            raise Interrupted
