"""A block's tasks: each reads a share of its splits, and their results are added in a tree."""

from collections.abc import Callable, Sequence
from functools import partial

from ..process.stopping import Interrupted
from ..workers import tasks
from ..workers.base import Task
from ..workers.slots import Slots
from ..workers.tree import Placed, SumTree
from .context import RunContext


class Spread:
    """What the workers hold of one block. After a loss, it is dropped for a new one."""

    def __init__(self, shares: Sequence[tasks.Share], context: RunContext, keeps_rows: bool) -> None:
        self.total: Placed | None = None  # of the latest reading
        self._shares, self._context, self._keeps_rows = shares, context, keeps_rows
        self._sent: list[Task] = []
        self._decoded: list[Placed] = []

    def read(self, orders: tasks.Orders, done: Callable[[int], None], slots: Slots | None = None) -> Placed:
        """Hand out the shares as workers come free. `done` is told the index of each that has been read.

        Blocks that run ahead queue for the same `slots`. Without any, the coordinator waits for this one.
        """
        workers, urgent, self.total = self._context.workers, slots is None, None
        slots, tree = slots or Slots(workers), SumTree(workers)
        outcomes: list[bool] = []

        def ended(index: int, succeeded: bool) -> None:
            outcomes.append(succeeded)
            if succeeded:
                done(index)
            if urgent and not self._keeps_rows:
                is_over = len(outcomes) == len(self._shares) or not all(outcomes)
                self._context.figures.again = None if is_over else len(outcomes) / len(self._shares)

        for index, share in enumerate(self._shares):
            if not all(outcomes):  # the sum will have its error
                break
            if index < len(self._decoded):
                task, place = self._decoded[index]
            else:
                place = slots.free_place(self._check)
                task = self._with_worker(share, place)
                if self._keeps_rows:
                    task = workers.submit(tasks.decode, task, orders, place=place, urgent=urgent)
                    self._decoded.append(Placed(task, place))
            if orders.plan is not None:
                task = workers.submit(tasks.tabulate, task, orders, place=place, urgent=urgent)
            slots.fill(place, task, partial(ended, index))
            tree.add(Placed(task, place))
        self.total = tree.root()
        return self.total

    def result(self, task: Task) -> tasks.Result:
        return self._context.result(task, self._sent)

    def _with_worker(self, share: tasks.Share, place: str) -> Task:
        """A share that only says where its records are goes in the task, which can then be run again."""
        if not any(split.is_carried for split in share.splits):
            return share
        self._sent.append(self._context.workers.send(share, place))
        return self._sent[-1]

    def _check(self) -> None:
        """After a signal, a long block that still waits for workers would not end in time."""
        self._context.stop.check()
        if self._context.ended.is_set() or (self._context.stop.requested and not self._keeps_rows):
            raise Interrupted
