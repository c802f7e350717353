"""A column gets its type from the first values that are present, however late they come."""

import numpy as np
import pandas as pd
import pytest

import ogam
from ogam import OnlineGAM


@pytest.mark.parametrize("empty_rows", [1, 400], ids=["in the warm-up", "after it"])
@pytest.mark.parametrize("method", ["candidates", "tables"])
@pytest.mark.parametrize("formula", ["y ~ coupon + s(x)", "y ~ coupon * x"])
def test_words_make_a_factor_of_a_column_that_was_empty(tmp_path, formula, method, empty_rows):
    rng = np.random.default_rng(0)
    x, coupon = rng.random(1000), np.array([None] * empty_rows + ["a", "b", None] * 400)[:1000]
    y = 2 * x + 5 * np.equal(coupon, None) + 10 * (coupon == "b") + rng.normal(0, 0.05, 1000)
    rows = pd.DataFrame({"x": x, "coupon": coupon, "y": y})
    model = OnlineGAM(formula, missing="level", method=method, warmup_rows=100)
    ogam.save(model.partial_fit(rows[:empty_rows].to_dict("records")), tmp_path / "store")
    model = ogam.load(tmp_path / "store")
    for start in range(empty_rows, 1000, 200):
        model.partial_fit(rows[start : start + 200])
    asked = {"x": [0.5] * 3, "coupon": ["a", "b", None]}
    assert model.catch_up().predict(asked) == pytest.approx([1, 11, 6], abs=0.05)
    assert model.status()["rejected"] == 0


def test_times_that_come_late_are_times():
    days = pd.date_range("2024-01-01", periods=100)
    model = OnlineGAM("y ~ t", missing="level").partial_fit([{"y": 0.0, "t": None}])
    model.partial_fit({"t": days, "y": np.arange(100.0)})
    assert model.predict({"t": days.as_unit("ms").asi8[[10, 90]]}) == pytest.approx([10, 90], abs=0.01)


def test_a_shard_in_which_the_column_was_empty_merges_with_one_in_which_it_held_words():
    def shard(coupon, y):
        return OnlineGAM("y ~ coupon", missing="level").fit({"coupon": coupon * 10, "y": y * 10})

    merged = shard([None, None], [5.0, 5.1]).merge(shard(["a", "b"], [0.0, 10.0]))
    assert merged.predict({"coupon": ["a", "b", None]}) == pytest.approx([0, 10, 5.05], abs=0.01)
