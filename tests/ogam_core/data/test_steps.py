from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from ogam_core.data.durations import duration_text, seconds_in
from ogam_core.data.steps import Steps

TIMES = pd.date_range("2024-03-01", "2024-11-15", freq="10min", tz="UTC")
SECONDS = TIMES.as_unit("s").asi8.astype(float)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Asia/Kolkata", "Australia/Lord_Howe"])
def test_days_and_weeks_begin_at_local_midnight_through_daylight_saving(zone):
    local = TIMES.tz_convert(zone)
    days, weeks = Steps(86_400, zone), Steps(604_800, zone)
    np.testing.assert_array_equal(days.starts(days.numbers(SECONDS)), local.normalize().as_unit("s").asi8)
    starts = pd.to_datetime(weeks.starts(weeks.numbers(SECONDS)), unit="s", utc=True).tz_convert(zone)
    assert set(starts.strftime("%a %H:%M")) == {"Mon 00:00"}


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Kolkata"])
def test_hours_begin_on_the_local_hour_and_never_run_backwards(zone):
    changes = np.diff(Steps(3600, zone).numbers(SECONDS))
    np.testing.assert_array_equal(changes, TIMES.tz_convert(zone).minute[1:] == 0)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ("24H", "1d"),
        ("90m", "90m"),
        ("1.5h", "90m"),
        (timedelta(days=14), "2w"),
        (pd.Timedelta("500ms"), "0.5s"),
    ],
)
def test_a_duration_has_one_spelling(given, text):
    assert duration_text(seconds_in(given)) == text
