"""The features that the benchmark gives ogam's rivals on the flights and other streams."""

import numpy as np
import pandas as pd

from benchmarks.speed.forecast_peers import features


def test_the_rivals_features_hold_a_series_own_earlier_steps_and_nothing_later():
    time = np.repeat(pd.date_range("2026-01-01", periods=40, freq="12h"), 2)
    rows = pd.DataFrame({"time": time, "shop": ["a", "b"] * 40, "y": np.arange(80.0)})
    step = rows.time.dt.floor("D")
    found = features(rows, "y", "shop", step)
    # Row 79 is shop b's at noon on the last day. Its rows of the day before are 73 and 75.
    assert found.loc[79, ["lag_1", "lag_7", "mean_1", "mean_4"]].tolist() == [75, 51, 74, 68]
    changed = rows.assign(y=rows.y.where(step < step.max(), 1e6))
    pd.testing.assert_frame_equal(features(changed, "y", "shop", step), found)
