"""A time means the same in every type, unit and zone, and the calendar follows the model's clock."""

from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ogam import FitWarning, InputError, OnlineGAM
from ogam_core.data.frames import Frame
from ogam_core.model.inputs import read_block, with_schema_from
from ogam_core.model.spec import Spec

pytestmark = pytest.mark.filterwarnings("error")

BERLIN = "Europe/Berlin"
# Every seventh hour for 15 months, which crosses three changes of the clocks and 29 February.
INSTANTS = pd.date_range("2023-01-01 00:30", periods=1600, freq="7h", tz="UTC")
DAYS = pd.date_range("2024-01-01", periods=300)


def rows_of(formula, data, **options):
    frame = Frame.of(data | {"y": np.zeros(len(data["t"]))})
    return read_block(with_schema_from(Spec(formula, **options), frame, None), frame, None, None).rows


def containers(local):
    """The same times, with and without their zone."""
    wall = local.tz_localize(None)
    return {
        "zoned pandas": pd.Series(local),
        "UTC Polars": pl.Series(local.tz_convert("UTC")),
        "zoned text": [each.isoformat() for each in local],
        "milliseconds": local.as_unit("ms").asi8,
        "seconds as text": local.as_unit("s").asi8.astype(str),
        "naive NumPy": wall.to_numpy(),
        "naive Arrow": pa.array(wall),
        "naive text": wall.astype(str).tolist(),
        "naive categories": pd.Series(wall, dtype="category"),
        "both in a list": [(local if at % 2 else wall)[at].to_pydatetime() for at in range(len(wall))],
    }


@pytest.mark.parametrize("zone", [BERLIN, "America/St_Johns"])
@pytest.mark.parametrize("container", containers(INSTANTS[:1]))
def test_the_calendar_and_the_time_column_follow_the_timezone(container, zone):
    local = INSTANTS.tz_convert(zone)
    local = local[local.hour > 2]  # without its zone, an hour that is repeated is open to doubt
    formula = "y ~ hour(t) + weekday(t) + day(t) + dayofyear(t) + month(t) + year(t)"
    rows = rows_of(formula, {"t": containers(local)[container]}, timezone=zone, time="t")
    hours = local.hour + local.minute / 60
    parts = [hours, local.day_of_week, local.day, local.day_of_year, local.month, local.year]
    assert np.array_equal(rows.covariates[:6], parts)
    assert np.array_equal(rows.time, local.as_unit("s").asi8)


def test_a_date_is_its_own_day_on_the_wall_clock():
    for dates in ([date(2024, 7, 4)], ["2024-07-04"], pa.array([date(2024, 7, 4)])):
        rows = rows_of("y ~ day(t) + hour(t)", {"t": dates}, timezone="America/Los_Angeles")
        assert np.array_equal(rows.covariates, [[4], [0]])


def test_a_time_of_day_is_not_moved_by_the_timezone():
    assert rows_of("y ~ hour(t)", {"t": ["08:30:00"]}, timezone=BERLIN).covariates[0] == [8.5]


def test_a_holiday_has_its_name_on_the_local_date():
    times = ["2024-07-04T03:00Z", "2024-07-05T03:00Z", "2024-11-28T15:00Z", "2031-12-25T15:00Z", None]
    (names,) = rows_of(
        "y ~ holiday(t, 'us')", {"t": times}, timezone="America/New_York", missing="level"
    ).covariates
    expected = ["no holiday", "Independence Day", "Thanksgiving Day", "Christmas Day", None]
    assert [[*names.names, None][code] for code in names.codes] == expected


def test_a_region_has_its_own_holidays_whatever_the_machines_language(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "de")
    rows = rows_of("y ~ C(holiday(t, 'DE-BY')) + C(holiday(t, 'DE'))", {"t": ["2024-01-06"]})
    assert [each.names for each in rows.covariates] == [("Epiphany",), ("no holiday",)]


