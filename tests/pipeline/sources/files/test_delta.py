"""Delta tables, written and changed by the deltalake package."""

import json
import shutil
import string
import struct
import sys

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from ogam_core.errors import InputError
from pipeline.sources.files.formats.request import ColumnRequest
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.parts import Files
from pipeline.sources.files.positions import join
from tests.pipeline.sources.files.reading import read

COLUMNS = {"x": "number", "g": "label"}
LEVELS = ("a b/%", "c", None)


def rows(start, stop):
    return [(x, LEVELS[x % 3]) for x in range(start, stop)]


def write(table, start, stop, mode="append"):
    x, g = zip(*rows(start, stop), strict=True)
    write_deltalake(table, pa.table({"x": x, "g": g}), mode=mode, partition_by=["g"])


def unread(table, position=None, **options):
    found, position = read(table, COLUMNS, json.loads(json.dumps(position)), **options)
    return sorted(found), position


def vacuum(table):
    DeltaTable(table).vacuum(0, dry_run=False, enforce_retention_duration=False)


@pytest.fixture
def table(tmp_path):
    write(tmp_path / "table", 100, 130)
    write(tmp_path / "table", 0, 30, "overwrite")
    return tmp_path / "table"


def test_removed_files_are_not_read(table):
    assert unread(table)[0] == unread(table.parent)[0] == rows(0, 30)
    assert sum(map(len, Files([table], ColumnRequest(COLUMNS, FileOptions())).chunks(100))) == 30


def test_a_later_run_adds_appended_rows_and_a_compaction_adds_none(table, tmp_path):
    _, position = unread(table)
    write(table, 30, 60)
    DeltaTable(table).optimize.compact()
    write(table, 60, 70)
    found, position = unread(table, position)
    assert found == rows(30, 70)
    DeltaTable(table).optimize.compact()
    vacuum(table)
    found, position = unread(shutil.move(table, tmp_path / "moved"), position)
    assert found == []
    assert [each["version"] for each in position["delta"].values()] == [
        DeltaTable(tmp_path / "moved").version() + 1
    ]


@pytest.mark.parametrize("block", [7, 10])
def test_runs_that_stop_anywhere_read_each_row_once_while_the_table_grows(table, block):
    found, position = [], None
    for step in range(12):
        more, position = unread(table, position, block=block, blocks=1)
        found += more
        if step < 2:
            write(table, 30 + 15 * step, 45 + 15 * step)
            DeltaTable(table).optimize.compact()
    assert sorted(found) == rows(0, 60)


@pytest.mark.parametrize(
    ("change", "operation", "new"),
    [
        (lambda table: DeltaTable(table).delete("x = 3"), "DELETE", []),
        (lambda table: DeltaTable(table).update({"x": "x + 1"}, predicate="x = 3"), "UPDATE", []),
        (lambda table: write(table, 40, 45, "overwrite"), "WRITE", rows(40, 45)),
    ],
)
def test_a_delete_or_update_stops_the_run_unless_it_is_passed_over(table, change, operation, new):
    _, position = unread(table)
    change(table)
    write(table, 50, 55)
    with pytest.raises(InputError, match=rf"Version 2 .*\({operation}\), and a model cannot unlearn"):
        unread(table, position)
    assert unread(table, position, replaced=True)[0] == new + rows(50, 55)


@pytest.mark.parametrize("has_seen_the_delete", [False, True])
def test_a_restore_is_not_an_append(table, has_seen_the_delete):
    _, position = unread(table)
    DeltaTable(table).delete("g = 'c'")  # whole files, so that restoring them removes none
    if has_seen_the_delete:
        _, position = unread(table, position, replaced=True)
    DeltaTable(table).restore(1)
    write(table, 50, 55)
    with pytest.raises(InputError, match="Version 3 .* brought back" if has_seen_the_delete else "DELETE"):
        unread(table, position)
    assert unread(table, position, replaced=True)[0] == rows(50, 55)
    assert unread(table)[0] == rows(0, 30) + rows(50, 55)


