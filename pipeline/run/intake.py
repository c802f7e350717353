"""Running ahead: later blocks are planned and handed to the workers while the coordinator merges one."""

import queue
import threading
from contextlib import suppress
from typing import NamedTuple

from ..process.stopping import READER_THREAD
from ..sources.base import Source
from ..store import Checkpoint
from ..workers.base import LOOK_SECONDS
from ..workers.slots import Slots
from .blocks import PendingBlock, ReadBlock, Tabulating
from .context import RunContext
from .sizes import BlockSize, ReadProgress, comes_as_rows


class _Order(NamedTuple):
    """What to read as one block. It follows from the model as it was a fixed number of blocks earlier."""

    size: BlockSize
    model: Tabulating | None  # None if the learner wants the rows
    records: int  # that the model had then taken


class Intake:
    """Gives the coordinator its blocks. One thread plans them, and another hands them to the workers."""

    def __init__(
        self, source: Source, context: RunContext, block_rows: int | None, from_pipe: bool = False
    ) -> None:
        self._source, self._context, self._stop = source, context, context.stop
        self._block_rows, self._from_pipe = block_rows, from_pipe
        self._in_flight = 0
        self._orders: queue.SimpleQueue[_Order | None] = queue.SimpleQueue()
        self._unstarted: queue.SimpleQueue[PendingBlock | None] = queue.SimpleQueue()
        self._blocks: queue.SimpleQueue[PendingBlock | BaseException | None] = queue.SimpleQueue()
        # A daemon, because it may be waiting on standard input when the run ends.
        threading.Thread(target=self._read, name=READER_THREAD, daemon=True).start()
        threading.Thread(target=self._start, name="ogam-send", daemon=True).start()

    def next(self, state: Checkpoint) -> ReadBlock | None:
        """Return the next block once the workers have read it, or None at the end.

        Later blocks are asked for here and nowhere else, so reading never runs far ahead of learning.
        """
        self._order(state)
        if not self._in_flight:
            return None
        self._in_flight -= 1
        block = self._await_block()
        if isinstance(block, BaseException):
            raise block
        return None if block is None else block.wait()

    def close(self) -> None:
        self._orders.put(None)
        self._context.ended.set()

    def _await_block(self) -> PendingBlock | BaseException | None:
        while True:
            self._stop.check()
            with suppress(queue.Empty):
                return self._blocks.get(timeout=LOOK_SECONDS)

    def _order(self, state: Checkpoint) -> None:
        learner, size = state.learner, BlockSize.following(state, self._block_rows)
        model = None if learner.wants_rows else Tabulating.of(learner)
        while self._in_flight < size.in_flight and not self._stop.requested:
            self._in_flight += 1
            self._orders.put(_Order(size, model, state.records))

    def _read(self) -> None:
        progress = None
        try:
            while order := self._orders.get():
                progress = progress or ReadProgress(order.records)
                with self._context.figures.reading(self._from_pipe):
                    batch = self._source.read(order.size.rows(progress))
                if batch is None:
                    break
                progress = progress.including(batch)
                model = None if comes_as_rows(batch) else order.model
                block = PendingBlock(batch, self._context, model, progress.gain)
                self._unstarted.put(block)
                self._blocks.put(block)
                del batch, block
            self._blocks.put(None)
        except BaseException as error:
            self._blocks.put(error)
        finally:
            self._unstarted.put(None)

    def _start(self) -> None:
        """Hand each block to the workers. They may be busy, so this is not done on the reading thread."""
        slots = Slots(self._context.workers)
        while block := self._unstarted.get():
            block.start(slots)
            del block
