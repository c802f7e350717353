"""The live figures of a run, for the progress display and for monitoring."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ogam_core.learning.learner import Learner

STAGES = ("idle", "read", "decode", "tabulate", "smooth", "wait", "solve", "checkpoint")
# The rate is averaged over this long, which spans several blocks.
RATE_SECONDS = 10.0
_CHANGING = threading.Lock()


@dataclass
class RunFigures:
    """Written by the run, and read from any thread without a lock: no dictionary changes size in place."""

    learner: Learner  # the latest, which may be ahead of the last checkpoint
    rejected: dict[str, int] = field(default_factory=dict)  # by reason, over the store's whole life
    left_out: int = 0  # by --where, likewise
    where: str | None = None
    lag: dict[int, int] = field(default_factory=dict)  # partition -> messages not yet in the model
    fraction: float | None = None  # how much has been read, where the input has a known end
    rows_per_second: float = 0.0  # over the last few seconds
    # Since this run began. Decoding, tabulating and smoothing are summed over the workers;
    # "wait" is the coordinator waiting for them, and "solve" is the rest of its time on a block.
    stage_seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STAGES, 0.0))
    idle_seconds: float = 0.0  # that the source has spent waiting for records to arrive
    started: float = field(default_factory=time.time)
    checkpoint_time: float | None = None  # when this run last committed, in seconds since 1970
    checkpoints: int = 0  # committed by this run
    checkpoint_interval: float = 0.0  # the longest that a learned row waits for a commit, in seconds
    checkpoints_paused: bool = False  # by a streak of rejected rows
    workers: int = 0
    running: bool = False  # the store is claimed, and the run has not been told to stop
    waiting_for: frozenset[str] = (
        frozenset()
    )  # which of "broker", "registry", "scheduler" and "workers" are away
    ahead: int = 0  # records that the workers have read, and whose block is not yet in the model
    again: float | None = None  # while rows are being read once more, how much of that is done
    seconds_left: float | None = None
    # (clock, rows, fraction)
    _recent: deque[tuple[float, float, float]] = field(default_factory=deque, repr=False)

    def advance(
        self, learner: Learner, rejected: dict[str, int], left_out: int = 0, records: int = 0
    ) -> None:
        """Note that the model has taken in a block of so many `records`."""
        with _CHANGING:
            self.learner, self.rejected, self.left_out = learner, rejected, left_out
            self.ahead -= records
            self._measure()

    def note_read(self, records: int, gain: float | None) -> None:
        """Note that a worker has read these records, which are the share `gain` of the input."""
        with _CHANGING:
            self.ahead += records
            if gain is not None:
                self.fraction = min((self.fraction or 0) + gain, 1)
            self._measure()

    def _measure(self) -> None:
        now, recent, learned = time.monotonic(), self._recent, self.learner.rows
        usable = (learned + 1) / (learned + sum(self.rejected.values()) + self.left_out + 1)
        rows, fraction = learned + usable * max(self.ahead, 0), self.fraction or 0
        recent.append((now, rows, fraction))
        while len(recent) > 2 and recent[1][0] < now - RATE_SECONDS:
            recent.popleft()
        then, rows_then, fraction_then = recent[0]
        self.rows_per_second = max(rows - rows_then, 0) / (now - then) if now > then else 0.0
        gain = fraction - fraction_then
        self.seconds_left = (1 - fraction) * (now - then) / gain if gain > 0 else None

    @contextmanager
    def timing(self, stage: str, without: str = "") -> Iterator[None]:
        """Add the body's time to `stage`, less what the body adds to the stage `without`."""
        seconds = self.stage_seconds
        start, other = time.perf_counter(), seconds.get(without, 0.0)
        try:
            yield
        finally:
            seconds[stage] += time.perf_counter() - start - (seconds.get(without, 0.0) - other)

    @contextmanager
    def reading(self, from_pipe: bool) -> Iterator[None]:
        """Time in the source is `read`, or `idle` while it waits for records to arrive.

        A topic says how long it waited. A pipe cannot, so only the time that this thread ran is `read`.
        """
        start, ran, idle = time.perf_counter(), time.thread_time(), self.idle_seconds
        try:
            yield
        finally:
            spent = time.perf_counter() - start
            busy = time.thread_time() - ran if from_pipe else spent - (self.idle_seconds - idle)
            self.stage_seconds["read"] += max(busy, 0)
            self.stage_seconds["idle"] += max(spent - busy, 0)

    def wait_for(self, what: str, away: bool) -> None:
        with _CHANGING:
            self.waiting_for = self.waiting_for | {what} if away else self.waiting_for - {what}

    def summary(self) -> dict[str, Any]:
        """What a checkpoint records about the run."""
        return {
            "rows_per_second": round(self.rows_per_second, 1),
            "lag": sum(self.lag.values()) if self.lag else None,
            "workers": self.workers,
        }
