"""How good the model is now, and how its ranges have held, from its record of outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ogam_core.diagnostics.outcomes import Outcomes, Sum
from ogam_core.diagnostics.tested import CHECKED
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.outcome_tests import has_ranges
from ogam_core.model.spec import Spec

# Calibration is given for at most this many groups, by prediction, each of at least so many tested rows.
GROUPS, GROUP_ENTRIES = 10, 50


def outcome_status(spec: Spec, fit: Fit | None) -> dict[str, Any]:
    """The status's `quality` and `ranges`. Each is None until there are rows enough."""
    if fit is None or fit.outcomes is None or not has_ranges(fit):
        return {"quality": None, "ranges": None}
    outcomes = fit.outcomes
    totals, (tested, below, above) = outcomes.sums.sum(axis=1).tolist(), outcomes.misses.tolist()
    null = totals[Sum.NULL_DEVIANCE]
    return {
        "quality": {
            "deviance_explained": 1 - totals[Sum.DEVIANCE] / null if null else None,
            "typical_error": (totals[Sum.SQUARED] / totals[Sum.WEIGHT]) ** 0.5,
            "auc": _auc(outcomes) if spec.distribution.is_share else None,
            "calibration": _calibration(outcomes),
            "tested_rows": round(outcomes.entries),
        },
        "ranges": {
            "level": round(CHECKED[1] - CHECKED[0], 9),
            "coverage": 1 - (below + above) / tested if tested else None,
            "below": below / tested if tested else None,
            "above": above / tested if tested else None,
        },
    }


def _auc(outcomes: Outcomes) -> float | None:
    """The area under the ROC curve. Rows within one level of η count as tied."""
    events = outcomes.sums[Sum.OBSERVED]
    others = (outcomes.sums[Sum.WEIGHT] - events).clip(0)
    pairs = float(events.sum() * others.sum())
    return float(events @ (np.cumsum(others) - others / 2)) / pairs if pairs else None


def _calibration(outcomes: Outcomes) -> Sequence[dict[str, float]]:
    """The mean prediction and the mean outcome in each of a few groups of rows, by prediction."""
    rows, count = outcomes.sums[Sum.ROWS], int(np.clip(outcomes.entries // GROUP_ENTRIES, 1, GROUPS))
    groups = np.minimum(((np.cumsum(rows) - rows / 2) / rows.sum() * count).astype(int), count - 1)
    sums = np.array([np.bincount(groups, each, count) for each in outcomes.sums]).T.tolist()
    tested = outcomes.entries / float(rows.sum())
    found = [
        {
            "share": each[Sum.ROWS] / float(rows.sum()),
            "predicted": each[Sum.PREDICTED] / each[Sum.WEIGHT],
            "observed": each[Sum.OBSERVED] / each[Sum.WEIGHT],
            "standard_error": (each[Sum.SQUARED] / each[Sum.WEIGHT] / (each[Sum.ROWS] * tested)) ** 0.5,
        }
        for each in sums
        if each[Sum.ROWS] > 1e-3 * rows.sum()
    ]
    return sorted(found, key=lambda group: group["predicted"])
