"""A value means the same in every format."""

import json
import uuid
from datetime import datetime, time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ogam_core.data.columns import Labels, as_numbers
from ogam_core.data.frames import to_column
from ogam_core.data.survey import Survey
from pipeline.decoding.json_columns import decode_json
from pipeline.decoding.notation import Notation
from pipeline.sources.files.formats.request import ColumnRequest
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.parts import Files
from pipeline.sources.files.replay import as_messages
from pipeline.sources.files.source import FileSource
from tests.pipeline.sources.files.reading import chunks, pipe, plain, read, rows_of, save

FORMATS = ["csv", "jsonl", "parquet", "feather"]


@pytest.mark.parametrize("suffix", FORMATS)
def test_na_holds_in_every_format_and_in_messages(tmp_path, suffix):
    frame = pd.DataFrame({"x": np.float32([-99.9, 2]), "n": [1, -999], "c": ["a", "??"], "k": [-999.0, 1]})
    columns, na = {"x": "number", "n": "number", "c": "label", "k": "label"}, ["-999", "-99.9", "??"]
    path, expected = tmp_path / f"a.{suffix}", [(None, 1, "a", None), (2, None, None, "1")]
    save(frame.assign(x=[-99.9, 2]) if suffix == "jsonl" else frame, path)
    assert read(path, columns, na=na)[0] == expected
    for sending, reading in ((na, None), (None, na)):
        messages = list(as_messages([path], FileOptions(na=sending)))
        decoded = decode_json(messages, columns, Notation.of_messages(FileOptions(na=reading).remembered()))
        assert list(zip(*map(plain, decoded.columns.values()), strict=True)) == expected


def test_text_among_numbers_follows_one_rule_outside_text_files(tmp_path):
    known = {"1.5": 1.5, " 1e3 ": 1000, "Yes": 1, "1970-01-02": 86400, "01:00:30": 3630}
    texts = [*known, "NA", "n", "12-", "25/03/2024", "$5", "5%", "1,5", "(2)"]
    expected = [*known.values(), *[None] * 8]
    assert plain(as_numbers(to_column(texts, "number"))) == expected
    decoded = decode_json([json.dumps({"x": each}).encode() for each in texts], {"x": "number"})
    assert (plain(decoded.columns["x"]), sorted(decoded.faults)) == (expected, [*range(6, 13)])
    rows, _ = read(save(pd.DataFrame({"x": texts}), tmp_path / "a.parquet"), {"x": "number"})
    assert rows == [(each,) for each in expected[:6]] + ["x is not a number"] * 7
    assert plain(to_column([time(1, 0, 30)], "number")) == [3630]


def test_remembered_options_hold_where_a_later_file_leaves_the_matter_open(tmp_path):
    given = FileOptions("csv", "cp1251", "^", ",", "mdy", ["-"], replaced=True)
    remembered = json.loads(json.dumps(given.remembered()))
    assert FileOptions(na=["?"]).over(remembered).remembered() == remembered | {"na": ["?"]}
    columns, expected = (
        {"x": "number", "t": "number", "c": "label"},
        [(1.234, 86400, "Омск"), (None, None, None)],
    )
    alike = "x^t^c\n1,234^01/02/1970^Омск\n-^-^-\n".encode("cp1251")
    other = "x,t,c\n1.234,02/01/1970,Омск\n-,-,-\n0.5,13/01/1970,a\n".encode()
    for content in (alike, other):
        (tmp_path / "a.csv").write_bytes(content)
        files = Files([tmp_path / "a.csv"], ColumnRequest(columns, FileOptions().over(remembered)))
        assert rows_of(next(files.chunks(2)), columns) == expected


def test_sparks_end_of_time_and_uuids_are_read_and_kept(tmp_path):
    key, path = uuid.UUID(int=2**127), tmp_path / "a.parquet"
    table = pa.table({"t": [datetime(9999, 12, 31)], "id": pa.array([key.bytes], pa.uuid())})
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert read(path, {"t": "number", "id": "label"})[0] == [(253_402_214_400, str(key))]
    kept = next(Files([path], ColumnRequest({}, FileOptions(), ["t", "id"])).chunks(1)).texts(["t", "id"])
    assert [plain(each) for each in kept.values()] == [["9999-12-31"], [str(key)]]


def test_an_arrow_stream_is_read(tmp_path):
    table = pa.table({"a": [{"x": 1.5}], "b": [2]})
    for new in (pa.ipc.new_stream, pa.ipc.new_file):
        with new(tmp_path / "a.arrow", table.schema) as file:
            file.write_table(table)
        assert read(tmp_path / "a.arrow", {"a.x": "number"})[0] == [(1.5,)]


def factors_and_times(source, names):
    holds = {
        name: Survey(Labels.concatenate(samples) if len(samples) > 1 else samples[0]).as_found().holds
        for name, samples in source.first_values(names).items()
    }
    return tuple(tuple(name for name in names if holds[name] == kind) for kind in ("level", "time"))


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_pipes_first_rows_show_its_factors_and_times_and_are_not_lost(tmp_path, monkeypatch, suffix):
    frame = pd.DataFrame(
        {
            "word": ["a", "b", "7"] * 400,
            "sex": ["F", "F", "M"] * 400,
            "late": [None] * 1199 + ["z"],
            "digits": ["1.5", "NA", "2"] * 400,
            "truth": [True, False, True] * 400,
            "when": pd.to_datetime(["1970-01-02"] * 1200),
            "kind": pd.Categorical([1, 2, 3] * 400).rename_categories(str),
        }
    )
    columns = dict.fromkeys(frame, "number")
    source = FileSource(
        [pipe(monkeypatch, save(frame, tmp_path / f"a.{suffix}"))], columns, {}, FileOptions()
    )
    factors, times = factors_and_times(source, list(frame))
    source.want(columns | dict.fromkeys(factors, "label"))
    assert factors == ("word", "sex", "late", *["kind"] * (suffix in ("parquet", "feather")))
    assert times == ("when",)
    rows = rows_of(chunks(source.read(2000))[0], {"word": "label", "when": "number"})
    assert rows == [("a", 86400), ("b", 86400), ("7", 86400)] * 400


def test_a_spreadsheets_notation_and_folders_count_in_that(tmp_path):
    for index, city in enumerate(["7", "Oslo", "Rome"]):
        (folder := tmp_path / f"{index}" / f"city={city}").mkdir(parents=True)
        (folder / "a.csv").write_text("price;sold;day\n1.234,5 €;y;01/02/2024\n")
    columns = dict.fromkeys(["price", "sold", "day", "city"], "number")
    source = FileSource([tmp_path], columns, {}, FileOptions())
    assert factors_and_times(source, list(columns)) == (("city",), ("day",))
