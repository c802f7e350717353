"""The coordinator's side of rejected rows: count them, explain them, pass them on, and know when to stop."""

import logging
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ogam_core.errors import InputError

from ..screening.rejections import Rejections
from .dead_letters import DeadLetter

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

    def __init__(self, cause: str, records: int = 0, advice: str = "--keep-going passes such rows.") -> None:
        super().__init__(f"{cause.rstrip('.')}. {advice}")
        self.cause = cause
        self.records = records  # the store's rows and rejects, had it taken the block that was refused


class RowGuard:
    """Counts rejected rows, writes their dead letters, and stops the run if most recent rows are rejected.

    After `ogam skip`, nothing stops it within the store's first `excused` records, or within the rest of the
    streak of rejected rows that they end in.
    """

    def __init__(
        self,
        counts: Mapping[str, int] | None = None,
        dead_letter: DeadLetter | None = None,
        keep_going: bool = False,
        *,
        rows: int = 0,
        left_out: int = 0,
        excused: int = 0,
    ) -> None:
        self.left_out, self.excused = left_out, excused
        self._counts = Counter(counts or {})
        self._records = rows + self._counts.total()
        self._dead_letter = dead_letter
        self._keep_going = keep_going
        self._examples: dict[str, str] = {}  # the latest for each reason seen in this run
        self._recent = np.zeros(0, bool)  # (up to GUARD_ROWS,) whether each of the last rows was rejected
        self._calm = 0  # while excused: the excess of accepted rows since the streak was at its worst
        self._untested: Counter[str] = Counter()
        self._tested = 0
        self._warned: set[str] = set()
        self._unreported: Counter[str] = Counter()
        self._reported_at = time.monotonic()

    def tally(self) -> dict[str, Any]:
        """Return the fields of a checkpoint that the guard keeps."""
        return {"rejected": self.counts, "left_out": self.left_out, "excused": self.excused}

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
        rejected = np.zeros(sum(chunk.records for chunk in block), bool)
        start = 0
        for chunk in block:
            counts.update(chunk.counts)
            examples = chunk.examples | examples
            rejected[start + chunk.indices] = True
            start += chunk.records
        checked = self._unexcused(rejected) if self.excused else rejected
        self._recent = np.concatenate([self._recent, checked[-GUARD_ROWS:]])[-GUARD_ROWS:]
        for rows in (checked, self._recent) if counts and not self._keep_going else ():
            if len(rows) >= GUARD_ROWS and (bad := np.count_nonzero(rows)) > len(rows) / 2:
                raise MostlyRejected(
                    f"Stopped, because {bad:,} of the last {len(rows):,} rows were rejected: "
                    f"{_explained(counts, examples)}",
                    self._records + len(rejected),
                )

        self._records += len(rejected)
        self._count_left_out(block)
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

    def caught_up(self) -> None:
        """End an excused streak, because nothing waits in the source."""
        if self._records >= self.excused:
            self.excused = 0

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

    def _unexcused(self, rejected: np.ndarray) -> np.ndarray:
        """Return the part of `rejected` that comes after the excused streak has ended."""
        later = rejected[max(self.excused - self._records, 0) :]
        excess = self._calm + np.cumsum(np.where(later, -1, 1))
        calm = excess - np.minimum(np.minimum.accumulate(excess), 0)
        if len(ended := np.flatnonzero(calm >= SUSPECT_STREAK)):
            log.info("The run is past the rejected rows that `ogam skip` excused.")
            self.excused = 0
            return later[ended[0] :]
        self._calm = int(calm[-1]) if len(calm) else self._calm
        return later[:0]

    def _count_left_out(self, block: Sequence[Rejections]) -> None:
        """Count the rows that --where left out, and warn if most of them lack a column that it names."""
        for chunk in block:
            self.left_out += chunk.left_out
            self._tested += chunk.left_out + chunk.records
            self._untested.update(chunk.untested)
        if self._tested >= SUSPECT_STREAK:
            for name, count in self._untested.items():
                if count > self._tested / 2 and name not in self._warned:
                    self._warned.add(name)
                    log.warning(
                        f"--where left out {count:,} of the last {self._tested:,} rows because they have no "
                        f"{name}. Check that name. Text to compare with goes in quotes."
                    )
            self._tested, self._untested = 0, Counter()

    def _count(self, reason: str, count: int, example: str) -> None:
        if reason not in self._counts and len(self._counts) >= MOST_REASONS:
            reason, example = OTHER_REASONS, f"{example} ({reason})"
        self._counts[reason] += count
        if reason in self._examples:
            self._unreported[reason] += count
        else:
            log.warning("Rejected %s: %s. The first is %s", _rows(count), reason, example)
        self._examples[reason] = example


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
