"""When the next checkpoint is due. A checkpoint is as large after five new rows as after five million."""

import logging
import time
from collections.abc import Callable

from ..store.root import RootDocument

USUAL_SECONDS = 5.0
# What a slow stream may write in an hour.
HOURLY_BYTES = 900_000_000
# A quick one commits sooner, once it has read a record for every so many bytes of a checkpoint. It then
# writes about as much as it reads, and a kill loses little work.
BYTES_PER_RECORD = 100

log = logging.getLogger("ogam.run")


class CheckpointPace:
    def __init__(
        self,
        seconds: float | None,
        root: RootDocument,
        records: int,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`seconds` is --checkpoint-seconds. Without it, the time follows the size of a checkpoint."""
        self.least = self.longest = USUAL_SECONDS if seconds is None else seconds
        self._automatic, self._clock = seconds is None, clock
        self._told = 2 * USUAL_SECONDS
        self.committed(root, records)
        if root.good:  # a run that starts again has already waited since the last one's commit
            self._longest_due -= max(time.time() - root.good[-1].time, 0)

    def is_due(self, records: int) -> bool:
        now = self._clock()
        return now >= self._least_due and (now >= self._longest_due or records >= self._records_due)

    def committed(self, root: RootDocument, records: int) -> None:
        size = root.good[-1].bytes + len(root.to_bytes()) if root.good else 0
        if self._automatic and size:
            # A whole number of them an hour, so that no hour holds one more.
            hourly = HOURLY_BYTES // size or HOURLY_BYTES / size
            self.longest = max(3600 / hourly, self.least)
        if self._automatic and self.longest > self._told:
            self._told = 2 * self.longest
            log.info(
                f"A checkpoint takes {size / 1e6:,.0f} MB, so while rows come slowly there is one every "
                f"{self.longest:,.0f} s. --checkpoint-seconds makes the store fresher."
            )
        self._least_due, self._longest_due = self._clock() + self.least, self._clock() + self.longest
        self._records_due = records + size / BYTES_PER_RECORD
