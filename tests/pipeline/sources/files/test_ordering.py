"""With a time column, files are read in its order, and the log says where that is not possible."""

import json

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake

from pipeline.store import read_status
from tests.pipeline.run.test_run_files import run
from tests.pipeline.sources.files.reading import pipe, read, save

X = {"x": "number", "t": "number"}


@pytest.fixture(params=["csv", "csv.gz", "jsonl", "parquet", "feather"])
def named(request, tmp_path):
    return lambda stem: tmp_path / f"{stem}.{request.param}"


def hours(start, stop):
    x = pd.RangeIndex(start, stop)
    return pd.DataFrame({"x": x, "t": pd.Timestamp("2024-01-01") + pd.to_timedelta(x, unit="h")})


def order(paths, position=None, **options):
    rows, position = read(paths, X, json.loads(json.dumps(position)), time="t", **options)
    return [x for x, _ in rows], position


def test_files_are_read_by_time_and_not_by_name(named, tmp_path, caplog):
    for name, start in {"jan": 0, "feb": 200, "mar": 400, "apr": 600}.items():
        save(hours(start, start + 200), named(name))
    save(hours(0, 0), tmp_path / "no rows.csv")
    assert order(tmp_path / "*")[0] == list(range(800))
    assert not caplog.text
    assert read(tmp_path / "*", X)[0][0][0] == 600


def test_runs_that_stop_anywhere_read_each_row_once_while_files_arrive(named, tmp_path):
    save(hours(0, 130), named("z"))
    save(hours(130, 260), named("y"))
    found, position = order(tmp_path, block=90, blocks=2)
    save(hours(-50, 0), named("zz"))
    save(hours(260, 300), named("a"))
    for _ in range(3):
        more, position = order(tmp_path, position, block=70, blocks=1)
        found += more
    assert found == [*range(180), *range(-50, 0), *range(180, 300)]


def test_a_longer_version_of_a_file_stays_after_it(named):
    rows = hours(0, 400)[::-1]
    assert order([save(rows[:150], named("a")), save(rows, named("b"))])[0] == list(rows.x)


def test_formats_units_partitions_and_pipes_are_compared_as_times(tmp_path, monkeypatch, caplog):
    late = hours(48, 60)
    paths = [
        save(late.assign(t=late.t.astype("datetime64[ms]").astype("int64")), tmp_path / "ms.parquet"),
        save(hours(24, 48)[["x"]], tmp_path / "t=2024-01-02" / "part.parquet"),
        pipe(monkeypatch, save(hours(12, 24), tmp_path / "piped.jsonl")),
        save(hours(0, 12).assign(t=lambda rows: rows.t.dt.strftime("%d.%m.%Y %H:%M")), tmp_path / "de.csv"),
    ]
    assert order(paths)[0] == list(range(60))
    assert not caplog.text


def test_one_wrong_clock_does_not_move_a_file(named):
    late = hours(50, 100)
    late.loc[0, "t"] = pd.Timestamp("1980-01-01")
    assert order([save(late, named("a")), save(hours(0, 50), named("b"))])[0] == list(range(100))


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_an_overlap_is_seen_from_the_end_of_a_long_file(tmp_path, suffix, monkeypatch, caplog):
    monkeypatch.setattr("pipeline.sources.files.formats.text_stream.PIECE_BYTES", 4096)
    save(hours(4800, 4900), tmp_path / f"a.{suffix}")
    save(hours(0, 4825), tmp_path / f"b.{suffix}")
    assert order(tmp_path)[0] == [*range(4825), *range(4800, 4900)]
    (message,) = caplog.messages
    assert f"b.{suffix} runs to 2024-07-20 00:00:00" in message
    assert f"a.{suffix}, which is read later, goes back to 2024-07-19 00:00:00" in message


def test_a_file_without_times_is_read_last_and_named(named, caplog):
    blank = save(hours(0, 5).assign(t=None), named("a"))
    assert order([blank, save(hours(5, 9), named("b"))])[0] == [5, 6, 7, 8, 0, 1, 2, 3, 4]
    assert f"no time in 't': {blank}" in caplog.text


def test_a_delta_table_keeps_the_order_of_its_log_and_says_so(tmp_path, caplog):
    first = save(hours(0, 10), tmp_path / "first.parquet")
    write_deltalake(table := tmp_path / "table", pa.table(hours(20, 30)))
    _, position = order(table, block=4, blocks=1)
    write_deltalake(table, pa.table(hours(10, 20)), mode="append")
    assert order([table, first], position)[0] == [*range(10), *range(24, 30), *range(10, 20)]
    assert "order in which they were written" in caplog.text


@pytest.mark.slow
def test_a_run_with_a_time_reads_its_files_in_that_order(tmp_path):
    paths = [save(hours(start, start + 50), tmp_path / f"{start}.csv") for start in (100, 0, 50)]
    run(paths, tmp_path / "store", {"formula": "x ~ t", "time": "t"})
    files = read_status(str(tmp_path / "store"))["position"]["files"]
    assert [each["path"] for each in files] == [str(tmp_path / f"{start}.csv") for start in (0, 50, 100)]
