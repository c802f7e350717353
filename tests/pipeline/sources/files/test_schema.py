"""Files are read as a model's schema says, and give the samples from which a schema is decided."""

import json
from contextlib import closing
from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ogam_core.data.schema import ColumnType, Schema
from ogam_core.errors import InputError
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.replay import as_messages
from pipeline.sources.files.source import FileSource
from tests.pipeline.sources.files.reading import chunks, rows_of, save

T = {"t": "number"}
BERLIN = Schema((("t", ColumnType("time")),), timezone="Europe/Berlin")
# 08:00 in Berlin, in winter and in summer.
INSTANTS = [
    datetime(2024, 1, 25, 7, tzinfo=UTC).timestamp(),
    datetime(2024, 7, 25, 6, tzinfo=UTC).timestamp(),
]
NAIVE = pd.to_datetime(["2024-01-25 08:00", "2024-07-25 08:00"])
TIMES = {
    "naive": NAIVE,
    "zoned": NAIVE.tz_localize("Europe/Berlin").tz_convert("Asia/Tokyo"),
    "mixed text": ["2024-01-25T08:00:00", "2024-07-25T06:00:00Z"],
    "epochs": INSTANTS,
}


def opened(path, columns, **options):
    return closing(FileSource([str(path)], columns, {}, FileOptions(**options)))


def values(path, schema, **options):
    with opened(path, T, **options) as source:
        return [row[0] for chunk in chunks(source.read(10_000)) for row in rows_of(chunk, T, schema)]


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet", "feather"])
@pytest.mark.parametrize("times", TIMES)
def test_only_times_without_a_zone_are_read_in_the_models_zone(tmp_path, suffix, times):
    assert values(save(pd.DataFrame({"t": TIMES[times]}), tmp_path / f"a.{suffix}"), BERLIN) == INSTANTS


def test_so_are_a_spreadsheets_dates_a_folders_and_a_field_under_another_spelling(tmp_path):
    assert (
        values(
            save(pd.DataFrame({"t": ["25.01.2024 08:00", "25.07.2024 08:00"]}), tmp_path / "a.csv"), BERLIN
        )
        == INSTANTS
    )
    assert values(save(pd.DataFrame({"T": NAIVE}), tmp_path / "a.jsonl"), BERLIN) == INSTANTS
    for suffix in ("csv", "parquet"):
        path = save(pd.DataFrame({"x": [1]}), tmp_path / "t=2024-01-25" / f"a.{suffix}")
        assert values(path, BERLIN) == [INSTANTS[0] - 8 * 3600]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_date_is_put_on_the_scale_of_milliseconds_and_may_stand_for_missing(tmp_path, suffix):
    path = save(pd.DataFrame({"t": NAIVE}), tmp_path / f"a.{suffix}")
    schema = Schema((("t", ColumnType("number", "ms")),), timezone="Europe/Berlin")
    assert values(path, schema, na=["2024-07-25T08:00"]) == [1000 * INSTANTS[0], None]


def test_a_sample_keeps_each_value_in_a_spelling_that_python_reads(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "price;day;at;sold;code\n1.234,5 €;25.03.2024;2024-03-25T08:00+02:00;y;007\n7;01/02/2024;;n;F\n"
    )
    with opened(path, dict.fromkeys(["price", "day", "at", "sold", "code"], "number")) as source:
        found = source.first_values(["price", "day", "at", "sold", "code"])
    assert {name: [each.names[code] for code in each.codes] for name, (each,) in found.items()} == {
        "price": ["1234.5", "7"],
        "day": ["2024-03-25T00:00:00", "2024-02-01T00:00:00"],
        "at": ["2024-03-25T08:00+02:00", ""],
        "sold": ["true", "false"],
        "code": ["007", "F"],
    }


def test_a_sample_goes_on_to_a_file_that_has_values(tmp_path):
    for name, column in {"a": [None, None], "b": [None, 5], "c": [6]}.items():
        pq.write_table(pa.table({"t": pa.array(column, pa.int8())}), tmp_path / f"{name}.parquet")
    with opened(tmp_path, T) as source:
        assert [each.to_pylist() for each in source.first_values(["t"])["t"]] == [[], [5]]


@pytest.mark.parametrize("rows", [2, 1200])
@pytest.mark.parametrize(
    ("suffix", "expected"),
    [("csv", [None] * 3), ("jsonl", [True, False, None]), ("parquet", [True, False, None])],
)
def test_labels_say_whether_they_came_as_strings(tmp_path, suffix, expected, rows):
    frame = pd.DataFrame({"text": ["1.1", "1.10"], "number": [1.1, 2.0]}).sample(
        rows, replace=True, random_state=0
    )
    columns = dict.fromkeys(["text", "number", "folder"], "label")
    with opened(save(frame, tmp_path / "folder=1.10" / f"a.{suffix}"), columns) as source:
        assert source.first_values(["text"])["text"][0].is_text == expected[0]
        decoded = chunks(source.read(rows))[0].decode(columns).columns
    assert [each.is_text for each in decoded.values()] == expected


def test_periods_are_not_taken_for_times(tmp_path):
    field = pa.field(
        "t",
        pa.int64(),
        metadata={"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "M"}'},
    )
    pq.write_table(pa.table([[648]], pa.schema([field])), path := tmp_path / "a.parquet")
    with pytest.raises(InputError, match="period"):
        values(path, BERLIN)
    with opened(path, T) as source, pytest.raises(InputError, match="to_timestamp"):
        source.first_values(["t"])


def test_versions_and_times_without_a_zone_are_produced_as_such(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "v,price,t\n1.1,1.50,25.03.2024 08:00\n1.10,2.25,25.03.2024 09:00\n"
    )
    assert json.loads(list(as_messages([str(path)], FileOptions()))[1]) == {
        "v": "1.10",
        "price": 2.25,
        "t": "2024-03-25T09:00:00",
    }
