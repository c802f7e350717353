"""Reading ahead: how large the blocks are, and how many are in flight."""

import queue
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ogam_core.model.spec import Spec
from ogam_core.tables.tabulation import Plan
from pipeline.process.stopping import READER_THREAD
from pipeline.run.blocks import RunContext, SharedBlock
from pipeline.sources.base import Source
from pipeline.store import Checkpoint
from pipeline.workers.base import LOOK_SECONDS

# One block is merged while the next is tabulated and a third is read. The number is fixed, so that the
# estimate at which a block is tabulated, and hence the model, does not depend on the number of workers.
IN_FLIGHT = 3
# Smoothing a block and moving its tables cost the same whatever its rows, and more with each term.
ROWS_PER_TERM = 125_000
MOST_ROWS = 1_000_000
# Row groups that the workers read for themselves take no memory while they wait, so their blocks are longer.
# They are one to four of the groups that Arrow writes by default: fewer for a model of many columns, since
# workers on other machines are sent the values, and hold them.
ROW_GROUP = 1 << 20
MOST_ROW_GROUPS = 4
COLUMN_GROUPS = 40
# Rejected rows leave the warm-up a little short, and it must not ask for the rest one by one.
FEWEST_ROWS = 100


def default_block_rows(spec: Spec) -> int:
    return min(ROWS_PER_TERM * max(spec.smooth_terms, 2), MOST_ROWS)


def parquet_block_rows(spec: Spec) -> int:
    """It does not depend on where the workers are, so that the model does not."""
    return ROW_GROUP * min(max(COLUMN_GROUPS // len(spec.columns()), 1), MOST_ROW_GROUPS)


class Intake:
    """One thread reads blocks, and another hands them to the workers. Sizes and plans depend on the model."""

    def __init__(self, source: Source, context: RunContext, block_rows: int, from_pipe: bool = False) -> None:
        self._source, self._context, self._block_rows, self._stop = source, context, block_rows, context.stop
        self._from_pipe = from_pipe
        self._sizes: deque[int] = deque()  # of the blocks in flight
        self._orders: queue.SimpleQueue[tuple[int, Plan | None, int] | None] = queue.SimpleQueue()
        self._batches: queue.SimpleQueue[Callable[[], SharedBlock] | BaseException | None] = (
            queue.SimpleQueue()
        )
        self._blocks: queue.SimpleQueue[SharedBlock | BaseException | None] = queue.SimpleQueue()
        # A daemon, because it may be waiting on standard input when the run ends.
        threading.Thread(target=self._read, name=READER_THREAD, daemon=True).start()
        threading.Thread(target=self._send, name="ogam-send", daemon=True).start()

    def next(self, state: Checkpoint) -> SharedBlock | None:
        """The next block in order, or None at the end. Asking for blocks only here is the back-pressure."""
        self._order(state)
        if not self._sizes:
            return None
        self._sizes.popleft()
        block = self._await_block()
        if isinstance(block, BaseException):
            raise block
        return block

    def close(self) -> None:
        self._orders.put(None)

    def _await_block(self) -> SharedBlock | BaseException | None:
        while True:
            self._stop.check()
            with suppress(queue.Empty):
                return self._blocks.get(timeout=LOOK_SECONDS)

    def _order(self, state: Checkpoint) -> None:
        learner = state.learner
        # The room is for rows, and under a condition it takes several records to give one.
        kept = state.records - state.left_out + FEWEST_ROWS
        room = learner.room() * (kept + state.left_out) // kept
        size = min(self._block_rows, max(room, FEWEST_ROWS) if learner.wants_rows and learner.rows else room)
        # A young model has room for one block at a time, so its blocks grow until they are full.
        depth = 1 if learner.wants_rows else min(room // size, IN_FLIGHT)
        plan = None if learner.wants_rows else learner.plan()
        while len(self._sizes) < depth and not self._stop.requested:
            self._sizes.append(size)
            self._orders.put((size, plan, max(depth - 1, 1)))

    def _read(self) -> None:
        try:
            while order := self._orders.get():
                size, plan, overlap = order
                with self._context.figures.reading(self._from_pipe):
                    batch = self._source.read(size)
                if batch is None:
                    break
                self._batches.put(partial(SharedBlock, batch, plan, self._context, overlap))
                del batch
            self._batches.put(None)
        except BaseException as error:
            self._batches.put(error)

    def _send(self) -> None:
        """A busy worker is slow to take a block, and the reading must not wait for that."""
        try:
            while callable(start := self._batches.get()):
                self._blocks.put(start())
                del start
            self._blocks.put(start)
        except BaseException as error:
            self._blocks.put(error)
