"""Rows that come late, out of order, after a gap or from a wrong clock; and the options of time."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from ogam_core import FitWarning, InputError, OnlineGAM
from tests.ogam_core.moving.shops import daily, rms, shops, wandering

ROWS = wandering(90)
DAYS = [day for _, day in ROWS.groupby("day")]


def forecast_of_last_day(blocks, **options):
    model = daily(**options).fit(pd.concat(DAYS[:70]))
    for block in blocks:
        model.partial_fit(block)
    return model.predict(DAYS[-1]), model


@pytest.fixture(scope="module")
def unbroken():
    return forecast_of_last_day(DAYS[70:-1])[0]


def later(rows, days):
    return rows.assign(t=rows.t + pd.to_timedelta(days, "D"))


def test_rows_of_one_step_may_come_in_any_order_and_one_at_a_time(unbroken):
    singles = [DAYS[-2].iloc[[at]] for at in np.random.default_rng(0).permutation(len(DAYS[-2]))]
    assert rms(forecast_of_last_day([*DAYS[70:-2], *singles])[0] - unbroken) < 0.05


def test_late_rows_count_at_their_age(unbroken):
    found, model = forecast_of_last_day([*DAYS[70:80], *DAYS[81:-1], DAYS[80]])
    assert rms(found - unbroken) < 0.15
    assert model.status()["time"]["late_rows"] == len(DAYS[80])
    assert model.n_samples_seen_ == len(ROWS) - len(DAYS[-1])


def test_a_stream_in_the_wrong_order_is_pointed_out():
    with pytest.warns(FitWarning, match="in order of t"):
        daily(warmup_rows=200).fit(pd.concat(DAYS[60:])).partial_fit(pd.concat(DAYS[:30]))


@pytest.mark.parametrize("ahead", [9, 400])
@pytest.mark.parametrize(("count", "days"), [(1, 1), (24, 1), (72, 3)])
def test_a_clock_that_runs_fast_for_a_while_does_no_lasting_harm(unbroken, ahead, count, days):
    wrong = later(pd.concat(DAYS[75 : 75 + days])[:count], ahead + 15)
    found, model = forecast_of_last_day([*DAYS[70:78], wrong, *DAYS[78:-1]])
    assert rms(found - unbroken) < 0.3
    assert model.status()["time"]["newest_step"] == f"{DAYS[-2].t.min():%Y-%m-%dT%H:%M:%SZ}"


@pytest.mark.parametrize("time", [None, "1970-01-01", "2099-01-01", "9999-12-31"])
def test_a_missing_or_absurd_time_is_rejected_and_counted(unbroken, time):
    bad = DAYS[80][:1].assign(t=np.array([time], "datetime64[s]"))
    with pytest.warns(FitWarning, match="left out: t "):
        found, model = forecast_of_last_day([*DAYS[70:80], bad, *DAYS[80:-1]])
    assert model.status()["rejected"] == 1
    np.testing.assert_allclose(found, unbroken)


def test_a_stream_goes_on_after_a_long_gap():
    model = daily(half_life="20d").fit(pd.concat(DAYS[:70]))
    for day in DAYS[70:-1]:
        model.partial_fit(later(day, 700))
    assert (
        rms(
            model.predict(later(DAYS[-1], 700))
            - DAYS[-1]["mean"]
            + DAYS[-1]["mean"].mean()
            - DAYS[-2]["mean"].mean()
        )
        < 1
    )
    assert model.status()["rejected"] == 0


@pytest.mark.parametrize("half_life", ["10d", timedelta(days=10)])
def test_a_half_life_in_time_weighs_rows_by_their_age_and_not_their_number(half_life):
    rows = shops(100, 2, 24)
    rows = rows[(rows.day < 80) | (rows.k == 0)]  # the last two half-lives have half as many rows a day
    rows = rows.assign(y=np.where(rows.day < 80, 0, 4) * rows.x + rows.noise / 10)
    model = daily("y ~ x", half_life=half_life, moving=False).fit(rows).catch_up()
    assert np.diff(model.component("x", [0, 1]))[0] == pytest.approx(4 * 0.375 / (0.375 + 0.25), abs=0.3)


@pytest.mark.parametrize(("frequency", "step"), [("h", "1h"), ("B", "1d"), ("MS", "4w"), ("5min", "5m")])
def test_the_step_is_chosen_from_the_rows(frequency, step):
    rows = {"t": pd.date_range("2010-01-01", periods=120, freq=frequency), "y": np.arange(120.0)}
    assert OnlineGAM("y ~ 1", time="t").fit(rows).status()["time"]["step"] == step


def test_a_step_that_cannot_be_chosen_is_asked_for():
    with pytest.raises(InputError, match="Give the option step"):
        OnlineGAM("y ~ s(x)", time="t", warmup_rows=200).fit(shops(3, 300, 1).eval("y = noise"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "1d"}, "step needs the option time"),
        ({"series": "shop"}, "series needs the option time"),
        ({"half_life": "3d"}, "duration needs the option time"),
        ({"time": "t", "step": "1 month"}, "step must be a number above 0 with the unit"),
        ({"time": "t", "step": 60}, "step must be a number above 0 with the unit"),
        ({"time": "t", "timezone": "Berlin"}, "IANA"),
        ({"time": "t", "series": "t"}, "cannot also name the series"),
        ({"time": "when"}, "when"),
        ({"time": "day"}, "day"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        OnlineGAM("y ~ s(x)", **options).fit(ROWS[:200])


def test_rows_without_weight_change_nothing(unbroken):
    model = daily().fit(pd.concat(DAYS[:70]))
    for day in DAYS[70:-1]:
        model.partial_fit(day).partial_fit(day[:1].assign(y=30), sample_weight=[0])
    assert rms(model.predict(DAYS[-1]) - unbroken) < 0.1


@pytest.mark.parametrize("ahead", [3, 50])
def test_one_series_whose_clock_is_always_fast_does_not_carry_the_stream_with_it(ahead):
    rows, model = wandering(80, count=5), daily()
    days = [pd.concat([day[day.k > 0], later(day[day.k == 0], ahead)]) for _, day in rows.groupby("day")]
    for day in days[:-1]:
        model.partial_fit(day)
    today, level = days[-1][days[-1].k > 0], days[-2].eval("mean - base").mean()

    assert model.status()["time"]["late_rows"] == 0
    assert model.explain(today)["moving level"].all()
    assert rms(model.predict(today) - today.base - level) < 1


def test_a_stream_that_thins_out_goes_on(unbroken):
    model = daily().fit(pd.concat([pd.concat(DAYS[:40])] * 4).sort_values("t"))
    for day in DAYS[40:-1]:
        model.partial_fit(day)
    assert len(model._learner.moving.open_steps) == 1
    assert rms(model.predict(DAYS[-1]) - unbroken) < 0.4
