"""Absurd responses and weights are left out, and real heavy tails are not."""

import numpy as np
import pytest

from benchmarks import heavy_tails
from ogam_core import FitWarning, OnlineGAM
from ogam_core.data.rows import Rows
from ogam_core.results.status import status as status_of
from ogam_core.saving import state
from ogam_core.screening.shifts import Streak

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


def shifted(start, rows, change):
    data = near_five(start + rows)
    data["y"] += np.random.default_rng(1).random(start + rows)
    data["y"][start:] = change(data["y"][start:])
    return data


@pytest.mark.parametrize(("start", "block"), [(3000, 7), (3000, 100), (3000, 1000), (200, 20)])
@pytest.mark.parametrize(
    ("family", "change"), [("gaussian", lambda y: y - 1e6), ("gamma", lambda y: y * 25_000)]
)
def test_a_response_that_has_moved_for_good_is_learned_with_an_alarm(family, change, start, block):
    with pytest.warns(FitWarning, match="y have moved for good"):
        model = learned(shifted(start, 4000, change), block, family, half_life=250)
    assert model.predict({"x": [0.5]}) == pytest.approx([change(6.0)], rel=0.05)
    assert model.status()["rejected"] < 500
    assert model.n_samples_seen_ == model.partial_fit({"x": 0.5, "y": 1e12, "w": 1}).n_samples_seen_


def test_a_shift_among_mostly_zeros_is_learned_and_is_in_the_stored_status():
    data = shifted(3000, 4000, lambda y: y * 25_000)
    data["y"][np.arange(7000) % 5 > 0] = 0
    status = status_of(state.decode(*state.encode(learned(data, 500)._learner)))
    assert status["rows"] == 7000 - 400
    assert ("units", "y") in [(alarm["kind"], alarm["column"]) for alarm in status["alarms"]]


@pytest.mark.parametrize(
    "wild",
    [
        lambda y: np.full(len(y), 99999.0),  # a code for "missing"
        lambda y: np.where(np.arange(len(y)) % 3, y, y * 1e6),  # many, but not most
        lambda y: np.where(np.arange(len(y)) % 1000 < 400, y * 1e6, y),  # bursts
    ],
)
def test_wild_values_that_are_no_shift_stay_out(wild):
    assert learned(shifted(1000, 3000, wild), 100).predict({"x": [0.5]}) == pytest.approx([6], abs=0.2)


def test_streaks_add_up_to_that_of_all_their_rows():
    random = np.random.default_rng(0)
    rows, is_wild = Rows((), random.random(900)), random.random(900) < np.linspace(0.2, 0.8, 900)
    parts = [
        Streak.of(rows[at : at + 50], np.flatnonzero(is_wild[at : at + 50]), False)
        for at in range(0, 900, 50)
    ]
    count = 0
    for each in is_wild:
        count = max(count + (1 if each else -1), 0)
    assert (
        sum(parts, Streak()).excess
        == (sum(parts[:7], Streak()) + sum(parts[7:], Streak())).excess
        == count
        > 0
    )
