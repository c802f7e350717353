"""Commits by time, on a thread of its own. A Learner is immutable, so the run goes on meanwhile."""

import logging
import threading
import time
from collections.abc import Sequence

from ogam_core.data.rows import Rows

from ..process.figures import RunFigures
from ..process.stopping import Stop
from ..sources.base import Source
from ..store import Checkpoint, Store
from ..store.alarms import alarms_in
from ..store.retention import BEFORE_ALARM, BEFORE_REJECTS
from .guard import RowGuard
from .offers import Offer, Offers
from .pacing import CheckpointPace, Written

# How often the thread looks at the clock.
TICK_SECONDS = 0.1
# How often a run that is not committing looks whether another has taken its store over, and for alarms.
LOOK_SECONDS = 2.0
ALARM_SECONDS = 5.0
# A streak of rejected rows holds checkpoints back for this long at most.
PAUSE_SECONDS = 60.0

log = logging.getLogger("ogam.run")


class Checkpointer:
    """Commits the states that it is offered. If it fails, or finds the run fenced off, it tells `stop`."""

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
        self._offers = Offers()
        self._urgent = False
        # These belong to the thread.
        self._examined: tuple[int, int] | None = None  # the rows and blocks of the last state examined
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
        """Commit the last state offered, which is sound even if an error came later."""
        self.finish()

    def offer(self, checkpoint: Checkpoint, rows: Sequence[Rows] | None = None, urgent: bool = False) -> None:
        """Make this the state that the next commit writes.

        `rows` are those that its model has taken since the last state given, if it differs in nothing else.
        """
        self._offers.add(checkpoint, rows, withhold=False)
        self._urgent |= urgent
        self._wake.set()

    def withhold(self, checkpoint: Checkpoint, rows: Sequence[Rows] | None = None) -> None:
        """Note a state that ends in rejected rows. These may yet stop the run, so it is not committed."""
        self._offers.add(checkpoint, rows, withhold=True)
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
            while not self._finishing:
                self._wake.clear()
                self._follow_streak()
                self._commit_if_due()
                if time.monotonic() - looked >= LOOK_SECONDS:
                    self._store.check()
                    looked = time.monotonic()
                if not self._finishing:
                    self._wake.wait(TICK_SECONDS)
            self._follow_streak()
            self._commit_last()
        except Exception as error:
            self._stop.fail(error)

    def _commit_if_due(self) -> None:
        if not (ready := self._offers.ready):
            return
        self._store.release_model()
        if self._urgent or self._pace.is_due(needs_snapshot=ready.rows is None):
            del ready  # a newer state may have come, and this one's tables can then go
            self._commit(self._offers.take())
        else:
            self._look_for_alarms(ready.checkpoint)

    def _commit_last(self) -> None:
        """End on a snapshot, so that reading the model back need not learn any row again."""
        last, snapshot = self._offers.take(), self._store.snapshot
        if last:
            self._commit(Offer(last.checkpoint, None))
        elif self._store.checkpoint and snapshot and snapshot.segments:
            self._commit(Offer(self._store.checkpoint, None))

    def _follow_streak(self) -> None:
        """Announce a pause while a streak of rejected rows is withheld, and end it once it has lasted."""
        began = self._offers.streak_began
        waited = 0.0 if began is None else time.monotonic() - began
        if began is None or waited < PAUSE_SECONDS:
            self._announce_pause(began is not None and waited >= self._pace.longest and not self._finishing)
            return
        if self._passed_streak != began:
            self._commit(self._offers.take())
            self._passed_streak, self._hold, self._urgent = began, BEFORE_REJECTS, True
            log.warning("Checkpoints now pass the rejected rows. The last one before them is kept.")
            self._announce_pause(False)
        self._offers.release()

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
        """Hold the last checkpoint if an alarm is raised now, since it may be over by the next commit."""
        learner, recently = checkpoint.learner, time.monotonic() - self._examined_at < ALARM_SECONDS
        if recently or self._alarmed or self._examined == (learner.rows, learner.blocks) or learner.warming:
            return
        if alarms_in(checkpoint.status()):
            self._hold, self._alarmed = self._hold or BEFORE_ALARM, True
        self._examined, self._examined_at = (learner.rows, learner.blocks), time.monotonic()

    def _commit(self, offer: Offer | None) -> None:
        if offer is None:
            return
        store, began, self._urgent = self._store, time.monotonic(), False
        before, rows = store.snapshot, None if self._pace.wants_snapshot() else offer.rows
        with self._figures.timing("checkpoint"):
            # 1. Dead letters: a crash after this step repeats them, and never loses them.
            self._guard.flush()
            # 2. The model and the positions, in one atomic step.
            store.commit(offer.checkpoint, rows, self._hold)
            # 3. Kafka's group offsets, which only lag tools read.
            self._source.committed(offer.checkpoint.position)
        self._hold, self._examined_at = None, time.monotonic()
        self._alarmed = bool(alarms_in(store.root.status))
        assert store.snapshot
        is_snapshot = not before or before.path != store.snapshot.path
        self._pace.committed(Written.of(store.root, store.snapshot), is_snapshot, time.monotonic() - began)
        self._figures.checkpoint_interval = self._pace.longest
        self._figures.checkpoints += 1
        self._figures.checkpoint_time = time.time()
