"""The coordinator's loop: each block, in order, from the source to a checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from ogam_core.errors import InputError
from ogam_core.fitting.memory import MemoryBudget

from ..process.figures import RunFigures
from ..process.stopping import Stop
from ..sources.base import Position
from ..store import Checkpoint, Store
from .checkpointer import Checkpointer
from .guard import RowGuard
from .intake import Intake
from .outliers import judged
from .passes import FurtherPasses


@dataclass(frozen=True)
class Coordinator:
    intake: Intake
    guard: RowGuard
    store: Store
    checkpointer: Checkpointer
    figures: RunFigures
    stop: Stop
    merged: Callable[[Position], None]  # told the position after each block
    budget: MemoryBudget
    passes: FurtherPasses | None  # for files

    def run(self, first: Checkpoint, may_reject_all: bool, may_be_empty: bool) -> None:
        """Learn until the source ends or a signal comes.

        With `may_reject_all`, a run of nothing but rejected rows still moves an existing model's position.
        With `may_be_empty`, it is no error for a model without rows to find no record.
        """
        try:
            with self.stop.gracefully():
                self._learn(first, may_reject_all, may_be_empty)
        finally:
            self.figures.running = False

    def _learn(self, first: Checkpoint, may_reject_all: bool, may_be_empty: bool) -> None:
        state, guard, figures = first, self.guard, self.figures
        while (block := self.intake.next(state)) is not None:
            # 1. The workers have read it. See that they held its rows to the right limits.
            learner, evicted = judged(block, state.learner)
            position = block.locate()
            # 2. Count and pass on what was rejected. The guard stops the run if that is most of it.
            for rejections in chain(evicted, block.rejections()):
                guard.add([rejections])
            # 3. Add its tables and solve, unless the model would outgrow the memory.
            learner = block.absorbed_by(learner, self.budget)
            figures.advance(learner, guard.counts, guard.left_out, block.records)
            figures.running = not self.stop.requested
            self.merged(position)
            if not block.records and not any(figures.lag.values()):
                guard.caught_up()
            # 4. Offer the model and its position together, for the next commit.
            if block.records or position != state.position or guard.excused != state.excused:
                state = replace(
                    state, learner=learner, position=position, run=figures.summary(), **guard.tally()
                )
                self.store.note(state)
                if _worth_keeping(state, first, may_reject_all):
                    (self.checkpointer.withhold if guard.suspect else self.checkpointer.offer)(state)
        if self.stop.requested:
            return
        if not _worth_keeping(state, first, may_reject_all) and (state.records or not may_be_empty):
            raise InputError(
                f"The store is unchanged, because no row could be used: {self._cause(state, first)}"
            )
        guard.caught_up()
        if state is not first:
            state = state if guard.excused == state.excused else replace(state, excused=0)
            self.checkpointer.offer(state)
        if self.passes:
            self.passes.after(state, partial(self.checkpointer.offer, urgent=True))

    def _cause(self, state: Checkpoint, first: Checkpoint) -> str:
        if state.rejected != first.rejected:
            way_past = " To pass them for good, add --keep-going." if state.learner.rows else ""
            return self.guard.summary() + way_past
        if left_out := state.left_out - first.left_out:
            return f"--where left out all {left_out:,} of them."
        return "the input holds none."


def _worth_keeping(state: Checkpoint, first: Checkpoint, may_reject_all: bool) -> bool:
    if state.learner.rows > first.learner.rows:
        return True
    return state.learner.rows > 0 and (may_reject_all or state.rejected == first.rejected)
