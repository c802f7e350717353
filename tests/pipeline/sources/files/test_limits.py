"""Files that could cost far more memory, time or log than their size suggests."""

import logging
import sys
import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.decoding import limits
from pipeline.process.logs import start_logging
from pipeline.sources.base import chunks_of
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.source import FileSource
from tests.pipeline.sources.files.reading import read

ROWS, LONG = 20_000, "x" * 50_000  # a tenth of the rows have it, which is 100 MB


def write_long_values(path, nested=False, **options):
    codes = pa.array(np.minimum(np.arange(ROWS) % 10, 1).astype(np.int32), mask=np.arange(ROWS) == 1)
    values = pa.DictionaryArray.from_arrays(codes, [LONG, "5"])
    if nested:
        values = pa.ListArray.from_arrays(np.arange(ROWS + 1, dtype=np.int32), values)
    table = pa.table({"y": np.random.default_rng(0).random(ROWS), "v": values})
    pq.write_table(table, path, compression="zstd", **{"store_schema": False} | options)
    return str(path)


@pytest.fixture
def peak_bytes(monkeypatch):
    """Gives the most memory that Arrow and Python have held."""
    monkeypatch.setattr(limits, "CHUNK_BYTES", 1 << 20)
    usual = pa.default_memory_pool()
    POOLS.append(pool := pa.proxy_memory_pool(usual))
    pa.set_memory_pool(pool)
    tracemalloc.start()
    yield lambda: pool.max_memory() + tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pa.set_memory_pool(usual)


POOLS = []  # a pool must outlive whatever it has allocated


@pytest.fixture(
    params=[{}, {"store_schema": True}, {"use_dictionary": False}, {"row_group_size": 7000}], ids=str
)
def long_values(request, tmp_path):
    return write_long_values(tmp_path / "a.parquet", **request.param)


@pytest.mark.parametrize("kind", ["label", "number"])
def test_a_long_value_that_many_rows_share_is_not_copied_for_each(long_values, peak_bytes, kind):
    source = FileSource([long_values], {"y": "number", "v": "number"}, {}, FileOptions())
    source.first_values(["v"])
    source.want({"y": "number", "v": kind})
    pieces = list(chunks_of(source.read(ROWS).splits, []))
    chunks = [each.decode({"v": kind}) for each in pieces]
    assert sum(len(record.text) for each in pieces for record in each.records(range(len(each)))) < 3e6
    source.close()
    if kind == "number":
        assert sum(len(each.faults) for each in chunks) == ROWS // 10
    else:
        names = [
            each.columns["v"].names[code] for each in chunks for code in each.columns["v"].codes if code >= 0
        ]
        assert (names.count("5"), len(names)) == (ROWS * 9 // 10 - 1, ROWS - 1)
    assert peak_bytes() < 30e6


@pytest.fixture(params=[False, True], ids=["text", "list"])
def two_copies(request, tmp_path):
    one = write_long_values(tmp_path / "a.parquet", request.param)
    return [one, write_long_values(tmp_path / "b.parquet", request.param, row_group_size=7000)]


def test_nor_is_it_copied_to_compare_files_in_a_column_that_the_model_does_not_use(two_copies, peak_bytes):
    assert len(read(two_copies, {"y": "number"})[0]) == ROWS
    assert peak_bytes() < 30e6


@pytest.mark.parametrize(
    ("name", "start", "row", "blank"),
    [
        ("a.csv", "y,x\n", "1,2\n", "\n"),
        ("a.csv", "y,x\n", "1,2\n", " , \r\n"),
        ("a.tsv", "y\tx\n", '"1"\t2\n', "\t\n"),
        ("a.jsonl", "", '{"y":1}\n', "      \n"),
    ],
)
def test_blank_lines_cost_no_python_call_each(tmp_path, name, start, row, blank):
    (path := tmp_path / name).write_text(start + (blank * 50_000 + row) * 4, newline="")
    read(path, {"y": "number"})  # which imports what it needs
    calls = []
    sys.setprofile(lambda *event: calls.append(None))
    try:
        rows, _ = read(path, {"y": "number"})
    finally:
        sys.setprofile(None)
    assert rows == [(1,)] * 4
    assert len(calls) < 50_000


@pytest.mark.parametrize("folder", ["first", "copies"])
def test_known_files_take_a_few_lines_of_the_log(tmp_path, caplog, folder):
    for name in ("first", "copies"):
        (tmp_path / name).mkdir()
        for index in range(30):
            text = "".join(f"{index}.{row * 7 % 20:02}\n" for row in range(20))
            (tmp_path / name / f"{index}.csv").write_text("y\n" + text)
    _, position = read(tmp_path / "first", {"y": "number"})
    with caplog.at_level(logging.INFO):
        assert read(tmp_path / folder, {"y": "number"}, position)[0] == []
    assert len(caplog.messages) == 6
    assert "500 rows of other files given, 25 in all" in caplog.messages[-1]


def test_a_files_name_cannot_forge_a_line_of_the_log(tmp_path, capsys, monkeypatch):
    log, forged = logging.getLogger("ogam"), "2030-01-01 00:00:00 Finished %s"
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, getattr(log, name))
    monkeypatch.setattr(logging, "lastResort", logging.lastResort)
    start_logging()
    for suffix in ("csv", "bak"):
        (tmp_path / f"a\n{forged}.{suffix}").write_bytes("y,city\n1,Köln\n".encode("cp1252"))
    read(tmp_path, {"y": "number"}, read(tmp_path, {"y": "number"})[1])
    lines = capsys.readouterr().err.splitlines()
    # Left out, not UTF-8, left out again, and already read.
    assert [f"a\\n{forged}" in each for each in lines] == [True] * 4