def test_rows_that_can_no_longer_be_told_apart_stop_the_run(table, tmp_path):
    older = shutil.copytree(table, tmp_path / "older")
    _, position = unread(table)
    write(table, 30, 40)
    with pytest.raises(InputError, match="this copy ends at version 1"):
        unread(older, unread(table, position)[1])
    DeltaTable(table).optimize.compact()
    vacuum(table)
    with pytest.raises(InputError, match="gone, perhaps by a vacuum"):
        unread(table, position)
    DeltaTable(table).create_checkpoint()
    for version in range(3):
        (table / "_delta_log" / f"{version:020}.json").unlink()
    with pytest.raises(InputError, match="no longer goes back to version 2"):
        unread(table, position)
    assert unread(table)[0] == rows(0, 40)
    shutil.rmtree(table)
    write(table, 0, 5)
    with pytest.raises(InputError, match="made anew"):
        unread(table, position)


def test_a_column_that_was_added_is_missing_in_older_files(table):
    write_deltalake(table, pa.table({"x": [30], "g": ["c"], "z": [1.5]}), mode="append", schema_mode="merge")
    assert read(table, {"z": "number"})[0] == [(None,)] * 30 + [(1.5,)]


def test_files_of_a_table_cannot_be_read_past_its_log(table):
    for source in (table / "g=c", table / "**" / "*.parquet", next(table.glob("g=c/*"))):
        with pytest.raises(InputError, match=r"Delta table.*Give the table's"):
            unread(source)


def test_a_folder_that_becomes_a_table_is_not_read_again(tmp_path):
    write(table := tmp_path / "table", 0, 30)
    (table / "_delta_log").rename(tmp_path / "log")
    first, position = unread(table, block=14, blocks=1)
    (tmp_path / "log").rename(table / "_delta_log")
    write(table, 30, 40)
    assert sorted(first + unread(table, position)[0]) == rows(0, 40)


def test_shards_that_read_one_table_overlap(table):
    _, position = unread(table)
    assert join({}, position) == (position, [])
    assert join(position, position)[1] == [str(table)]


def test_column_mapping_is_refused(tmp_path):
    write_deltalake(tmp_path, pa.table({"x": [1]}), configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(InputError, match="uses column mapping"):
        read(tmp_path, {"x": "number"})


@pytest.mark.parametrize("features", [[], ["typeWidening"]])
@pytest.mark.parametrize("storage", ["inline", "a missing file"])
def test_deletion_vectors_are_refused_only_once_a_file_has_one(tmp_path, features, storage):
    table = tmp_path / "table"
    write_deltalake(table, pa.table({"x": range(30)}), configuration={"delta.enableDeletionVectors": "true"})
    path = table / "_delta_log" / f"{0:020}.json"
    actions = [*map(json.loads, path.read_text().splitlines())]
    added, protocol = (next(each[key] for each in actions if key in each) for key in ("add", "protocol"))
    for key in ("readerFeatures", "writerFeatures"):
        protocol[key] += features
    path.write_text("\n".join(map(json.dumps, actions)))
    found, position = read(table, {"x": "number"})
    assert len(found) == 30
    # Row 3, as the protocol lays it out: a magic number, one bitmap with key 0, and one array container.
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + struct.pack("<IIHHIH", 12346, 1, 0, 0, 16, 3)
    vector = {"storageType": "i", "pathOrInlineDv": z85(bitmap), "sizeInBytes": len(bitmap), "cardinality": 1}
    if storage != "inline":
        vector |= {"storageType": "u", "pathOrInlineDv": z85(bytes(range(16))), "offset": 1}
    commit = [
        {"commitInfo": {"operation": "WRITE", "operationParameters": {"mode": "Overwrite"}}},
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector}},
    ]
    path.with_name(f"{1:020}.json").write_text("\n".join(map(json.dumps, commit)))
    for start in (None, position):
        with pytest.raises(InputError, match="marks deleted rows with deletion vectors"):
            read(table, {"x": "number"}, start, replaced=True)


def test_any_failure_of_the_package_names_the_table(table, monkeypatch):
    monkeypatch.setattr(DeltaTable, "get_add_actions", lambda *given, **named: 1 / 0)
    with pytest.raises(InputError, match="Cannot read version 1 of the Delta table"):
        unread(table)


def z85(content):
    digits = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"
    words = struct.iter_unpack(">I", content + bytes(-len(content) % 4))
    return "".join(digits[word // 85**power % 85] for (word,) in words for power in range(4, -1, -1))


def test_the_missing_package_is_named(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install 'ogam\[delta\]'"):
        unread(table)
