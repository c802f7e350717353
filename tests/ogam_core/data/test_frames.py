"""Odd frames and columns are read right, or refused with an InputError."""

from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ogam_core.data.frames import Frame
from ogam_core.data.survey import Survey
from ogam_core.data.times import in_seconds
from ogam_core.data.variables import Variable
from ogam_core.errors import FitWarning, InputError


def first_row(data, *names):
    return [column[0] for column in Frame.of(data).columns(dict.fromkeys(names, "number")).values()]


def test_integer_column_names_are_matched_by_name():
    frame = pd.DataFrame({7: [70.0], 0: [0.0], 1: [10.0]})
    assert first_row(frame, "x0", "x1", "x7") == first_row(frame, "0", "1", "7") == [0, 10, 70]
    assert first_row(frame.assign(y=2.0), "y", "x7") == [2, 70]
    assert first_row(frame, "a", "b", "c") == [70, 0, 10]
    with pytest.raises(InputError, match="no column 'x8'"):
        first_row(frame, "x0", "x1", "x8")
    with pytest.warns(FitWarning, match="No column is numbered 0"):
        assert first_row(frame[[1, 7]], "x0", "x1") == [10, 70]


@pytest.mark.parametrize(
    "frame",
    [pd.DataFrame([[1, 2, 3]], columns=["a", "a", "x"]), pa.table([[1], [2], [3]], names=["a", "a", "x"])],
)
def test_a_repeated_name_matters_only_if_it_is_used(frame):
    assert first_row(frame, "x") == [3]
    with pytest.raises(InputError, match="2 columns called 'a'"):
        first_row(frame, "a")


@pytest.mark.parametrize(
    "data",
    [
        {"x": [[1, 2], [3]]},
        {"x": [np.ones(2), "a"]},
        {"x": {0: 1.5}},
        {"x": object()},
        {"x": [1j]},
        [{"x": 1}, None],
        pl.DataFrame({"x": [{"a": 1}]}),
        pl.LazyFrame({"x": ["a"]}).cast(pl.Int8),
        pd.DataFrame({"x": [(1, 2)]}),
        "rows.csv",
    ],
    ids=lambda data: type(data).__name__,
)
def test_what_cannot_be_a_column_is_an_input_error(data):
    with pytest.raises(InputError):
        first_row(data, "x")


@pytest.mark.parametrize(
    ("values", "holds"),
    [
        (pd.Series([1, 2], dtype="category"), "level"),
        (pl.Series(["1"], dtype=pl.Categorical), "level"),
        (pa.array([1]).dictionary_encode(), "level"),
        (["a", "b", "3"], "level"),
        ([None] * 20_000 + ["a"], "level"),
        (["1.5", "2", "oops", "NA", "NA", ""], "number"),
        (["yes", "No"], "truth"),
        (np.array([True]), "truth"),
        ([20240101], "number"),
        ([None], None),
        (np.array([np.nan]), None),
        (["2024-01-01", None], "time"),
        ([date(2024, 1, 1)], "time"),
        (pd.Series(pd.to_datetime(["2024-01-01"], utc=True)), "time"),
    ],
)
def test_a_columns_type_or_first_values_show_what_it_holds(values, holds):
    assert getattr(Survey(values).as_found(), "holds", None) == holds


@pytest.mark.parametrize("unit", [1, 1e3, 1e6, 1e9])
def test_times_are_the_same_in_any_unit(unit):
    days = np.array(
        ["1931-05-01", "1969-11-30", "1971-02-03", "1984-01-01", "2024-01-01", "9999-12-31"], "M8[s]"
    )
    times = np.append(days.astype(float), np.nan)
    assert in_seconds(times * unit) == pytest.approx(times, nan_ok=True)
    assert in_seconds(np.array([1.7e9, 1.7e9 * unit, 1.7e9 * unit])) == pytest.approx([1.7e9] * 3)


def test_log1p_is_a_transform():
    assert Variable("x", "log1p").apply(np.array([0, np.e - 1])) == pytest.approx([0, 1])
