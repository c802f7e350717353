"""The coordinator's loop: each block, in order, from the source to a checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from ogam_core.data.rows import Rows
from ogam_core.errors import InputError
from ogam_core.fitting.memory import MemoryBudget
from ogam_core.learning.learner import Learner

from ..process.figures import RunFigures
from ..process.stopping import Stop
from ..sources.base import Position
from ..store import Checkpoint, Store
from .absorbing import absorb_tables
from .blocks import ReadBlock
from .checkpointer import Checkpointer
from .guard import RowGuard
from .intake import Intake
from .outliers import screen_outliers
from .passes import FurtherPasses


@dataclass(frozen=True)
class Coordinator:
    first: Checkpoint  # the state that the run begins from
    intake: Intake
    guard: RowGuard
    store: Store
    checkpointer: Checkpointer
    figures: RunFigures
    stop: Stop
    merged: Callable[[Position], None]  # told the position after each block
    budget: MemoryBudget
    passes: FurtherPasses | None  # for files
    may_reject_all: bool  # whether a run of nothing but rejected rows still moves a model's position
    may_be_empty: bool  # whether it is no error for a model without rows to find no record

    def run(self) -> None:
        """Learn until the source ends or a signal comes."""
        try:
            with self.stop.gracefully():
                state = self.first
                while (block := self.intake.next(state)) is not None:
                    state = self._learn(state, block)
                    del block  # its tables need not outlive the wait for the next
                if not self.stop.requested:
                    self._finish(state)
        finally:
            self.figures.running = False

    def _learn(self, state: Checkpoint, block: ReadBlock) -> Checkpoint:
        """Return the state after a block that the workers have read."""
        guard, figures = self.guard, self.figures
        # 1. Settle which rows are outliers. If the workers used the wrong limits, they read it again.
        block, learner, evicted = screen_outliers(block, state.learner)
        # 2. Count the rejected rows and write their dead letters. The guard stops the run if most are.
        position, rejections = block.accept()
        for each in chain(evicted, rejections):
            guard.add([each])
        # 3. Add the block to the model.
        learner, rows = self._absorb(learner, block)
        # 4. Show the progress.
        figures.advance(learner, guard.counts, guard.left_out, block.records)
        figures.running = not self.stop.requested
        self.merged(position)
        if not block.records and not any(figures.lag.values()):
            guard.caught_up()
        # 5. Offer the model and its position together, for the next commit.
        if block.records or position != state.position or guard.excused != state.excused:
            state = replace(state, learner=learner, position=position, run=figures.summary(), **guard.tally())
            self.store.note(state)
            if self._is_worth_keeping(state):
                offer = self.checkpointer.withhold if guard.suspect else self.checkpointer.offer
                offer(state, None if evicted else rows)
        return state

    def _absorb(self, learner: Learner, block: ReadBlock) -> tuple[Learner, list[Rows] | None]:
        """Return the learner with the block in it, and the block's rows, or None if it came as tables.

        It raises if the model would outgrow the memory.
        """
        if not block.has_rows:
            return learner, []
        with self.figures.timing("solve", without="wait"):
            if block.result.tables is None:
                rows = block.rows()
                return learner.take(rows, self.budget), [rows]
            return absorb_tables(learner.caught_up(self.budget), block, self.budget), None

    def _finish(self, state: Checkpoint) -> None:
        """Offer the last state at the end of the input, and read files again if their order calls for it."""
        if not self._is_worth_keeping(state) and (state.records or not self.may_be_empty):
            raise InputError(f"The store is unchanged, because no row could be used: {self._cause(state)}")
        self.guard.caught_up()
        if state is not self.first:
            state = state if self.guard.excused == state.excused else replace(state, excused=0)
            self.checkpointer.offer(state, [])
        if self.passes:
            self.passes.refit_if_needed(state.caught_up(), partial(self.checkpointer.offer, urgent=True))

    def _is_worth_keeping(self, state: Checkpoint) -> bool:
        if state.learner.rows > self.first.learner.rows:
            return True
        return state.learner.rows > 0 and (self.may_reject_all or state.rejected == self.first.rejected)

    def _cause(self, state: Checkpoint) -> str:
        if state.rejected != self.first.rejected:
            way_past = " To pass them for good, add --keep-going." if state.learner.rows else ""
            return self.guard.summary() + way_past
        if left_out := state.left_out - self.first.left_out:
            return f"--where left out all {left_out:,} of them."
        return "the input holds none."
