"""Rows wait before they are absorbed: predictions may trail by a stated share, and nothing else does."""

import pickle

import numpy as np
import pytest

import ogam
from ogam_core import FitWarning, InputError, OnlineGAM
from ogam_core.bandwidth.candidates import Chains
from ogam_core.learning import learner as learner_module
from tests.ogam_core.streams import feed, take

POINTS = {"x": [0.1, 0.5, 0.9]}


def draw(rows, seed):
    x, noise = np.random.default_rng(seed).random((2, rows))
    return {"x": x, "y": np.sin(5 * x) + noise + seed}


def warm():
    return OnlineGAM("y ~ s(x, range=(0, 1))", warmup_rows=500).partial_fit(draw(2000, 0))


def one_by_one(model, data, read=lambda model: None):
    for at in range(len(data["y"])):
        read(model)
        model.partial_fit(take(data, slice(at, at + 1)))
    return model


@pytest.mark.parametrize("way", ["catch_up", "pickle", "save", "merge", "resmooth"])
def test_waiting_rows_from_one_reused_array_are_not_left_out(way, tmp_path):
    new, model, row = draw(70, 1), warm(), {"x": np.zeros(1), "y": np.zeros(1)}
    for row["x"][0], row["y"][0] in zip(new["x"], new["y"], strict=True):
        model.partial_fit(row)
    together = warm().partial_fit(new).catch_up()
    assert model.n_samples_seen_ == 2070
    if way == "pickle":
        model = pickle.loads(pickle.dumps(model)).catch_up()
    elif way == "save":
        ogam.save(model, tmp_path / "m.zarr")
        model = ogam.load(tmp_path / "m.zarr")
    elif way == "merge":
        model, together = model.merge(warm()), together.merge(warm())
    elif way == "resmooth":
        model, together = model.resmooth({"x": 0.2}), together.resmooth({"x": 0.2})
    else:
        model.catch_up()
    assert model.predict(POINTS) == pytest.approx(together.predict(POINTS), abs=1e-9)


def test_the_summary_has_the_rows_that_wait():
    model = (
        OnlineGAM("y ~ x", warmup_rows=500).partial_fit(old := draw(2000, 0)).partial_fit(new := draw(70, 9))
    )
    slope = np.polyfit(np.r_[old["x"], new["x"]], np.r_[old["y"], new["y"]], 1)[0]
    assert model.summary().coefficients["x"][0] == pytest.approx(slope, rel=1e-3)
    assert (model.status()["rows"], len(model._feed.learner.waiting)) == (2070, 70)


def test_a_small_block_is_checked_in_the_call_that_brings_it():
    model = warm()
    with pytest.raises(InputError, match="column"):
        model.partial_fit({"y": 1.0})
    with pytest.warns(FitWarning, match="absurd"):
        model.partial_fit({"x": 0.5, "y": 1e25})
    assert model.n_samples_seen_ == 2000


@pytest.mark.parametrize("warmup_rows", [100, 5000])
def test_a_young_model_reflects_each_row_at_once(warmup_rows):
    model = OnlineGAM("y ~ x", warmup_rows=warmup_rows).partial_fit(draw(480, 0))
    for x in np.linspace(0.1, 0.9, 20):
        before = model.predict({"x": x})
        assert model.partial_fit({"x": x, "y": 5.0}).predict({"x": x}) > before


@pytest.mark.parametrize("warmup_rows", [100, 5000])
def test_a_grown_model_trails_by_under_four_rows_in_a_hundred_with_one_scorer_meanwhile(warmup_rows):
    model, scorers = OnlineGAM("y ~ x", warmup_rows=warmup_rows).partial_fit(draw(1000, 0)), []

    def read(model):
        assert model._scorer.rows > model.n_samples_seen_ / 1.04
        scorers.append(model._scorer)

    one_by_one(model, draw(200, 0), read)
    assert len(set(map(id, scorers))) == 5  # 1.04⁵ > 1.2


def test_a_model_that_forgets_trails_by_a_share_of_the_rows_that_it_remembers():
    model = OnlineGAM("y ~ x", warmup_rows=200, half_life=200).partial_fit(draw(2000, 0))
    assert not model.partial_fit(draw(20, 0))._feed.learner.waiting


@pytest.mark.parametrize("first", [400, 2000])
def test_reading_a_model_does_not_change_what_it_learns(first):
    def read(model):
        model.predict(POINTS)
        if model.n_samples_seen_ % 50 == 0:
            model.status()

    one, other = (OnlineGAM("y ~ s(x)", warmup_rows=420).partial_fit(draw(first, 0)) for _ in range(2))
    new = draw(110, 1)
    assert np.array_equal(one_by_one(one, new, read).predict(POINTS), one_by_one(other, new).predict(POINTS))


def test_predicting_each_row_of_a_warm_up_seldom_fits_in_batch_and_stays_near_the_batch_fit(monkeypatch):
    fits, fit_batch = [], learner_module.fit_batch
    monkeypatch.setattr(learner_module, "fit_batch", lambda *given: fits.append(1) or fit_batch(*given))
    data = draw(1500, 0)
    model = OnlineGAM("y ~ s(x)").partial_fit(take(data, slice(1000)))
    one_by_one(model, take(data, slice(1000, None)), lambda model: model.predict(POINTS))
    assert len(fits) == 2
    batch = OnlineGAM("y ~ s(x)").fit(data).predict(POINTS)
    assert model.predict(POINTS) == pytest.approx(batch, abs=0.02)
    assert model.catch_up().predict(POINTS) == pytest.approx(batch, abs=1e-12)


def test_blocks_of_45_and_55_rows_do_not_rebuild_the_chains(monkeypatch):
    model = feed(warm(), draw(6000, 0), 1000)
    monkeypatch.setattr(Chains, "of", None)
    for rows in [45, 55] * 4:
        assert model.partial_fit(draw(rows, 0)).catch_up()._learner.fit.chains
