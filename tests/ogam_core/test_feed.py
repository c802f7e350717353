"""Small blocks wait, and nobody can tell."""

import pickle

import numpy as np
import pytest

import ogam
from ogam_core import FitWarning, InputError, OnlineGAM

POINTS = {"x": [0.1, 0.5, 0.9]}


def draw(rows, seed):
    x, noise = np.random.default_rng(seed).random((2, rows))
    return {"x": x, "y": np.sin(5 * x) + noise + seed}


def warm():
    return OnlineGAM("y ~ s(x, range=(0, 1))", warmup_rows=500).partial_fit(draw(2000, 0))


@pytest.mark.parametrize("way", ["predict", "pickle", "save", "merge"])
def test_single_rows_from_one_reused_array_are_absorbed_before_any_reading(way, tmp_path):
    new, model, row = draw(100, 1), warm(), {"x": np.zeros(1), "y": np.zeros(1)}
    for row["x"][0], row["y"][0] in zip(new["x"], new["y"], strict=True):
        model.partial_fit(row)
    together = warm().partial_fit(new)
    assert model.n_samples_seen_ == 2100
    if way == "pickle":
        model = pickle.loads(pickle.dumps(model))
    elif way == "save":
        ogam.save(model, tmp_path / "m.zarr")
        model = ogam.load(tmp_path / "m.zarr")
    elif way == "merge":
        model, together = model.merge(warm()), together.merge(warm())
    assert model.predict(POINTS) == pytest.approx(together.predict(POINTS), abs=1e-9)


def test_a_small_block_is_checked_in_the_call_that_brings_it():
    model = warm()
    with pytest.raises(InputError, match="column"):
        model.partial_fit({"y": 1.0})
    with pytest.warns(FitWarning, match="absurd"):
        model.partial_fit({"x": 0.5, "y": 1e25})
    assert model.n_samples_seen_ == 2000


def test_predicting_each_row_first_gives_the_same_curve():
    new, model = draw(40, 1), warm()
    for x, y in zip(new["x"], new["y"], strict=True):
        before = model.predict({"x": x})
        assert model.partial_fit({"x": x, "y": y + 1}).predict({"x": x}) > before
    together = warm().partial_fit(new | {"y": new["y"] + 1})
    assert model.predict(POINTS) == pytest.approx(together.predict(POINTS), abs=0.01)