def test_one_row_gets_the_prediction_that_it_gets_in_a_table():
    local = INSTANTS.tz_convert(BERLIN)
    y = 10.0 * (local.hour == 8) + 2 * (local.month == 6) - 6 * (local.strftime("%m-%d") == "12-25")
    formula = "y ~ C(hour(t)) + C(month(t)) + holiday(t, 'DE')"
    model = OnlineGAM(formula, timezone=BERLIN).fit({"t": INSTANTS, "y": y})
    asked = [datetime(2025, *each, tzinfo=ZoneInfo(BERLIN)) for each in ((1, 9, 8), (6, 1, 0), (12, 25, 0))]
    assert model.predict({"t": asked}) == pytest.approx([10, 2, -6], abs=0.01)
    for each, expected in zip(asked, model.predict({"t": asked}), strict=True):
        assert model._scorer.one_row.mean({"t": each.timestamp()}) == pytest.approx(expected)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("formula", ["y ~ s(t)", "y ~ t + C(weekday(t))"])
def test_a_model_that_learned_counts_since_1970_reads_dates_on_their_scale(formula, unit):
    counts, y = DAYS.as_unit(unit).asi8, np.arange(300) / 10 + np.resize([0.01, -0.01], 300)
    model = OnlineGAM(formula).fit({"t": counts[:150]}, y[:150]).partial_fit({"t": DAYS[150:]}, y[150:])
    for asked in (DAYS[[100, 200]], counts[[100, 200]], ["2024-04-10", "2024-07-19"]):
        assert model.predict({"t": asked}) == pytest.approx([10, 20], abs=0.05)


def test_large_amounts_are_not_taken_for_times():
    x = np.linspace(1e9, 3e12, 50)
    assert OnlineGAM("y ~ x").fit({"x": x, "y": x / 1e9}).predict({"x": x[:2]}) == pytest.approx(
        x[:2] / 1e9, abs=0.1
    )


@pytest.mark.parametrize("length", ["D", "W", "M", "Q", "Y"])
def test_a_period_is_the_time_at_which_it_starts(length):
    periods = pd.period_range("1990-01", periods=30, freq=length)
    starts = periods.start_time.as_unit("s").asi8
    text = [periods.astype(str).tolist()] * (length in "DMQ")
    for values in (periods, pd.Series(periods, dtype="category"), periods.tolist(), pa.array(periods), *text):
        assert np.array_equal(rows_of("y ~ s(t)", {"t": values}).covariates[0], starts)
    model = OnlineGAM("y ~ t").fit({"t": periods[:20]}, np.arange(20))
    assert model.predict({"t": periods[25]}) == pytest.approx([25], abs=0.1)


def test_times_in_another_zone_draw_a_warning_that_names_the_option():
    rows = {"t": INSTANTS.tz_convert(BERLIN), "y": np.arange(1600) % 3}
    with pytest.warns(FitWarning, match="in Europe/Berlin, but their hours .* timezone="):
        OnlineGAM("y ~ C(hour(t))").fit(rows)
    OnlineGAM("y ~ C(hour(t))", timezone="UTC").fit(rows)
    OnlineGAM("y ~ t").fit(rows)


@pytest.mark.parametrize("first", ["naive", "zoned"])
def test_times_with_and_without_a_zone_draw_a_warning(first):
    naive, zoned = DAYS[:20], DAYS[:20].tz_localize("America/Chicago").astype(str)
    model = OnlineGAM("y ~ t").fit({"t": naive if first == "naive" else zoned}, np.arange(20))
    with pytest.warns(FitWarning, match="have a zone and others have none"):
        model.predict({"t": zoned if first == "naive" else naive})
    with pytest.warns(FitWarning, match="have a zone and others have none"):
        OnlineGAM("y ~ t").fit({"t": [datetime(2024, 1, 1), datetime(2024, 1, 2, tzinfo=UTC)]}, [1, 2])


def test_the_hour_of_a_spreadsheets_serial_dates_draws_a_warning():
    with pytest.warns(FitWarning, match="serial dates"):
        OnlineGAM("y ~ hour(t)").fit({"t": 45_352 + np.arange(48) / 24}, np.arange(48))
    OnlineGAM("y ~ hour(t)").fit({"t": np.arange(30_000, 60_000, 600)}, np.arange(50))


@pytest.mark.parametrize("first", [0, 2001, 45_292.5, 20_240_101, 202_401_011_200, 20_240_101_120_000])
def test_a_time_column_of_other_numbers_is_refused(first):
    with pytest.raises(InputError, match="time='t' needs times"):
        rows_of("y ~ 1", {"t": first + np.arange(20)}, time="t")
