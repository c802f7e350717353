"""Positions that release 0.2.0 wrote still say what has been read. make_format_1.py made them."""

import gzip
import json
import shutil
import tarfile
from pathlib import Path

import google_crc32c
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from ogam_core.errors import InputError
from ogam_core.model.spec import Spec
from tests.pipeline.sources.files.reading import pipe, read

SINGLE = ["typed.parquet", "quotes.csv", "unused.csv", "named.csv", "rows.jsonl.gz"]


@pytest.fixture(params=["in place", "moved"])
def stored(request, tmp_path, monkeypatch):
    """A source's columns and position, and the rows that its store learned."""
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    folder = tmp_path if request.param == "in place" else tmp_path / "gone"
    stores = json.loads(Path("stores.json").read_text().replace("/FOLDER", str(folder)))
    return lambda name: (
        Spec(stores[name]["formula"]).columns(),
        stores[name]["position"],
        stores[name]["rows"],
    )


def grow(name):
    """Add the first row again, with a y of 9."""
    if name.endswith("parquet"):
        table = pq.read_table(name, coerce_int96_timestamp_unit="us")
        longer = pa.concat_tables([table, table[:1].set_column(0, "y", [[9.0]])])
        pq.write_table(longer, name, use_deprecated_int96_timestamps=True)
    else:
        with open(name, "ab") as file:
            file.write(gzip.compress(b'{"y":9,"x":0}\n') if name.endswith("gz") else b"9,0,K\xf6ln\n")


@pytest.mark.parametrize("name", SINGLE)
def test_a_file_adds_only_its_new_rows_and_its_entry_is_rewritten(stored, name):
    columns, old, _ = stored(name)
    rows, new = read([name, shutil.copy(name, "copy-" + name)], columns, old, na=["0.35"])
    assert rows == []
    assert [("stamp" in each, Path(each["path"]).name) for each in new["files"]] == [(True, name)]
    grow(name)
    for position in (old, new):
        assert [row[0] for row in read(name, columns, position)[0]] == [9]


@pytest.mark.parametrize("name", ["typed.parquet", "rows.jsonl.gz"])
def test_a_pipe_is_known_too(stored, name, monkeypatch):
    columns, position, _ = stored(name)
    assert read(pipe(monkeypatch, Path(name)), columns, position)[0] == []


@pytest.mark.parametrize("name", ["quotes.csv", "unused.csv"])
def test_piped_text_that_is_now_read_otherwise_is_not_taken_for_new(stored, name, monkeypatch):
    columns, position, _ = stored(name)
    with pytest.raises(InputError, match="Save it as a file"):
        read(pipe(monkeypatch, Path(name)), columns, position)
    assert len(read(pipe(monkeypatch, Path("named.csv")), columns, position)[0]) == 150


def test_a_file_whose_row_names_were_taken_for_a_column_is_not_read_again(tmp_path):
    body = "".join(f'"{row + 1}",{row * 7 % 30},""\n' for row in range(30))
    (path := tmp_path / "r.csv").write_text('"y","note"\n' + body)
    # The old release summed the header's names and a spare one, and then the rows.
    crc = google_crc32c.value(b"y\nnote\n" + body.encode())
    checksum = f"{len(body):x}-{crc:08x}"
    entry = {"rows": 30, "fingerprint": checksum, "opening": checksum, "path": str(path)}
    path.write_text(path.read_text() + '"31",99,""\n')
    assert read(path, {"y": "number"}, {"files": [entry]})[0] == [(99,)]


def test_an_edit_is_still_refused(stored):
    columns, position, _ = stored("typed.parquet")
    table = pq.read_table("typed.parquet", coerce_int96_timestamp_unit="us")
    pq.write_table(table[:149], "typed.parquet", use_deprecated_int96_timestamps=True)
    with pytest.raises(InputError, match="cannot unlearn"):
        read("typed.parquet", columns, position)


def test_partitions_that_were_dropped_as_copies_are_added(stored):
    columns, position, learned = stored("days")
    rows, position = read("days", columns, position)
    assert (learned < 30, learned + len(rows)) == (True, 30)
    assert read("days", columns, position)[0] == []


@pytest.mark.parametrize("name", ["delta", "compacted"])
def test_a_delta_table_that_was_read_as_a_folder_adds_only_later_rows(stored, name):
    columns, position, _ = stored(name)
    assert read(name, columns, position)[0] == []
    write_deltalake(name, pa.table({"y": [9.0], "x": [0.0]}), mode="append")
    DeltaTable(name).optimize.compact()
    assert read(name, columns, position)[0] == [(9, 0)]
    DeltaTable(name).delete("y < 0.5")
    with pytest.raises(InputError, match="DELETE"):
        read(name, columns, position)
