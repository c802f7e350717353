"""The tables that confidence intervals need, which are read from the store only when one is asked for."""

import threading

from ogam_core.results.fit_results import FitResults

from ..store.reader import StoredScorer
from ..store.root import CheckpointEntry

# Checkpoints come every few seconds, and reading the tables can take as long. So an interval may take its
# width from the tables of a slightly older checkpoint, though never its centre.
MOST_NEW_ROWS = 0.01  # as a share of the older one's, which changes a typical width by half as much
MOST_SECONDS = 60.0


class IntervalTables:
    """Keeps the tables that were last read, for the run's next checkpoints. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._last: tuple[CheckpointEntry, FitResults] | None = None

    def results_for(self, stored: StoredScorer) -> FitResults:
        """A fit that can give this checkpoint's intervals. Raises StoreError if the tables cannot be read."""
        with self._lock:
            if self._last is None or not _can_stand_in(*self._last, stored):
                self._last = None  # so that two sets of tables are never held
                self._last = stored.entry, FitResults(stored.read_learner())
                _ = self._last[1].inference  # here, or each waiting thread would work it out
            return self._last[1]


def _can_stand_in(older: CheckpointEntry, results: FitResults, stored: StoredScorer) -> bool:
    entry, scorer = stored.entry, stored.scorer
    return (
        entry.epoch == older.epoch  # a rollback, a change of options and a new run each begin an epoch
        and 0 <= entry.rows - older.rows <= MOST_NEW_ROWS * older.rows
        and 0 <= entry.time - older.time <= MOST_SECONDS
        and (entry.number > older.number or entry.path == older.path)
        and [term.spec.name for term in scorer.layout] == [term.spec.name for term in results.layout]
    )
