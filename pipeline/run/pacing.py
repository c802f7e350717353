"""When the next checkpoint is due, and when it should write the tables and not only the new rows."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from ..store.root import RootDocument
    from ..store.uploading import Snapshot

# The least time between checkpoints that write the new rows, and between those that must write the tables.
ROWS_SECONDS, TABLES_SECONDS = 2.0, 5.0
# What a slow stream may write in an hour, besides its rows: for the checkpoints, and for the snapshots.
CHECKPOINT_HOURLY_BYTES, SNAPSHOT_HOURLY_BYTES = 650e6, 200e6
# Each checkpoint lists its segments, and resuming reads them one by one.
MOST_SEGMENTS = 1000

log = logging.getLogger("ogam.run")


class Written(NamedTuple):
    """The sizes, in bytes, of what the last checkpoint consists of."""

    own: int  # its group and the root
    snapshot: int
    segments: int
    segment_count: int

    @classmethod
    def of(cls, root: RootDocument, snapshot: Snapshot) -> Written:
        own = root.good[-1].bytes - snapshot.bytes - snapshot.segment_bytes + len(root.to_bytes())
        return cls(own, snapshot.bytes, snapshot.segment_bytes, len(snapshot.segments))


class CheckpointPace:
    def __init__(self, seconds: float | None, clock: Callable[[], float] = time.monotonic) -> None:
        """`seconds` is --checkpoint-seconds. Without it, the time follows the size of a checkpoint."""
        self.interval = ROWS_SECONDS if seconds is None else seconds
        self._tables_interval = TABLES_SECONDS if seconds is None else seconds
        self._automatic, self._clock = seconds is None, clock
        self._last = self._last_snapshot = clock()
        self._written = Written(0, 0, 0, 0)
        self._told = TABLES_SECONDS

    @property
    def longest(self) -> float:
        """The most seconds between checkpoints while rows come."""
        return max(self.interval, self._tables_interval)

    def is_due(self, needs_snapshot: bool) -> bool:
        return self._clock() - self._last >= (self._tables_interval if needs_snapshot else self.interval)

    def wants_snapshot(self) -> bool:
        """Return whether it is time to write the tables, although the new rows would do."""
        written, hours = self._written, (self._clock() - self._last_snapshot) / 3600
        return (
            written.snapshot <= max(hours * SNAPSHOT_HOURLY_BYTES, written.segments)
            or written.segment_count >= MOST_SEGMENTS
        )

    def committed(self, written: Written, is_snapshot: bool, seconds: float) -> None:
        """Note a commit that has just ended, and that took so many `seconds`."""
        self._written, self._last = written, self._clock() - (seconds if self._automatic else 0)
        if is_snapshot:
            self._last_snapshot = self._clock()
        if not self._automatic:
            return
        for_size = 3600 * written.own / CHECKPOINT_HOURLY_BYTES
        self.interval = max(ROWS_SECONDS, for_size, 2 * seconds)  # at most half the time goes on commits
        # A backlog is not held to the hourly bytes, once commits take only a tenth of its time.
        self._tables_interval = max(TABLES_SECONDS, min(for_size, 10 * seconds), 2 * seconds)
        if for_size > self._told:
            self._told = 2 * for_size
            log.info(
                f"A checkpoint takes {written.own / 1e6:,.1f} MB, so while rows come slowly there is one "
                f"every {for_size:,.0f} s. --checkpoint-seconds makes the store fresher."
            )
