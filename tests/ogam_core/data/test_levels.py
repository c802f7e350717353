"""One value is one level."""

import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ogam_core.data.columns import as_labels
from ogam_core.data.frames import to_column
from ogam_core.data.levels import level_name

ID = uuid.UUID("8f14e45f-ceea-467f-a0e6-0123456789ab")
COLUMNS = {
    "0.1": [[0.1], np.float32([0.1]), pa.array([0.1], pa.float32()), pl.Series([0.1], dtype=pl.Float32)],
    "0.5": [[Decimal("0.500")], ["0.50"], [".5"], ["5e-01"], pd.Categorical([0.5])],
    "100000": [[100_000], [1e5], ["1e+05"], ["1.0E5"], [Decimal("1E+5")], np.float32([1e5])],
    "1e-07": [[1e-7], ["0.0000001"], [Decimal("0.00000010")], np.float32([1e-7])],
    "2024-03-01": [
        [date(2024, 3, 1)],
        [datetime(2024, 3, 1, tzinfo=UTC)],
        np.array(["2024-03-01"], "datetime64[ns]"),
        ["2024-03-01T00:00:00.000Z"],
        ["01.03.2024"],
        ["1-Mar-2024"],
        ["2024/3/1"],
    ],
    "2024-03-01 09:30:00.25": [
        pd.Series(pd.to_datetime(["2024-03-01 10:30:00.25"]).tz_localize("Europe/Oslo")),
        ["2024-03-01T09:30:00.250"],
    ],
    "Zürich": [["Zürich".encode()], np.array(["Zürich".encode()]), [str("Zürich".encode())]],
    str(ID): [[ID], [ID.bytes], [str(ID).upper()], pa.array([ID.bytes], pa.uuid())],
}


@pytest.mark.parametrize("level", COLUMNS)
def test_a_value_is_one_level_in_every_type(level):
    for values in COLUMNS[level]:
        assert as_labels(to_column(values, "label")).names == (level,), values


@pytest.mark.parametrize(
    "code",
    [
        "007",
        "+47",
        "2E3",
        "12e45",
        "1e999",
        "1.2.10",
        "1/2/2024",
        "2024-13-01",
        "0.1234567890123456789",
        "b'",
    ],
)
def test_a_code_is_left_as_it_is_written(code):
    assert level_name(code) == code


@pytest.mark.parametrize(
    ("old", "today"),
    [
        ("0.10000000149011612", "0.1"),
        ("2024-01-01 00:00:00+00:00", "2024-01-01"),
        (str(ID.bytes), str(ID)),
        ("1816-03-29 05:56:08.066277376", "9999-12-31"),
        ("1754-08-30 22:43:41.128654848", "0001-01-01"),
    ],
)
def test_a_level_of_an_older_store_gets_todays_spelling(old, today):
    assert level_name(old) == today


@given(st.text("0123456789.-+eE:T b'", max_size=22) | st.floats().map(repr) | st.datetimes().map(str))
def test_spelling_a_level_again_changes_nothing(text):
    assert level_name(level_name(text)) == level_name(text)
