"""What has been read of one file, added up from the receipts of its splits."""

import threading
from collections import deque
from typing import Any

from ...base import Receipt, Split, chunks_of


class RunningTotal:
    """The sum of the receipts for a file's first stretches. A split stands in until its receipt comes."""

    def __init__(self, start: Any) -> None:
        self._stretches: list[Split | Receipt] = []
        self._totals = [start]
        self._lock = threading.Lock()  # blocks are planned in one thread, and merged in another

    def __len__(self) -> int:
        return len(self._stretches)

    def add(self, stretch: Split | Receipt) -> int:
        """Append a stretch, and return its index."""
        self._stretches.append(stretch)
        return len(self) - 1

    def settle(self, index: int, receipt: Receipt) -> None:
        """Put a split's receipt in its place."""
        self._stretches[index] = receipt

    def of_first(self, count: int) -> Any:
        """The sum over the first `count` stretches.

        A split whose receipt has not come is read here. That happens only if a run meets a copy of its file.
        """
        with self._lock:
            for stretch in self._stretches[len(self._totals) - 1 : count]:
                receipts = [] if isinstance(stretch, Split) else [stretch]
                if not receipts:
                    deque(chunks_of([stretch], receipts), maxlen=0)
                self._totals.append(self._totals[-1] + receipts[0])
            return self._totals[count]
