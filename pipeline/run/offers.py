"""The states that a run has offered for its next commit, with the rows that lead from each to the next."""

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ogam_core.data.rows import Rows

from ..store import Checkpoint

# Rows beyond this many are not held for the next commit, which then writes the tables.
MOST_HELD_ROWS = 500_000


@dataclass(frozen=True)
class Offer:
    checkpoint: Checkpoint
    rows: tuple[Rows, ...] | None  # all that its model has gained; None if the rows alone do not tell that

    def then(self, later: "Offer") -> "Offer":
        """Return the offer that goes as far as this one and the `later` one together."""
        if self.rows is None or later.rows is None:
            return replace(later, rows=None)
        rows = self.rows + later.rows
        return replace(later, rows=rows if sum(map(len, rows)) <= MOST_HELD_ROWS else None)


class Offers:
    """The coordinator adds to it, and the thread that commits takes from it."""

    def __init__(self) -> None:
        self.ready: Offer | None = None  # follows the last commit
        self.streak_began: float | None = None  # when the first state was withheld
        self._withheld: Offer | None = None  # follows `ready`, and ends in a streak of rejected rows
        self._last: Checkpoint | None = None
        self._lock = threading.Lock()

    def add(self, checkpoint: Checkpoint, rows: Sequence[Rows] | None, withhold: bool) -> None:
        """Add a state, unless it is the same as the last one added."""
        with self._lock:
            if checkpoint is not self._last:
                offer = Offer(checkpoint, None if rows is None else tuple(rows))
                self._last, self._withheld = checkpoint, _joined(self._withheld, offer)
            self.streak_began = (self.streak_began or time.monotonic()) if withhold else None
            if not withhold:
                self._release()

    def release(self) -> None:
        """Make the withheld state ready too."""
        with self._lock:
            self._release()

    def take(self) -> Offer | None:
        with self._lock:
            ready, self.ready = self.ready, None
        return ready

    def _release(self) -> None:
        if self._withheld:
            self.ready, self._withheld = _joined(self.ready, self._withheld), None


def _joined(earlier: Offer | None, later: Offer) -> Offer:
    return earlier.then(later) if earlier else later
