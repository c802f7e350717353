"""Parquet row groups that the workers read for themselves."""

import json
import shutil
from functools import partial

import google_crc32c
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pipeline
from benchmarks.streams import distance, simulate
from ogam_core.errors import InputError
from pipeline.sources.base import chunks_of
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.source import FileSource
from pipeline.store import read_status
from tests.pipeline.run.test_run_files import run

COLUMNS = {"x": "number", "c": "label"}


@pytest.fixture(autouse=True)
def small_files_too(monkeypatch):
    monkeypatch.setattr("pipeline.sources.files.opening.FEWEST_REFERRED", 1)
    monkeypatch.setattr("pipeline.sources.files.planning.FEWEST_SHARED", 1)


def write(path, *groups):
    x = np.arange(sum(groups), dtype=float)
    table, start = pa.table({"x": x, "c": [f"k{each % 7:.0f}" for each in x]}), 0
    with pq.ParquetWriter(path, table.schema) as file:
        for rows in groups:
            file.write_table(table.slice(start, rows))
            start += rows
    return path


def blocks(paths, rows, position=None, **options):
    source = FileSource([*map(str, paths)], COLUMNS, position or {}, FileOptions(), **options)
    try:
        return list(iter(lambda: source.read(rows), None))
    finally:
        source.close()


def shape(batch):
    return [(len(each), "held" if each.is_carried else "referred") for each in batch.splits]


def values(batches):
    chunks = (chunk for batch in batches for chunk in chunks_of(batch.splits, []))
    return [x for chunk in chunks for x in chunk.decode(COLUMNS).columns["x"]]


def position_after(batch):
    receipts = []
    list(chunks_of(batch.splits, receipts))
    return batch.locate(receipts)


def fingerprint(rows):
    names = np.array([google_crc32c.value(b"k%d" % (each % 7)) for each in range(rows)], "<u4")
    columns = [google_crc32c.value(each.tobytes()) for each in (names, np.arange(rows, dtype=float))]
    return "".join(f"{each:08x}" for each in columns)


def test_whole_groups_are_referred_to_and_only_one_too_long_for_a_block_is_held(tmp_path):
    found = blocks([write(tmp_path / "a.parquet", 300, 0, 400, 600, 1500, 200, 0)], 1000)
    assert [*map(shape, found)] == [
        [(700, "referred")],
        [(600, "referred"), (400, "held")],
        [(1000, "held")],
        [(100, "held"), (200, "referred")],
    ]
    assert values(found) == list(range(3000))


def test_a_block_closes_once_it_holds_its_share_of_rows(tmp_path):
    found = blocks([write(tmp_path / "a.parquet", 1500, 900)], 1000, held_rows=600)
    assert [*map(len, found)] == [600, 600, 300, 900]


@pytest.mark.parametrize("read_first", [False, True])
def test_fingerprints_are_those_of_the_values_whoever_reads_them(tmp_path, read_first):
    found = blocks([write(tmp_path / "a.parquet", 300, 400, 601, 1500, 200)], 1000, chunk_rows=350)
    if read_first:
        values(found)
    entries = [position_after(batch)["files"][0] for batch in found]
    assert [each["fingerprint"] for each in entries] == [*map(fingerprint, (700, 1700, 2700, 3001))]


def test_a_file_goes_on_from_inside_a_group_and_a_copy_is_not_read_again(tmp_path):
    position = position_after(blocks([write(tmp_path / "a.parquet", 250)], 1000)[-1])
    longer = write(tmp_path / "a.parquet", 400, 400)
    found = blocks([longer, shutil.copy(longer, tmp_path / "b.parquet")], 1000, position)
    assert [*map(shape, found)] == [[(150, "held"), (400, "referred")]]
    assert values(found) == list(range(250, 800))


@pytest.mark.parametrize("change", [lambda path: path.unlink(), lambda path: write(path, 100, 700)])
def test_a_file_that_changes_under_the_run_is_refused(tmp_path, change):
    found = blocks([path := write(tmp_path / "a.parquet", 400, 400)], 1000)
    change(path)
    with pytest.raises(InputError, match="changed or removed while it was being read"):
        values(found)


@pytest.mark.slow
def test_the_model_rejections_and_position_are_the_same_whoever_reads(tmp_path, cluster, monkeypatch):
    columns, file = simulate(60_000), tmp_path / "rows.parquet"
    columns["x1"][[7000, 31_000, 59_999]] = np.nan
    columns["c"] = np.arange(60_000) // 25_000  # a new level has its block tabulated again
    pq.write_table(pa.table(columns), file, row_group_size=4000)
    model = {"formula": "y ~ s(x1) + s(x2) + C(c)", "family": "poisson"}
    monkeypatch.setattr("pipeline.run.sizes.TASK_EFFORT", 4000)
    monkeypatch.setattr("pipeline.sources.files.source.FileSource", partial(FileSource, chunk_rows=4000))
    here = []  # the splits that the coordinator has read for the workers
    monkeypatch.setattr(
        "pipeline.sources.files.planning.chunks_of", lambda *given: here.append(given) or chunks_of(*given)
    )
    ways = {
        "threads": {},
        "local": {"workers": 2},
        "remote": {"scheduler": cluster.address, "fetch": "workers"},
        "carried": {"scheduler": cluster.address},
    }
    for name, options in ways.items():
        letters = tmp_path / f"{name}.jsonl"
        learner = run([file], tmp_path / name, model, block_rows=12_000, dead_letter=str(letters), **options)
        assert learner.rows == 59_997
        assert bool(here) == (name == "carried")
        places = [json.loads(line)["position"].split()[-1] for line in letters.read_text().splitlines()]
        assert places == ["7001", "31001", "60000"]
        assert distance(tmp_path / name, tmp_path / "threads") < 1e-8
        assert run([file], tmp_path / name, model).rows == 59_997

    monkeypatch.setattr("pipeline.sources.files.opening.FEWEST_REFERRED", np.inf)
    run([file], tmp_path / "held", model, block_rows=12_000)
    assert read_status(str(tmp_path / "held"))["position"] == read_status(str(tmp_path / "local"))["position"]
    assert distance(tmp_path / "held", tmp_path / "local") < 0.002
    assert len(pipeline.load(str(tmp_path / "local"))._learner.fit.tables.layout[2].levels) == 3
