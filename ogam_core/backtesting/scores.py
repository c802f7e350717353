"""How good some forecasts were."""

from dataclasses import dataclass

import numpy as np
from sklearn.metrics import roc_auc_score

from ogam_core.backtesting.walking import Forecasts
from ogam_core.data.rows import Rows
from ogam_core.model.families import Family
from ogam_core.numerics.arrays import Floats


@dataclass(frozen=True)
class Scores:
    """Means over the rows, by their weights."""

    rows: int
    deviance: float
    long_run_deviance: float  # without the moving effects
    constant_deviance: float  # of the mean of the earlier rows
    mae: float | None  # the mean absolute error; None for a binomial response
    auc: float | None  # only for a binomial response with both outcomes
    coverage: float | None  # of the 90 % range; None for outcomes of 0 or 1, and before there are ranges

    @classmethod
    def of(cls, family: Family, rows: Rows, forecasts: Forecasts, at: np.ndarray) -> "Scores":
        """Of the rows at these places."""
        y, mean, (lower, upper) = rows.response[at], forecasts.mean[at], forecasts.ends[at].T
        weight = np.ones(len(at)) if rows.weight is None else rows.weight[at]
        deviance, long_run, constant = (
            float(np.average(family.deviance(y, each[at]), weights=weight))
            for each in (forecasts.mean, forecasts.long_run, forecasts.constant)
        )
        has_range = ~np.isnan(lower) & (not family.is_share or not np.isin(y, (0, 1)).all())
        return cls(
            len(at),
            deviance,
            long_run,
            constant,
            None if family.is_share else float(np.average(np.abs(y - mean), weights=weight)),
            _auc(y, mean, weight) if family.is_share else None,
            float(np.mean(((lower <= y) & (y <= upper))[has_range])) if has_range.any() else None,
        )


def _auc(share: Floats, chance: Floats, weight: Floats) -> float | None:
    """A row counts as its successes and its failures."""
    successes, failures = share * weight, (1 - share) * weight
    if not (successes.any() and failures.any()):
        return None
    outcomes = np.repeat([1, 0], len(share))
    return float(roc_auc_score(outcomes, np.tile(chance, 2), sample_weight=np.r_[successes, failures]))
