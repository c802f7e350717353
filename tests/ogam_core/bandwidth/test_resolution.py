"""Fine detail is found, and noise is not taken for it."""

import numpy as np
import pytest
from scipy.special import expit

from ogam_core import FitWarning, OnlineGAM
from tests.ogam_core.streams import feed, has_note, rms

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("cycles", "is_sorted"), [(14, False), (14, True), (45, False)])
def test_many_cycles_are_followed_and_covered(learn, cycles, is_sorted):
    rng = np.random.default_rng(0)
    x = np.sort(rng.random(16_500)) if is_sorted else rng.random(16_500)
    truth = np.sin(2 * np.pi * cycles * x) + x
    model = learn("y ~ s(x)", {"x": x, "y": rng.normal(truth, 0.3)})
    lower, upper = model.predict_interval({"x": x})
    assert rms(model.predict({"x": x}) - truth) < 0.012 * np.sqrt(cycles)
    assert np.mean((lower < truth) & (truth < upper)) > 0.88


@pytest.mark.parametrize("method", ["candidates", "tables"])
@pytest.mark.parametrize("bins", [100, 200, 400])
def test_a_histogram_keeps_its_peak(method, bins):
    rng = np.random.default_rng(0)
    count, edges = np.histogram(np.r_[rng.normal(0, 0.3, 100_000), rng.normal(5, 1, 5000)], bins, (-5, 12))
    data = {"x": edges[1:], "y": count}
    assert OnlineGAM("y ~ s(x)", "poisson", method=method).fit(data).predict(data).max() > 0.96 * count.max()


def test_a_note_says_when_the_resolution_runs_out():
    rng = np.random.default_rng(0)
    x = rng.random(20_000)
    with pytest.warns(FitWarning, match=r"resolution of s\(x\) has run out"):
        model = OnlineGAM("y ~ s(x)").partial_fit({"x": x, "y": rng.normal(np.sin(2 * np.pi * 200 * x), 0.3)})
    assert model.status()["bandwidths_on_floor"] == ["x"]


def test_detail_that_appears_late_is_found_and_merges_with_a_coarser_shard():
    rng = np.random.default_rng(0)

    def rows(count):
        x = rng.random(count)
        return {"x": x, "y": rng.normal(0.1 * np.sin(2 * np.pi * 40 * x))}

    early, late = (
        OnlineGAM("y ~ s(x)", warmup_rows=500).partial_fit(rows(500)),
        OnlineGAM("y ~ s(x)", warmup_rows=500),
    )
    feed(late, rows(300_000), 20_000)
    x = np.linspace(0.01, 0.99, 1000)
    assert early.bandwidths_["x"] > 0.1
    for model in (late, early.merge(late)):
        assert rms(model.predict({"x": x}) - 0.1 * np.sin(2 * np.pi * 40 * x)) < 0.03


@pytest.mark.parametrize("noise", ["even", "uneven", "rare events"])
def test_terms_without_an_effect_come_out_straight(learn, noise):
    rng = np.random.default_rng(0)
    data = {f"v{j}": rng.normal(size=22_000) for j in range(4)}
    data["y"] = np.sin(data["v0"]) + rng.normal(size=22_000) * (
        np.exp(data["v1"] / 2) if noise == "uneven" else 1
    )
    if noise == "rare events":
        data["y"] = rng.binomial(1, expit(0.7 * data["v0"] - 5))
    model = learn(
        "y ~ s(v0) + s(v1) + s(v2) + s(v3)", data, "binomial" if noise == "rare events" else "gaussian"
    )
    assert np.mean([model.summary().edf[f"v{j}"] for j in (1, 2, 3)]) < 2.5
    assert not has_note(model, "sorted")


def test_a_few_very_noisy_rows_do_not_make_a_flat_term_rough():
    """The noise grows a thousandfold along z, so its top few rows hold much of the sum of squares."""
    freedoms = []
    for seed in range(20):
        x, z, noise = np.random.default_rng(seed).normal(size=(3, 8000))
        model = OnlineGAM("y ~ s(z)").fit({"z": z, "y": np.exp(z) * noise + x / 10})
        freedoms.append(model.summary().edf["z"])
    assert max(freedoms) < 15  # reached where the top six rows happen to lie on one side
    assert np.median(freedoms) == pytest.approx(1, abs=0.01)


def test_the_papers_rule_is_the_plug_in_alone():
    """Its pilot chases the noise of a flat term, and stops at the usual grid's floor."""
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 20_000))
    model = OnlineGAM("y ~ s(x) + s(z)", bandwidth_rule="plug-in").fit(
        {"x": x, "z": z, "y": rng.normal(np.sin(30 * x), 0.1)}
    )
    assert model.bandwidths_["x"] == pytest.approx(1.5 / 64)
    assert model.bandwidths_["z"] < 0.2
