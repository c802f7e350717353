"""What an estimator holds between calls: its learner, the rows that it has left out, and its warnings."""

import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ogam_core.errors import FitWarning, InputError
from ogam_core.learning.learner import Learner
from ogam_core.learning.waiting import WaitingRows
from ogam_core.model.reading import Reading
from ogam_core.results import notes
from ogam_core.results.fit_results import FitResults
from ogam_core.results.movement import time_notes
from ogam_core.screening.outliers import without

# From `Feed._warn` to the line that called fit or partial_fit.
_STACK_LEVEL = 5


@dataclass(frozen=True, eq=False)
class Feed:
    """It never changes, so a call that raises leaves the model as it was, and any thread may read it."""

    learner: Learner
    rejected: Counter[str] = field(default_factory=Counter)
    warned: frozenset[str] = frozenset()  # the warnings that held for the last fit

    def __reduce__(self) -> tuple[Any, ...]:
        return Feed, (self.learner, self.rejected, self.warned)

    @property
    def caught_up(self) -> "Feed":
        """The feed whose fit has every row. This one goes on as if that had not been asked for."""
        return self._caught_up if self.learner.waiting or self.learner.preview else self

    @cached_property
    def results(self) -> FitResults:
        return FitResults(self.learner)

    def plus(self, reading: Reading, in_batch: bool = False) -> "Feed":
        """The feed with one more block; or, `in_batch`, with the batch fit to its only one."""
        screening = self.learner.screen(reading.rows)
        counts = {reason: len(at) for reason, at in (reading.faults | screening.faults).items()}
        for reason, evicted in screening.evicted.items():
            counts[reason] = counts.get(reason, 0) + len(evicted)
        if counts and not self.learner.rows and not len(reading.rows):
            raise InputError(
                f"No row can be used: {_listed(counts)}. For a column of categories, write C(name)."
            )
        learner, rows = screening.learner, without(reading.rows, screening.faults)
        if in_batch:
            learner = replace(Learner.batch(learner.spec, rows), plausibility=learner.plausibility)
        else:
            learner = learner.take(rows)
        rejected = self.rejected + Counter(counts) if counts else self.rejected
        return Feed(learner, rejected, self._warn(learner, counts))

    @cached_property
    def _caught_up(self) -> "Feed":
        try:
            return replace(self, learner=self.learner.caught_up())
        except InputError as error:  # or the model could never be summed up or saved again
            lost = len(self.learner.waiting)
            warnings.warn(f"The last {lost:,} rows were left out. {error}", FitWarning, 1)
            learner = replace(self.learner, rows=self.learner.rows - lost, waiting=WaitingRows())
            return Feed(learner, self.rejected + Counter({"could not be absorbed": lost}), self.warned)

    def _warn(self, learner: Learner, left_out: dict[str, int]) -> frozenset[str]:
        """Warn of anything new: rows left out, a shift, or a doubt about the fit. Returns those doubts."""
        if left_out and left_out.keys() - self.rejected.keys():
            said = f"Rows were left out: {_listed(left_out)}. status() keeps the counts."
            warnings.warn(said, FitWarning, _STACK_LEVEL)
        if (shift := learner.plausibility.shift) and shift is not self.learner.plausibility.shift:
            warnings.warn(shift.message(learner.spec.parsed.response.name), FitWarning, _STACK_LEVEL)
        if learner.fit is None or learner.fit is self.learner.fit:
            return self.warned
        sentences = notes.warnings(learner.spec, learner.fit)
        sentences += time_notes(learner.scorer, learner.rows) if learner.moving else []
        for sentence in (each for each in sentences if each not in self.warned):
            warnings.warn(sentence, FitWarning, _STACK_LEVEL)
        return frozenset(sentences)


def _listed(counts: dict[str, int]) -> str:
    return "; ".join(f"{reason} ({count:,})" for reason, count in Counter(counts).most_common(5))
