"""Test-then-train figures: how recent rows fared against an estimate that had not yet seen them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ogam_core.moments import Curves, Moments, Move
from ogam_core.tables import Tables
from ogam_core.totals import Totals

# Recent rows fade with this half-life, or with the model's own if that is shorter.
WINDOW_ROWS = 10_000
# The chance that one look at a stationary stream raises an alarm for any term.
FALSE_ALARM_RATE = 0.001
# Under a curved link, a large change in one term leaves traces in the others. A term is named only if its
# evidence is at least this share of the strongest.
LEADING_SHARE = 0.2
# Each cell's variance is raised by this many typical surprises, so that one rare event is not an alarm.
SPARE_EVENTS = 3
_RIDGE = 1e-6


@dataclass(frozen=True)
class Drift:
    statistic: float  # about χ² on `df` degrees of freedom while the term is unchanged
    df: int
    p_value: float
    alarm: bool


@dataclass(frozen=True)
class Recent:
    """Sums on coarse cells over the recent rows, each faded by some d ≤ 1."""

    score: Moments  # Σ d q₁ φ
    squared: Moments  # Σ d² q₁² φ
    information: Moments  # Σ d² w φ φ
    weight: float  # Σ d w
    totals: Totals

    @staticmethod
    def after(old: "Recent | None", block: Tables, tested: Totals, half_life: float | None) -> "Recent":
        assert block.residuals
        score, squared = block.residuals.score, block.residuals.squared
        information = block.information.moved({j: Move(t.coarsening()) for j, t in enumerate(block.layout)})
        if old is None:
            return Recent(score, squared, information, information.total, tested)
        d = 0.5 ** (tested.rows / min(WINDOW_ROWS, half_life or WINDOW_ROWS))
        return Recent(
            old.score * d + score,
            old.squared * d**2 + squared,
            old.information * d**2 + information,
            old.weight * d + information.total,
            old.totals * d + tested,
        )

    def moved(self, moves: Mapping[int, Move]) -> "Recent":
        score, squared, information = (
            each.moved(moves) for each in (self.score, self.squared, self.information)
        )
        return Recent(score, squared, information, self.weight, self.totals)

    def drift(self, history: Tables, curves: Curves) -> list[Drift]:
        """For each term, the score test that recent rows need no change in its curve, given the others."""
        from scipy.special import chdtrc

        layout, information, spans = history.layout, self.information.dense(), self.score.spans()
        # What the curves miss in all history, such as a corner that they smooth over, is not a change.
        misfit = history.scores(curves).moved({j: Move(term.coarsening()) for j, term in enumerate(layout)})
        score = self.score.flat() - misfit.flat() * self.weight / history.information.total
        scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
        inverse = np.linalg.inv(information / scale / scale[:, None] + _RIDGE * np.eye(len(scale)))
        change = inverse @ (score / scale)

        noise = self.totals.score_squared / information[0, 0]
        surprise = self.totals.score_fourth / max(self.totals.score_squared, 1e-300)
        # The curves have errors of their own, made by rows not many more than the recent ones at first.
        earlier = max(
            history.totals.effective_rows - self.totals.effective_rows, history.totals.effective_rows / 10
        )
        inflation = 1 + self.totals.effective_rows / earlier
        tests = []
        for j, span in enumerate(spans):
            kept = np.linalg.inv(inverse[span, span])  # the information left once the other terms are fitted
            local = np.full(len(kept), noise)
            if not layout[j].linear:
                local = np.maximum(local, self.squared[j] / np.maximum(self.information[j], 1e-300))
            spare = SPARE_EVENTS * surprise * (not layout[j].linear) / scale[span] ** 2
            variance = kept * np.sqrt(np.outer(local, local)) + np.diag(spare.clip(1e-300, 1e300))
            efficient = kept @ change[span]
            statistic = float(efficient @ np.linalg.solve(variance, efficient)) / inflation
            df = int((np.diag(information)[span] > 1e-9 * information[0, 0] * (not layout[j].linear)).sum())
            tests.append((statistic, max(df - (not layout[j].linear), 1)))

        strongest = max((statistic - df for statistic, df in tests), default=0.0)
        results = []
        for statistic, df in tests:
            p_value = float(chdtrc(df, statistic))
            alarm = p_value < FALSE_ALARM_RATE / len(tests) and statistic - df >= LEADING_SHARE * strongest
            results.append(Drift(statistic, df, p_value, alarm))
        return results
