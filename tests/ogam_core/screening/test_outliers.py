"""Absurd responses and weights are left out, and real heavy tails are not."""

import numpy as np
import pytest

from benchmarks import heavy_tails
from ogam_core import FitWarning, OnlineGAM

pytestmark = pytest.mark.filterwarnings("ignore::ogam_core.FitWarning")
POINTS = {"x": [0.2, 0.8]}


def near_five(rows=1500, seed=0):
    random = np.random.default_rng(seed)
    x = random.random(rows)
    return {"x": x, "y": random.poisson(4.5 + x).astype(float) + 0.5, "w": np.ones(rows)}


def learned(data, block, family="gaussian", **options):
    model = OnlineGAM("y ~ x", family, weights="w", warmup_rows=500, **options)
    for start in range(0, len(data["y"]), block):
        model.partial_fit({name: column[start : start + block] for name, column in data.items()})
    return model


@pytest.mark.parametrize("block", [3, 100, 1500])
@pytest.mark.parametrize(
    ("family", "column", "value"),
    [("gaussian", "y", -99999), ("poisson", "y", 2147483647), ("gamma", "y", 1e25), ("gaussian", "w", 1e20)],
)
def test_wild_rows_leave_the_model_as_if_they_had_not_come(family, column, value, block):
    data, wild = near_five(), [0, 1, 250, 499, 500, 1499]
    clean = learned({name: np.delete(each, wild) for name, each in data.items()}, block, family)
    data[column][wild] = value
    model = learned(data, block, family)
    assert (model.n_samples_seen_, model.status()["rejected"]) == (1494, 6)
    assert model.predict(POINTS) == pytest.approx(clean.predict(POINTS), abs=0.01)


def test_a_burst_that_fills_the_first_block_is_taken_back_within_the_warm_up():
    data = near_five()
    data["y"][:40] = 99999
    assert learned(data, 40).status()["rejected"] == 40


def test_a_batch_fit_warns_and_the_option_keeps_the_row():
    data = near_five()
    data["y"][3] = 99999
    with pytest.warns(FitWarning, match=r"y is absurd.*\(1\)"):
        assert OnlineGAM("y ~ x").fit(data).n_samples_seen_ == 1499
    assert OnlineGAM("y ~ x", extremes="keep").fit(data).n_samples_seen_ == 1500


def test_a_merged_model_still_knows_what_is_usual():
    merged = learned(near_five(), 1500).merge(learned(near_five(seed=1), 1500))
    assert merged.partial_fit({"x": [0.5, 0.5], "y": [99999, 5], "w": [1, 1]}).n_samples_seen_ == 3001


def test_an_exposure_explains_a_large_count():
    exposure = np.append(np.ones(999), 1e6)
    data = {"e": exposure, "y": np.random.default_rng(0).poisson(3 * exposure)}
    assert OnlineGAM("y ~ offset(log(e))", "poisson").fit(data).n_samples_seen_ == 1000


@pytest.mark.parametrize("zeros", [0, 0.95])
@pytest.mark.parametrize("tail", heavy_tails.TAILS)
def test_insurance_claims_are_kept(tail, zeros):
    assert heavy_tails.rejected(tail, zeros, seed=0) == 0
