"""Two files are the same only on evidence from all their columns, in rows that rule out chance."""

import os
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ogam_core.errors import InputError, UnknownField
from pipeline.sources.files import source
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.positions import join
from pipeline.sources.files.source import FileSource
from tests.pipeline.sources.files.reading import chunks, pipe, read, rows_of, save

Y = {"y": "number"}


@pytest.fixture(params=["csv", "jsonl", "parquet", "feather"])
def named(request, tmp_path):
    return lambda stem: tmp_path / f"{stem}.{request.param}"


def varied(rows, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame({"y": random.random(rows).round(4), "note": random.integers(1000, size=rows)})


def test_parts_that_differ_only_in_an_unused_column_or_a_partition_are_all_read(named, tmp_path):
    for day in range(4):
        save(pd.DataFrame({"y": [0, 1], "id": [2**60 + day, 7]}), named(f"ids/{day}"))
        save(pd.DataFrame({"y": [0, 1]}), named(f"days/day={day}/part"))
    rows, position = read([tmp_path / "ids", tmp_path / "days"], Y)
    assert rows == [(0,), (1,)] * 8
    assert read([tmp_path / "days", tmp_path / "ids"], Y, position)[0] == []


def test_parts_that_only_start_with_the_same_dull_rows_are_all_read(named, tmp_path):
    for shop in range(2):
        save(pd.DataFrame({"day": range(200), "y": [0] * 110 + [shop] * 90}), named(f"shop{shop}"))
    assert len(read(tmp_path, Y)[0]) == 400


@pytest.mark.parametrize("rows", [varied(3), pd.DataFrame({"day": range(300), "y": 0})], ids=["few", "alike"])
def test_rows_that_could_agree_by_chance_stop_the_run_until_a_flag_decides(named, monkeypatch, rows):
    _, position = read(save(rows, named("a")), Y)
    longer = save(pd.concat([rows, rows[:1].assign(y=9)]), named("b"))
    for given in (lambda: longer, lambda: pipe(monkeypatch, longer)):
        with pytest.raises(InputError, match=r"by chance.*--replaced.*--copies"):
            read(given(), Y, position)
        assert read(given(), Y, position, copies=True)[0] == [(9,)]
        assert len(read(given(), Y, position, replaced=True)[0]) == len(rows) + 1


def test_a_small_file_that_is_moved_or_grows_is_still_known(named):
    _, position = read(save(varied(3), named("state=new/a")), Y)
    named("state=done/b").parent.mkdir()
    assert read(named("state=new/a").rename(named("state=done/b")), Y, position)[0] == []
    save(pd.concat([varied(3), varied(2, seed=1)]), named("state=new/a"))
    assert len(read(named("state=new/a"), Y, position)[0]) == 2


def test_a_twin_written_at_the_same_moment_is_not_taken_for_a_moved_file(named):
    first = save(varied(2), named("day=1/part"))
    named("day=2/part").parent.mkdir()
    second = shutil.copy2(first, named("day=2/part"))
    _, position = read(first, Y)
    first.unlink()
    assert len(read(second, Y, position)[0]) == 2


def test_a_file_is_known_whichever_columns_and_missing_values_are_asked_for(named):
    rows = varied(1500)
    _, position = read(save(rows[:1200], named("a")), Y, block=700, blocks=1)
    rest, position = read(save(rows, named("a")), {"note": "label", "y": "number"}, position, na=["0.5"])
    assert [note for note, _ in rest] == [*map(str, rows.note[700:])]
    assert read(shutil.copy(named("a"), named("b")), Y, position)[0] == []


@pytest.mark.parametrize("kind", [pa.null(), pa.float64(), pa.string()])
def test_a_file_is_known_after_its_empty_column_has_become_a_factor(tmp_path, kind):
    table = pa.table(varied(1500)).append_column("Shop Name", pa.nulls(1500, kind))
    pq.write_table(table[:1200], path := tmp_path / "a.parquet")
    _, position = read(path, Y | {"shop_name": "number"})
    pq.write_table(table, path)
    rows, position = read(path, columns := Y | {"shop_name": "label"}, position)
    assert len(rows) == 300
    assert read(shutil.copy(path, tmp_path / "b.parquet"), columns, position)[0] == []


def test_parquet_that_is_written_again_in_another_way_adds_nothing(tmp_path):
    rows = varied(3000).assign(c="a", tags=[[1, 2]] * 3000)
    _, position = read(save(rows, tmp_path / "a.parquet"), Y)
    other = rows.astype({"note": "int32", "c": "category"})[["tags", "c", "note", "y"]].assign(added=1)
    pq.write_table(pa.Table.from_pandas(other), tmp_path / "b.parquet", row_group_size=70, compression="zstd")
    assert read(tmp_path / "b.parquet", Y, position)[0] == []


@pytest.mark.parametrize(
    ("one", "other", "kind"),
    [
        ([1, 2], [2, 1], pa.list_(pa.int8())),
        ([("a", 1)], [("b", 1)], pa.map_(pa.string(), pa.int8())),
        ({"a": 1, "b": 0}, {"a": 0, "b": 1}, None),
        (b"\xff", b"\xfe", None),
        (2**64 - 1, 2**64 - 2, pa.uint64()),
        ("", None, pa.string()),
    ],
)
def test_an_unused_column_of_any_type_tells_files_apart(tmp_path, one, other, kind):
    for name, value in (("a", one), ("b", other), ("copy", other)):
        pq.write_table(
            pa.table({"y": [0, 0], "v": pa.array([None, value], kind)}), tmp_path / f"{name}.parquet"
        )
    assert len(read(tmp_path, Y, copies=True)[0]) == 4


def test_a_field_of_a_later_release_is_named(named):
    _, position = read(save(varied(3), named("a")), Y)
    with pytest.raises(UnknownField, match="'colour'"):
        read(named("a"), Y, {"files": [position["files"][0] | {"colour": 1}]})


def test_an_equal_footer_is_no_proof(tmp_path):
    rows = varied(3000)
    _, position = read(save(rows, tmp_path / "a.parquet"), Y)
    rows.loc[[2000, 2001], "note"] = rows.note[[2001, 2000]].to_numpy()
    with pytest.raises(InputError, match=r"starts like .*a\.parquet, but differs"):
        read(save(rows, tmp_path / "b.parquet"), Y, position)


def test_an_unchanged_file_is_not_opened_but_an_edit_that_keeps_its_size_and_time_is_seen(
    tmp_path, monkeypatch
):
    (path := tmp_path / "a.csv").write_text("y\n1\n2\n")
    _, position = read(path, Y)
    with monkeypatch.context() as patch:
        patch.delattr(source, "OpenFile")
        assert read(path, Y, position)[0] == []
    before = path.stat()
    path.write_text("y\n1\n3\n")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match="has changed"):
        read(path, Y, position)


def test_shards_overlap_only_in_files_of_one_partition(named):
    one, two = (read(save(varied(50), named(f"day={day}/a")), Y)[1] for day in (1, 2))
    joined, shared = join(one, two)
    assert (shared, read([named("day=1/a"), named("day=2/a")], Y, joined)[0]) == ([], [])
    assert join(joined, two)[1] == [str(named("day=2/a"))]


def test_a_pipe_can_take_a_later_position_before_it_is_read(named, monkeypatch):
    _, later = read(path := save(varied(300), named("a")), Y, block=200, blocks=1)
    files = FileSource([pipe(monkeypatch, path)], Y, {}, FileOptions())
    files.resume_from(later)
    assert rows_of(chunks(files.read(1000))[0], Y) == [(y,) for y in varied(300).y[200:]]


def test_a_renamed_column_is_found_under_its_former_name(named):
    paths = [save(varied(2), named("a")), save(varied(2, 1).rename(columns={"y": "z"}), named("b"))]
    files = FileSource(paths, {"z": "number"}, {}, FileOptions(), former_names={"z": ["y"]})
    found = [z for chunk in chunks(files.read(9)) for (z,) in rows_of(chunk, {"z": "number"})]
    assert found == [*varied(2).y, *varied(2, 1).y]
