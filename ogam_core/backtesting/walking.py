"""Walking a learner through rows in order of time, and noting its forecasts of steps that it has not seen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.data.steps import StepNumbers
from ogam_core.diagnostics.tested import CHECKED
from ogam_core.learning.learner import Learner
from ogam_core.numerics.arrays import Floats
from ogam_core.scoring.scorer import Prediction, Scorer
from ogam_core.screening.outliers import without


@dataclass(frozen=True)
class Forecasts:
    """At one lead. Each array has an entry for each row, which is NaN if the row was not forecast."""

    mean: Floats
    long_run: Floats  # the mean without the moving effects
    constant: Floats  # the mean of a model with no terms
    ends: Floats  # (rows, 2) of the outcome's range


class _Forecaster:
    """It fills one lead's `Forecasts`. Ranges have a fixed cost, so like steps' are worked out together."""

    def __init__(self, rows: Rows, steps: StepNumbers, lead: int, first: int) -> None:
        self._rows, self._steps, self._lead = rows, steps, lead
        self._done = self._ranged = first
        self._unranged: list[Prediction] = []
        self._scorer: Scorer | None = None
        self.found = Forecasts(*np.full((3, len(rows)), np.nan), np.full((len(rows), 2), np.nan))  # type: ignore[call-arg]

    def forecast_before_learning(self, learner: Learner, step: int) -> None:
        """Forecast the rows that would be less than the lead ahead once this step had been learned."""
        part = slice(self._done, max(int(self._steps.searchsorted(step + self._lead)), self._done))
        if part.start == part.stop:
            return
        if learner.is_empty:
            self._done = self._ranged = part.stop
            return
        scorer, rows = learner.scorer, self._rows[part]
        prediction = scorer.prediction(rows)
        if self._scorer and (
            self._scorer.terms is not scorer.terms or self._unranged[0].record is not prediction.record
        ):
            self.finish_ranges()
        self.found.mean[part], self.found.long_run[part] = map(
            scorer.mean, (prediction.eta, prediction.long_run)
        )
        self.found.constant[part] = scorer.mean(np.full(len(rows), scorer.null) + _offset(rows))
        self._unranged.append(prediction)
        self._scorer, self._done = scorer, part.stop

    def finish_ranges(self) -> None:
        part = slice(self._ranged, self._done)
        if self._scorer and self._scorer.outcomes:
            prediction = Prediction.concatenate(self._unranged)
            self.found.ends[part] = self._scorer.ranges(self._rows[part], prediction, CHECKED)
        self._ranged, self._unranged, self._scorer = self._done, [], None


def walk(
    learner: Learner,
    rows: Rows,
    steps: StepNumbers,
    first: int,
    leads: Sequence[int],
    advance: Callable[[float], None],
) -> tuple[list[Forecasts], dict[str, np.ndarray]]:
    """Each lead's forecasts of the rows from `first` on, and by reason the rows that the learner rejected.

    The rows are in order of their `steps`. `advance` is told what share of them has been learned.
    """
    forecasters = [_Forecaster(rows, steps, lead, first) for lead in leads]
    # The rows that even the furthest forecast may use are learned in one go, and the others step by step.
    start = int(steps.searchsorted(steps[first] - max(leads), "right"))
    edges = np.r_[0, start, start + np.flatnonzero(np.diff(steps[start:])) + 1, len(rows)].tolist()
    rejected: dict[str, list[np.ndarray]] = {}
    for begin, end in pairwise(edges):
        for each in forecasters if begin >= start and begin < end else ():
            each.forecast_before_learning(learner, int(steps[begin]))
        screening = learner.screen(block := rows[begin:end])
        learner = screening.learner.take(without(block, screening.faults))
        for reason, at in screening.faults.items():
            rejected.setdefault(reason, []).append(begin + at)
        advance(end / len(rows))
    for each in forecasters:
        each.finish_ranges()
    return [each.found for each in forecasters], {why: np.concatenate(at) for why, at in rejected.items()}


def _offset(rows: Rows) -> Floats | float:
    return 0.0 if rows.offset is None else rows.offset
