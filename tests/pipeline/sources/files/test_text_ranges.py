"""Ranges of CSV and JSON Lines that the workers read for themselves."""

import csv
import gzip
import io
import json
import os
import random
import shutil

import pytest

from benchmarks.streams import distance, simulate, write_csv
from ogam_core.errors import InputError
from pipeline.sources.base import chunks_of
from pipeline.sources.files.formats.text_splits import TextRange
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.source import FileSource
from pipeline.store import read_status
from tests.pipeline.run.test_run_files import run
from tests.pipeline.sources.files.reading import read

COLUMNS = {"x": "number", "note": "label"}
NOTES = [
    "plain",
    "a,b",
    'say "hi"',
    "two\nlines",
    "a\n7,b",
    '",',
    'a\n"\nb',
    ",\n,",
    '"',
    'a"\n",b',
    "é\n\nb",
]
# Text that no writer should give. It must still be read alike wherever it is cut.
STRAYS = [
    '5" nail',
    '"open',
    'shut"',
    r'"a \" b"',
    '"a \\"\n b"',
    '""',
    '"two\nlines"',
    '"a\\\\"',
    "a,b",
    "\n",
]


@pytest.fixture(autouse=True)
def small_files_too(monkeypatch):
    monkeypatch.setattr("pipeline.sources.files.formats.text_stream.PIECE_BYTES", 4096)
    monkeypatch.setattr("pipeline.sources.files.formats.text_reader.RANGE_BYTES", 1500)
    monkeypatch.setattr("pipeline.sources.files.planning.FEWEST_SHARED", 500)
    # So that opening a file does not read all of it.
    monkeypatch.setattr("pipeline.sources.files.formats.csv_file.SAMPLE_ROWS", 100)
    monkeypatch.setattr("pipeline.sources.files.formats.jsonl_file.SEARCHED_ROWS", 100)


def text_of(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue().encode()


def write(path, rows=3000):
    path.write_bytes(text_of([COLUMNS, *((x, f"n{x}") for x in range(rows))]))
    return path


def batches(path, rows=1000, **options):
    source = FileSource([str(path)], COLUMNS, {}, FileOptions(), **options)
    try:
        return list(iter(lambda: source.read(rows), None))
    finally:
        source.close()


def ranges(path):
    return [split for batch in batches(path) for split in batch.splits if isinstance(split, TextRange)]


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_quoted_line_breaks_survive_any_border(tmp_path, quoting, ending):
    rows = list(enumerate(random.Random(quoting).choices(NOTES, k=4000)))
    (path := tmp_path / "a.csv").write_bytes(
        text_of([COLUMNS, *rows], quoting=quoting, lineterminator=ending)
    )
    assert len(ranges(path)) > 20
    found, position = read(path, COLUMNS, block=1000, quoting="standard")
    assert found == rows
    assert position == read(path, COLUMNS, block=499, quoting="standard")[1]


@pytest.mark.parametrize("seed", range(6))
def test_stray_quotes_are_read_as_in_the_uncut_text(tmp_path, seed):
    notes = random.Random(seed).choices([*STRAYS, "plain"], [1] * len(STRAYS) + [5**seed], k=3000)
    (path := tmp_path / "a.csv").write_text(
        "x,note\n" + "0,a\n" * 200 + "".join(f"{x},{note}\n" for x, note in enumerate(notes))
    )
    assert len(ranges(path)) > 10
    assert read(path, COLUMNS, block=1000) == read(path, COLUMNS, block=499)


def test_json_lines_are_cut_at_any_line(tmp_path):
    rows = list(enumerate(random.Random(0).choices(NOTES, k=2000)))
    (path := tmp_path / "a.jsonl").write_text("\n".join(json.dumps({"x": x, "note": n}) for x, n in rows))
    assert len(ranges(path)) > 20
    assert read(path, COLUMNS, block=1000) == (rows, read(path, COLUMNS, block=499)[1])


@pytest.mark.parametrize(("first", "then"), [(1000, 1000), (1000, 499), (499, 1000)])
@pytest.mark.parametrize("grows", [False, True])
def test_a_later_run_goes_on_from_any_block(tmp_path, first, then, grows):
    before, position = read(path := write(tmp_path / "a.csv", 5000), COLUMNS, block=first, blocks=2)
    if grows:
        write(path, 6000)
    after, position = read(path, COLUMNS, json.loads(json.dumps(position)), block=then)
    assert 0 < len(before) < 5000
    assert before + after == [(x, f"n{x}") for x in range(6000 if grows else 5000)]
    assert read(shutil.copy(path, tmp_path / "b.csv"), COLUMNS, position)[0] == []


def test_a_copy_in_the_same_block_adds_nothing(tmp_path):
    path = write(tmp_path / "a.csv")
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert len(read(tmp_path, COLUMNS, block=100_000)[0]) == 3000


def test_a_compressed_file_is_one_split(tmp_path):
    notes = [os.urandom(8).hex() for _ in range(4000)]
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(text_of([COLUMNS, *enumerate(notes)])))
    (batch,) = batches(path, 100_000)
    assert [type(each) for each in batch.splits] == [TextRange]
    assert sum(map(len, chunks_of(batch.splits, []))) == 4000


def test_workers_without_the_disk_are_sent_the_rows(tmp_path):
    found = batches(path := write(tmp_path / "a.csv"), shares_disk=False)
    path.unlink()
    assert sum(len(chunk) for batch in found for chunk in chunks_of(batch.splits, [])) == 3000


@pytest.mark.parametrize(
    "change",
    [
        lambda path: path.unlink(),
        lambda path: write(path, 2000),
        lambda path: path.write_bytes(path.read_bytes().replace(b"n1500", b"m1500")),
        lambda path: path.write_bytes(path.read_bytes().replace(b"n1500", b"longer")),
    ],
)
def test_a_file_that_changes_under_the_run_is_refused(tmp_path, change):
    found = ranges(path := write(tmp_path / "a.csv"))
    change(path)
    with pytest.raises(InputError, match="changed or removed while it was being read"):
        list(chunks_of(found[-1:], []))


def test_rows_added_under_the_run_are_left_for_the_next(tmp_path):
    found = batches(path := write(tmp_path / "a.csv"))
    write(path, 3100)
    for batch in found:
        list(chunks_of(batch.splits, receipts := []))
        position = batch.locate(receipts)
    assert read(path, COLUMNS, position)[0] == [(x, f"n{x}") for x in range(3000, 3100)]


def test_the_model_and_the_rejected_rows_are_the_same_whoever_reads(tmp_path, cluster, monkeypatch):
    monkeypatch.setattr("pipeline.sources.files.formats.text_reader.RANGE_BYTES", 100_000)
    lines = write_csv(path := tmp_path / "rows.csv", simulate(30_000)).read_text().splitlines()
    for row in (7001, 21_000, 30_000):
        lines[row] += ",one,too,many"
    path.write_text("\n".join(lines))
    ways = {
        "threads": {},
        "remote": {"scheduler": cluster.address, "fetch": "workers"},
        "carried": {"scheduler": cluster.address},
    }
    for name, options in ways.items():
        letters = tmp_path / f"{name}.jsonl"
        assert (
            run([path], tmp_path / name, block_rows=12_000, dead_letter=str(letters), **options).rows
            == 29_997
        )
        places = [json.loads(line)["position"] for line in letters.read_text().splitlines()]
        assert places == [f"{path} row {row}" for row in (7001, 21_000, 30_000)]
        assert distance(tmp_path / name, tmp_path / "threads") < 1e-8
        assert read_status(str(tmp_path / name))["position"]["files"][0]["rows"] == 30_000
