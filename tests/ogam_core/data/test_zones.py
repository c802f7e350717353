"""Whole columns move between instants and wall clocks as Python's own datetimes do."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ogam_core.data.zones import instants_of, utc_offsets, wall_clock

# West and east of Greenwich, a change of half an hour, a change at midnight, and a day that was skipped.
ZONES = ["America/New_York", "Europe/Berlin", "Australia/Lord_Howe", "America/Havana", "Pacific/Apia"]
HALF_HOURS_OF_2011 = np.arange(1_293_840_000, 1_325_462_400, 1800.0)
TIMES = np.concatenate([HALF_HOURS_OF_2011, HALF_HOURS_OF_2011[::3] - 1, [-2e9, 0, 4.1e9, 4.12e9, 2.5e11]])


@pytest.mark.parametrize("zone", ZONES)
def test_the_wall_clock_follows_daylight_saving(zone):
    shown = [datetime.fromtimestamp(t, ZoneInfo(zone)).replace(tzinfo=UTC).timestamp() for t in TIMES]
    assert np.array_equal(wall_clock(TIMES, zone), shown)


@pytest.mark.parametrize("zone", ZONES)
def test_a_time_that_is_skipped_or_repeated_has_the_earlier_offset(zone):
    meant = [datetime.fromtimestamp(t, UTC).replace(tzinfo=ZoneInfo(zone)).timestamp() for t in TIMES]
    assert np.array_equal(instants_of(TIMES, zone), meant)


def test_missing_and_absurd_times_disturb_no_others():
    times = np.array([np.nan, 1.72e9, np.inf, -1e30, 1.7e9])
    assert utc_offsets(times, "Europe/Berlin")[[1, 4]].tolist() == [7200, 3600]
    assert np.isnan(instants_of(times, "Europe/Berlin")[0])
