"""Rows unlike those that the model learned from. They are scored, but many of them suggest a wrong input."""

import logging
import time
from collections import Counter
from collections.abc import Mapping

log = logging.getLogger("ogam.predict")

# New levels turn up in any stream. This share of the rows is more like a renamed level or a change of units.
WARNING_SHARE = 0.05
# A stream is judged so many rows at a time, and each kind is mentioned at most once in so many seconds.
WINDOW_ROWS, QUIET_SECONDS = 200, 600


def describe(kind: str, count: int, rows: int) -> str:
    return f"In {count:,} of {rows:,} rows, {kind}."


def warn(kind: str, count: int, rows: int) -> None:
    log.warning("%s Check its spelling and units against the training data.", describe(kind, count, rows))


class UnfamiliarWatch:
    """Warns when many of a stream's recent rows are unfamiliar. It is not safe to share between threads."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._rows, self._warned = 0, dict[str, float]()

    def add(self, rows: int, counts: Mapping[str, int]) -> None:
        self._rows += rows
        if counts:
            self._counts.update(counts)
        if self._rows >= WINDOW_ROWS:
            now = time.monotonic()
            for kind, count in self._counts.items():
                if count >= WARNING_SHARE * self._rows and now >= self._warned.get(kind, now):
                    warn(kind, count, self._rows)
                    self._warned[kind] = now + QUIET_SECONDS
            self._counts, self._rows = Counter(), 0
