"""The coordinator's loop: each block, in order, from the source to a checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass

from ogam_core.errors import InputError
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.run.checkpointer import Checkpointer
from pipeline.run.guard import RowGuard
from pipeline.run.intake import Intake
from pipeline.sources.base import Position
from pipeline.store import Checkpoint, Store


@dataclass(frozen=True)
class Coordinator:
    intake: Intake
    rejects: RowGuard
    store: Store
    checkpointer: Checkpointer
    figures: RunFigures
    stop: Stop
    merged: Callable[[Position], None]  # told the position after each block
    may_reject_all: bool  # a run of nothing but rejected rows still moves an existing model's position

    def run(self, first: Checkpoint) -> None:
        """Learn until the source ends or a signal comes. Even after an error, commit what is sound."""
        try:
            with self.stop.gracefully():
                self._learn(first)
        finally:
            self.figures.running = False
            self.checkpointer.finish()

    def _learn(self, first: Checkpoint) -> None:
        state = first
        while (block := self.intake.next(state.learner)) is not None:
            self.checkpointer.check()
            self.rejects.add(block.rejections())
            learner = block.absorbed_by(state.learner)
            self.figures.advance(learner, self.rejects.counts)
            self.figures.running = not self.stop.requested
            self.merged(block.position)
            if block.records or block.position != state.position:
                state = Checkpoint(learner, block.position, self.rejects.counts, self.figures.summary())
                self.store.note(state)
                # A streak of rejected rows may yet stop the run, and then the store must still lie before it.
                if self._worth_keeping(state, first) and not self.rejects.suspect:
                    self.checkpointer.offer(state)
        if self.stop.requested:
            return
        if not self._worth_keeping(state, first):
            cause = self.rejects.summary() if state.rejected != first.rejected else "the input holds none."
            raise InputError(f"The store is unchanged, because no row could be used: {cause}")
        if state is not first:
            self.checkpointer.offer(state)

    def _worth_keeping(self, state: Checkpoint, first: Checkpoint) -> bool:
        if state.learner.rows > first.learner.rows:
            return True
        return state.learner.rows > 0 and (self.may_reject_all or state.rejected == first.rejected)
