"""The long-run model of a stream with `time`: it forgets by the clock, and a moving level is no drift."""

import numpy as np
import pytest

from ogam_core import OnlineGAM
from tests.ogam_core.streams import feed, first, respond, take

DAY, START = 86_400, 1.6e9 // 86_400 * 86_400


def stream(days, rows_a_day=100, seed=0):
    random, day = np.random.default_rng(seed), np.repeat(days, rows_a_day)
    x = random.random(len(day))
    return {"t": START + DAY * (day + 0.5), "x": x, "y": x + random.normal(0, 0.1, len(day))}


def forgetful(half_life="10d"):
    model = OnlineGAM("y ~ x", time="t", step="1d", moving=False, half_life=half_life, warmup_rows=100)
    return feed(model, stream(np.arange(80)), 100)


def remembered(model):
    return model._learner.fit.tables.totals.rows


def test_rows_fade_with_their_age_in_time():
    model = forgetful()
    assert remembered(model) == pytest.approx(100 * (0.5 ** (np.arange(80) / 10)).sum(), rel=0.02)
    assert model._learner.fit.half_life_rows(model._learner.spec) == pytest.approx(1000, rel=0.05)


@pytest.mark.parametrize(("day", "decay"), [(79, 1), (75, 1), (84, 0.5**0.5), (900, 0.5)])
def test_a_late_block_costs_nothing_and_a_gap_one_half_life_at_most(day, decay):
    model = forgetful()
    before = remembered(model)
    assert remembered(model.partial_fit(stream([day]))) == pytest.approx(before * decay + 100)


def test_the_clock_is_put_back_after_a_block_from_the_future():
    model = forgetful().partial_fit(stream([900])).partial_fit(stream([80]))
    before = remembered(model)
    assert remembered(model.partial_fit(stream([81]))) == pytest.approx(before * 0.5**0.1 + 100)


def test_a_half_life_shorter_than_a_step_still_leaves_rows_to_fit():
    assert remembered(forgetful("1h")) > 200


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("changes", [False, True])
def test_drift_is_found_in_a_term_that_changes_and_not_because_the_level_moves(family, changes):
    random, day = np.random.default_rng(0), np.repeat(np.arange(120), 200)
    x, weather = random.random(len(day)), random.random(120)[day]
    level = np.cumsum(random.normal(0, 0.15, 120))[day]
    eta = 2 + level + weather + first(x) * np.where(changes & (day >= 100), 0.5, 1)
    data = {"t": START + DAY * (day + 0.5), "x": x, "weather": weather, "y": respond(random, family, eta)}
    model = OnlineGAM("y ~ s(x) + s(weather)", family, time="t", step="1d", moving=False)
    drift = feed(model.partial_fit(take(data, slice(6000))), take(data, slice(6000, None)), 1000).status()[
        "drift"
    ]
    assert [name for name, test in drift.items() if test["alarm"]] == ["x"] * changes


def test_a_long_stream_joins_its_old_periods_and_keeps_its_rows_and_its_slope(monkeypatch):
    monkeypatch.setattr("ogam_core.tables.periods.MOST_PERIODS", 40)
    data = stream(np.arange(150), 20)
    model = feed(OnlineGAM("y ~ x", time="t", step="1d", moving=False, warmup_rows=200), data, 200)
    assert np.count_nonzero(model._learner.fit.tables.counts[1]) <= 50
    assert remembered(model) == 3000
    assert model.summary().coefficients["x"][0] == pytest.approx(1, abs=0.02)


def test_an_interval_is_as_wide_in_a_period_that_was_learned_as_in_a_new_one():
    data = stream(np.arange(30))
    data["y"] += np.random.default_rng(1).normal(size=30).repeat(100)
    model = OnlineGAM("y ~ x", time="t", step="1d", moving=False).fit(data)
    lower, upper = model.predict_interval({"x": [0.5, 0.5], "t": [START + 5 * DAY, START + 50 * DAY]})
    assert upper[0] - lower[0] == pytest.approx(upper[1] - lower[1])
