"""What an estimator holds between calls: its learner, the rows that wait, and what it has left out.

Absorbing one row costs nearly as much as a thousand. So small blocks are checked as they come, and are then
absorbed together, at the latest when something reads the model.
"""

import warnings
from collections import Counter
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from ogam_core.data.rows import Rows
from ogam_core.errors import FitWarning, InputError
from ogam_core.learning.learner import Learner
from ogam_core.model.reading import Reading
from ogam_core.results import notes
from ogam_core.results.one_row import OneRow
from ogam_core.results.prediction import Predictor
from ogam_core.screening.outliers import without

# The paper's studies have blocks of about 100 rows, and each of those is absorbed as it comes.
SMALL_ROWS = 50
MOST_WAITING = 4096
# From here to the line that called fit or partial_fit.
_STACK_LEVEL = 5


@dataclass(frozen=True, eq=False)
class Feed:
    """It never changes, so a call that raises leaves the model as it was, and any thread may read it."""

    learner: Learner  # without the rows that wait
    rejected: Counter[str] = field(default_factory=Counter)
    warned: frozenset[str] = frozenset()  # the warnings that held after the last block
    waiting: tuple[Rows, ...] = ()
    waiting_rows: int = 0
    unchecked: bool = False  # whether the fit has changed since its warnings were looked at

    def __reduce__(self) -> tuple[Any, ...]:
        return Feed, tuple(getattr(self.latest, each.name) for each in fields(self))

    @property
    def rows(self) -> int:
        return self.latest.learner.rows + self.latest.waiting_rows

    @property
    def latest(self) -> "Feed":
        """Itself, or what a reader has already made of it."""
        return vars(self).get("_settled", self)

    @property
    def settled(self) -> "Feed":
        """With every row in its learner."""
        return self._settled if self.waiting else self

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.settled.learner)

    @cached_property
    def one_row(self) -> OneRow:
        return OneRow(self.predictor)

    def after(self, reading: Reading, in_batch: bool = False) -> "Feed":
        """With one more block; or, `in_batch`, with the batch fit to its only one."""
        old = self.latest
        screening = old.learner.screen(reading.rows)
        counts = Counter({reason: len(at) for reason, at in (reading.faults | screening.faults).items()})
        if screening.evicted:
            counts.update({reason: len(rows) for reason, rows in screening.evicted.items()})
        if counts and not old.learner.rows and not len(reading.rows):
            raise InputError(
                f"No row can be used: {_listed(counts)}. For a column of categories, write C(name)."
            )
        learner, rows = screening.learner, without(reading.rows, screening.faults)
        new = replace(old, learner=learner, rejected=old.rejected + counts if counts else old.rejected)
        if in_batch:
            fitted = replace(Learner.batch(learner.spec, rows), plausibility=learner.plausibility)
            new = replace(new, learner=fitted, unchecked=True)
        else:
            new = new._with(rows)
        return new._having_warned(counts if counts.keys() - old.rejected.keys() else None)

    def _with(self, rows: Rows) -> "Feed":
        learner = self.learner
        if learner.warming or len(rows) >= SMALL_ROWS:  # a warm-up only holds its rows anyway
            absorbed = self._absorbed()
            return replace(absorbed, learner=absorbed.learner.absorb_rows(rows), unchecked=True)
        if not len(rows):
            return self
        rows = Rows.concatenate([rows])  # a copy, since the caller may fill its arrays again
        new = replace(self, waiting=(*self.waiting, rows), waiting_rows=self.waiting_rows + len(rows))
        # In a young model, or one that forgets quickly, the estimate must not fall far behind.
        is_full = new.waiting_rows >= min(MOST_WAITING, learner.room(), learner.rows // 4)
        return new._absorbed() if is_full else new

    def _absorbed(self) -> "Feed":
        if not self.waiting:
            return self
        learner = self.learner.absorb_rows(Rows.concatenate(self.waiting))
        learner = replace(learner, blocks=self.learner.blocks + len(self.waiting))
        return Feed(learner, self.rejected, self.warned, unchecked=True)

    @cached_property
    def _settled(self) -> "Feed":
        try:
            return self._absorbed()
        except InputError as error:  # or the model could never be read again
            warnings.warn(f"The last {self.waiting_rows:,} rows were left out. {error}", FitWarning, 1)
            lost = Counter({"could not be absorbed": self.waiting_rows})
            return replace(self, rejected=self.rejected + lost, waiting=(), waiting_rows=0)

    def _having_warned(self, left_out: Counter[str] | None) -> "Feed":
        if left_out:
            said = f"Rows were left out: {_listed(left_out)}. status() keeps the counts."
            warnings.warn(said, FitWarning, _STACK_LEVEL)
        if not (self.unchecked and self.learner.fit):
            return self
        sentences = notes.warnings(self.learner.spec, self.learner.fit)
        for sentence in (each for each in sentences if each not in self.warned):
            warnings.warn(sentence, FitWarning, _STACK_LEVEL)
        return replace(self, warned=frozenset(sentences), unchecked=False)


def _listed(counts: Counter[str]) -> str:
    return "; ".join(f"{reason} ({count:,})" for reason, count in counts.most_common(5))
