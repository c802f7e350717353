"""Commits by time, on a thread of its own. A Learner is immutable, so the run goes on meanwhile."""

import threading
import time

from pipeline.process.figures import RunFigures
from pipeline.run.guard import RowGuard
from pipeline.sources.base import Source
from pipeline.store import Checkpoint, Store

# How often a run with nothing to commit looks whether another has taken its store over.
IDLE_SECONDS = 2.0


class Checkpointer:
    def __init__(
        self, store: Store, seconds: float, figures: RunFigures, rejects: RowGuard, source: Source
    ) -> None:
        self._store, self._seconds, self._figures = store, seconds, figures
        self._rejects, self._source = rejects, source
        self._offered: Checkpoint | None = None
        self._committed: Checkpoint | None = None
        self._error: Exception | None = None
        self._finishing = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="ogam-checkpoint", daemon=True)
        self._thread.start()

    def offer(self, checkpoint: Checkpoint) -> None:
        """Make this the state that the next commit writes."""
        self._offered = checkpoint
        self._wake.set()

    def check(self) -> None:
        if self._error:
            raise self._error

    def finish(self) -> None:
        """Commit the last state offered, and wait for that."""
        self._finishing = True
        self._wake.set()
        self._thread.join()
        self.check()

    def _work(self) -> None:
        due = time.monotonic() + self._seconds
        try:
            while True:
                self._wake.clear()
                finishing, checkpoint = self._finishing, self._offered
                wait = IDLE_SECONDS
                if checkpoint is not None and checkpoint is not self._committed:
                    wait = 0 if finishing else due - time.monotonic()
                    if wait <= 0:
                        self._commit(checkpoint)
                        due = time.monotonic() + self._seconds
                if finishing:
                    return
                if not self._wake.wait(min(wait, IDLE_SECONDS)) and wait >= IDLE_SECONDS:
                    self._store.check()
        except Exception as error:
            self._error = error

    def _commit(self, checkpoint: Checkpoint) -> None:
        with self._figures.timing("checkpoint"):
            # 1. Dead letters: a crash after this step repeats them, and never loses them.
            self._rejects.flush()
            # 2. Statistics, estimate and positions, in one atomic step.
            self._store.commit(checkpoint)
            # 3. Kafka's group offsets, which only lag tools read.
            self._source.committed(checkpoint.position)
        self._committed = checkpoint
        self._figures.checkpoints += 1
        self._figures.checkpoint_time = time.time()
