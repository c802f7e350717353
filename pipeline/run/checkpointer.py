"""Commits by time, on a thread of its own. A Learner is immutable, so the run goes on meanwhile."""

import logging
import threading
import time

from ..process.figures import RunFigures
from ..process.stopping import Stop
from ..sources.base import Source
from ..store import Checkpoint, Store
from ..store.alarms import alarms_in
from ..store.retention import BEFORE_ALARM, BEFORE_REJECTS
from .guard import RowGuard
from .pacing import CheckpointPace

# How often the thread looks at the clock.
TICK_SECONDS = 0.25
# How often a run that is not committing looks whether another has taken its store over, and for alarms.
LOOK_SECONDS = 2.0
ALARM_SECONDS = 5.0
# A streak of rejected rows holds checkpoints back for this long at most.
PAUSE_SECONDS = 60.0

log = logging.getLogger("ogam.run")


class Checkpointer:
    """If it fails, or finds the run fenced off, it tells `stop`."""

    def __init__(
        self,
        store: Store,
        pace: CheckpointPace,
        figures: RunFigures,
        guard: RowGuard,
        source: Source,
        stop: Stop,
    ) -> None:
        self._store, self._pace, self._figures = store, pace, figures
        self._guard, self._source, self._stop = guard, source, stop
        self._lock = threading.Lock()
        self._offered: Checkpoint | None = None
        self._urgent = False
        self._withheld: Checkpoint | None = None  # newer than the one offered, but ending in rejected rows
        self._streak_began: float | None = None
        # These belong to the thread.
        self._committed: Checkpoint | None = None
        self._examined: Checkpoint | None = None
        self._examined_at = time.monotonic()
        self._hold: str | None = None  # why the store's current checkpoint is to be kept
        self._alarmed = bool(alarms_in(store.root.status))
        self._passed_streak: float | None = None  # the streak that has outlasted its pause
        self._finishing = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="ogam-checkpoint", daemon=True)
        self._thread.start()

    def __enter__(self) -> "Checkpointer":
        return self

    def __exit__(self, *error: object) -> None:
        """Even after an error, commit what is sound."""
        self.finish()

    def offer(self, checkpoint: Checkpoint, urgent: bool = False) -> None:
        """Make this the state that the next commit writes."""
        with self._lock:
            self._offered, self._withheld, self._streak_began = checkpoint, None, None
            self._urgent |= urgent
        self._wake.set()

    def withhold(self, checkpoint: Checkpoint) -> None:
        """This state ends in rejected rows that may yet stop the run, so the store should stay before it."""
        with self._lock:
            self._withheld, self._streak_began = checkpoint, self._streak_began or time.monotonic()
        self._wake.set()

    def finish(self) -> None:
        """Commit the last state offered, and wait for that."""
        self._finishing = True
        self._wake.set()
        self._thread.join()
        self._stop.check()

    def _work(self) -> None:
        looked = time.monotonic()
        try:
            while True:
                self._wake.clear()
                finishing = self._finishing
                checkpoint = self._next(finishing)
                if checkpoint is not None and checkpoint is not self._committed:
                    if finishing or self._urgent or self._pace.is_due(checkpoint.records):
                        self._commit(checkpoint)
                    else:
                        self._look_for_alarms(checkpoint)
                if finishing:
                    return
                if time.monotonic() - looked >= LOOK_SECONDS:
                    self._store.check()
                    looked = time.monotonic()
                self._wake.wait(TICK_SECONDS)
        except Exception as error:
            self._stop.fail(error)

    def _next(self, finishing: bool) -> Checkpoint | None:
        with self._lock:
            offered, withheld, began = self._offered, self._withheld, self._streak_began
        waited = 0.0 if began is None else time.monotonic() - began
        if withheld is None or waited < PAUSE_SECONDS:
            self._announce_pause(withheld is not None and waited >= self._pace.least and not finishing)
            return offered
        if self._passed_streak != began:
            if offered is not None and offered is not self._committed:
                self._commit(offered)
            self._passed_streak, self._hold, self._urgent = began, BEFORE_REJECTS, True
            log.warning("Checkpoints now pass the rejected rows. The last one before them is kept.")
            self._announce_pause(False)
        with self._lock:
            if self._offered is offered:  # so that the state to commit never goes back
                self._offered = withheld
        return withheld

    def _announce_pause(self, paused: bool) -> None:
        if paused == self._figures.checkpoints_paused:
            return
        self._figures.checkpoints_paused = paused
        note = (
            "Checkpoints are paused, because the latest rows were rejected. They go on when good rows come, "
            f"or after {PAUSE_SECONDS:.0f} seconds."
        )
        self._store.show_note(note, paused)
        if paused:
            log.warning("%s", note)

    def _look_for_alarms(self, checkpoint: Checkpoint) -> None:
        """An alarm may come and go between two commits that are minutes apart."""
        recently = time.monotonic() - self._examined_at < ALARM_SECONDS
        if recently or self._alarmed or checkpoint is self._examined or checkpoint.learner.warming:
            return
        if alarms_in(checkpoint.status()):
            self._hold, self._alarmed = self._hold or BEFORE_ALARM, True
        self._examined, self._examined_at = checkpoint, time.monotonic()

    def _commit(self, checkpoint: Checkpoint) -> None:
        self._urgent = False
        with self._figures.timing("checkpoint"):
            # 1. Dead letters: a crash after this step repeats them, and never loses them.
            self._guard.flush()
            # 2. Statistics, estimate and positions, in one atomic step.
            self._store.commit(checkpoint, self._hold)
            # 3. Kafka's group offsets, which only lag tools read.
            self._source.committed(checkpoint.position)
        self._committed, self._hold, self._examined_at = checkpoint, None, time.monotonic()
        self._alarmed = bool(alarms_in(self._store.root.status))
        self._pace.committed(self._store.root, checkpoint.records)
        self._figures.checkpoint_interval = self._pace.longest
        self._figures.checkpoints += 1
        self._figures.checkpoint_time = time.time()
