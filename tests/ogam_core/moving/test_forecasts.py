"""Effects that move: what they gain, what they cost, and what they say."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ogam
from ogam_core import InputError, backtest
from ogam_core.moving import series
from tests.ogam_core.moving.shops import daily, rms, shops, wander, wandering


def error_of(model, rows, since, **options):
    return rms((backtest(model, rows, **options).predictions - rows["mean"])[rows.day >= since])


def test_nothing_is_lost_when_nothing_moves():
    result = backtest(daily(series="shop"), shops(150).eval("y = base + noise"))
    assert result.deviance < 1.01 * result.long_run_deviance


@pytest.mark.parametrize("method", ["candidates", "tables"])
def test_a_wandering_level_is_followed_about_as_well_as_is_possible(method):
    best = np.hypot(3 * np.sqrt(1 - 0.95**2), 1 / np.sqrt(24))  # tomorrow's own shock, and today's noise
    assert error_of(daily(method=method), wandering(150), 50) < 1.2 * best


def test_each_series_has_its_own_level_and_a_new_one_starts_at_the_common_level():
    rows = shops(120, 6)
    rows["mean"] = rows.base + rows.day / 10 + 3 * wander(12, 0).reshape(2, 6)[rows.day // 60, rows.k]
    rows["y"] = rows["mean"] + rows.noise
    model, today = daily(series="shop").fit(rows[rows.day < 119]), rows[rows.day == 119]

    assert rms(model.predict(today) - today["mean"]) < 0.4
    assert np.mean(model.predict(today.assign(shop="new")) - today["mean"]) == pytest.approx(0, abs=0.5)


def test_series_may_be_named_by_several_columns():
    rows = shops(60, 4).assign(a=lambda each: each.k // 2, b=lambda each: each.k % 2)
    rows["y"] = rows.base + 5 * (rows.a != rows.b) + rows.noise
    model, today = daily(series=["a", "b"]).fit(rows[rows.day < 59]), rows[rows.day == 59]
    assert rms(model.predict(today) - today.y + today.noise) < 0.4


def test_an_effect_that_reverses_is_followed_and_named():
    rows = shops(140).assign(z=lambda each: np.random.default_rng(5).random(len(each)))
    rows["mean"] = np.where(rows.day < 110, 1, -1) * rows.base + rows.z
    rows["y"] = rows["mean"] + rows.noise
    model, today = daily("y ~ s(x) + s(z)").fit(rows[rows.day < 139]), rows[rows.day == 139]

    assert rms(model.predict(today) - today["mean"]) < 0.5
    assert next(iter(model.status()["time"]["moved"])) == "effect of x"


def test_a_weekly_pattern_that_the_formula_lacks_is_learned_for_days_ahead_too():
    rows = shops(200)
    rows["mean"] = rows.base + 4 * (rows.t.dt.weekday == 5)
    assert error_of(daily(), rows.eval("y = mean + noise"), 120, ahead=5) < 0.45


@pytest.mark.parametrize("family", ["poisson", "gamma", "binomial"])
def test_a_trend_is_followed_on_the_link_scale(family):
    rows, rng = shops(120, 6), np.random.default_rng(3)
    eta = rows.base / 4 + rows.day / 30 - 2
    mean = expit(eta) if family == "binomial" else 10 * np.exp(eta)
    draws = {
        "poisson": rng.poisson,
        "gamma": lambda m: rng.gamma(8, m / 8),
        "binomial": lambda m: rng.binomial(1, m),
    }
    found = backtest(daily(family=family), rows.assign(y=draws[family](mean))).predictions
    assert np.mean((found / mean)[rows.day >= 80]) == pytest.approx(1, abs=0.04)


def test_a_far_forecast_drops_a_passing_shock_keeps_a_lasting_shift_and_has_a_wider_range():
    rows = shops(260)
    rows["y"] = rows.base + 8 * (rows.day >= 100) + 2 * wander(260, 0.6)[rows.day] + rows.noise
    rows.loc[rows.day >= 258, "y"] += 8
    model = daily().fit(rows)
    asked = {"x": [0.0, 0.0], "t": rows.t.max() + pd.to_timedelta([1, 30], "D")}

    (near, far), (near_width, far_width) = (
        model.predict(asked),
        np.diff(model.predict_quantiles(asked)).ravel(),
    )

    assert near > 12
    assert far == pytest.approx(8, abs=2)
    assert far_width > 1.1 * near_width


@pytest.mark.slow
def test_ranges_hold_at_each_lead():
    leads = backtest(daily(), wandering(300, 0.8), ahead=[1, 7]).leads
    assert [each.coverage for each in leads.values()] == pytest.approx([0.9, 0.9], abs=0.05)


def test_what_the_long_run_model_learns_is_not_counted_twice():
    rows = shops(110, 4)
    rows["mean"] = rows.base + 20 * (rows.k == 3) + wander(440, 0.9).reshape(4, 110)[rows.k, rows.day]
    rows = rows[(rows.k < 3) | (rows.day >= 104)].eval("y = mean + noise")
    model, today = daily("y ~ s(x) + C(shop)", series="shop"), rows[(rows.day == 109) & (rows.k == 3)]
    model.fit(rows[rows.day < 104]).partial_fit(rows[rows.day.between(104, 108)]).catch_up()
    parts = model.explain(today)
    assert parts["shop"].mean() > 15
    assert abs(parts["moving series"].mean()) < 1


def test_the_parts_add_up_and_the_moving_ones_are_named():
    rows = wandering(40).assign(e=2.0)
    rows["y"] = np.random.default_rng(0).poisson(np.exp(rows["mean"] / 4))
    model = daily("y ~ s(x) + offset(log(e))", "poisson", series="shop").fit(rows[rows.day < 39])
    parts = model.explain(today := rows[rows.day == 39])

    moving = ["moving level", "moving calendar", "moving series", "moving effect of x"]
    assert list(parts) == ["intercept", "x", "offset", *moving]
    np.testing.assert_allclose(np.exp(sum(parts.values())), model.predict(today))
    assert parts["moving level"].any()


def test_a_row_is_predicted_from_earlier_steps_alone_and_an_old_one_from_the_long_run():
    rows = wandering(100)
    model, today = daily().fit(rows[rows.day < 99]).catch_up(), rows[rows.day == 99]
    before = model.predict(today)
    model.partial_fit(today.assign(y=today.y + 9))

    np.testing.assert_allclose(model.predict(today), before)
    assert not any(part.any() for name, part in model.explain(rows[:50]).items() if "moving" in name)


def test_a_model_that_is_saved_or_pickled_forecasts_and_learns_as_before(tmp_path):
    rows = wandering(60)
    model = daily(series="shop", timezone="Asia/Tokyo", half_life="30d").fit(rows[rows.day < 50])
    ogam.save(model, tmp_path / "model.zarr")
    copies = [ogam.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))]
    expected = model.partial_fit(rows[rows.day.between(50, 58)]).predict(today := rows[rows.day == 59])
    for copy in copies:
        np.testing.assert_allclose(copy.partial_fit(rows[rows.day.between(50, 58)]).predict(today), expected)
        assert copy.half_life == "30d"


def test_with_very_many_series_each_keeps_its_level_and_the_oldest_are_let_go(monkeypatch):
    monkeypatch.setattr(series, "MOST_CELLS", 1000)
    monkeypatch.setattr(series, "MOST_SERIES", 400)
    rows = shops(40, 150, 1)
    rows["shop"] = rows.k + 1000 * (rows.k >= 100) * rows.day  # a third of them are new each day
    rows["y"] = rows.base + rows.k % 10 + rows.noise / 2
    model, today = daily(series="shop"), rows[(rows.day == 39) & (rows.k < 100)]
    for _, day in rows[rows.day < 39].groupby("day"):
        model.partial_fit(day)

    assert model.status()["time"]["series"] <= 400
    assert rms(model.predict(today) - today.base - today.k % 10) < 0.6


def test_the_plot_shows_the_level_the_series_and_what_has_moved():
    titles = [axes.get_title("left") for axes in daily(series="shop").fit(wandering(40)).plot().axes]
    assert titles[1:] == ["level over time", "series, beside the level", "what has moved"]


def test_merging_is_refused():
    with pytest.raises(InputError, match="with time cannot be merged"):
        daily().fit(wandering(10)).merge(daily().fit(wandering(10)))


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x", "y ~ re(shop) + s(hour(t)) * s(x)"])
@pytest.mark.parametrize("interactions", [0, "auto"])
def test_any_kind_of_term_may_move(formula, interactions):
    rows = wandering(50).eval("y = y - base")
    model = daily(formula, warmup_rows=300, interactions=interactions).fit(rows[rows.day < 49])
    yesterday = rows.y[rows.day == 48].mean()
    assert model.predict(rows[rows.day == 49]).mean() == pytest.approx(yesterday, abs=1)
    assert "(level)" in str(model.summary())
