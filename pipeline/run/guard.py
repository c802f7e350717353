"""The coordinator's side of rejected rows: count them, explain them, pass them on, and know when to stop."""

import logging
import time
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ogam_core.errors import InputError
from pipeline.decoding.screening import Rejections
from pipeline.run.dead_letters import DeadLetter

log = logging.getLogger("ogam.rejects")

# The counts go into every checkpoint and become metric labels, so their number is bounded.
MOST_REASONS = 50
OTHER_REASONS = "other reasons"
# The guard judges no fewer rows than this, so that a short burst of bad ones does not stop a stream.
GUARD_ROWS = 1000
# From this excess of rejected rows over accepted ones, the guard may be about to stop the run.
SUSPECT_STREAK = 100
REMINDER_SECONDS = 60.0


class MostlyRejected(InputError):
    """Most recent rows were rejected, as when a producer renames a field."""


class RowGuard:
    def __init__(
        self,
        counts: Mapping[str, int] | None = None,
        dead_letter: DeadLetter | None = None,
        keep_going: bool = False,
    ) -> None:
        self._counts = Counter(counts or {})
        self._dead_letter = dead_letter
        self._keep_going = keep_going
        self._examples: dict[str, str] = {}  # the latest for each reason seen in this run
        self._recent = np.zeros(0, bool)  # (up to GUARD_ROWS,) whether each of the last rows was rejected
        self._unreported: Counter[str] = Counter()
        self._reported_at = time.monotonic()

    @property
    def counts(self) -> dict[str, int]:
        return dict(self._counts)

    @property
    def total(self) -> int:
        return self._counts.total()

    @property
    def suspect(self) -> bool:
        """Whether the stream ends in a streak of rejected rows, which no checkpoint should pass yet."""
        if self._keep_going:
            return False
        return bool(np.cumsum(np.where(self._recent[::-1], 1, -1)).max(initial=0) >= SUSPECT_STREAK)

    def add(self, block: Sequence[Rejections]) -> None:
        """Take the chunks of one block, in order. If the guard stops it, none of them is counted."""
        counts: Counter[str] = Counter()
        examples: dict[str, str] = {}
        recent = self._recent
        for chunk in block:
            counts.update(chunk.counts)
            examples = chunk.examples | examples
            rejected = np.zeros(chunk.records, bool)
            rejected[chunk.indices] = True
            recent = np.concatenate([recent, rejected[-GUARD_ROWS:]])[-GUARD_ROWS:]
        self._recent = recent
        if counts and not self._keep_going:
            _guard(counts.total(), sum(chunk.records for chunk in block), counts, examples)
            _guard(int(recent.sum()), len(recent), counts, examples)

        if self._dead_letter:
            for chunk in block:
                self._dead_letter.write(chunk.letters)
        for reason, count in counts.items():
            self._count(reason, count, examples[reason])
        if self._unreported and time.monotonic() - self._reported_at >= REMINDER_SECONDS:
            log.warning(
                "Rejected another %s: %s.", _rows(self._unreported.total()), _listed(self._unreported)
            )
            self._unreported, self._reported_at = Counter(), time.monotonic()

    def summary(self) -> str:
        """The commonest reasons, and an example of the first."""
        return _explained(self._counts, self._examples)

    def flush(self) -> None:
        """Make the dead letters durable. A checkpoint that passes their rows must wait for this."""
        if self._dead_letter:
            self._dead_letter.flush()

    def close(self) -> None:
        if self._dead_letter:
            self._dead_letter.close()

    def _count(self, reason: str, count: int, example: str) -> None:
        if reason not in self._counts and len(self._counts) >= MOST_REASONS:
            reason, example = OTHER_REASONS, f"{example} ({reason})"
        self._counts[reason] += count
        if reason in self._examples:
            self._unreported[reason] += count
        else:
            log.warning("Rejected %s: %s. The first is %s", _rows(count), reason, example)
        self._examples[reason] = example


def _guard(rejected: int, rows: int, counts: Counter[str], examples: Mapping[str, str]) -> None:
    if rows >= GUARD_ROWS and rejected > rows / 2:
        raise MostlyRejected(
            f"Stopped, because {rejected:,} of the last {rows:,} rows were rejected: "
            f"{_explained(counts, examples)}\nThe store has not moved past them. "
            "Correct the data or the formula, or pass --keep-going to skip such rows."
        )


def _explained(counts: Counter[str], examples: Mapping[str, str]) -> str:
    if not counts:
        return "no row was rejected"
    example = examples.get(counts.most_common(1)[0][0])
    return _listed(counts) + (f". For example, {example}" if example else "")


def _listed(counts: Counter[str], most: int = 5) -> str:
    shown = "; ".join(f"{reason} ({count:,})" for reason, count in counts.most_common(most))
    return shown + (f"; and {len(counts) - most} more reasons" if len(counts) > most else "")


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
