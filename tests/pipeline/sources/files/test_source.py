"""Blocks and positions of files, and the formats other than CSV."""

import gzip
import json
import shutil
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ogam_core.errors import InputError
from pipeline.decoding import limits
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.source import FileSource
from tests.pipeline.sources.files.reading import chunks, pipe, read

COLUMNS = {"x": "number", "c": "label"}


def table(start, stop):
    return [(index + 0.5, f"k{index % 7}") for index in range(start, stop)]


def write(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    documents = [{"x": x, "c": c} for x, c in rows]
    if path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(documents), path, row_group_size=len(rows) // 3 + 1)
        return path
    lines = map(json.dumps, documents) if path.suffix == ".jsonl" else ["x,c", *(f"{x},{c}" for x, c in rows)]
    text = "".join(line + "\n" for line in lines).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
    return path


@pytest.fixture(params=["csv", "csv.gz", "jsonl", "parquet"])
def named(request, tmp_path):
    return lambda stem: tmp_path / f"{stem}.{request.param}"


@pytest.mark.parametrize("block", [30, 170])
def test_a_run_resumes_where_it_stopped(named, block):
    path = write(named("a"), table(0, 500))
    first, position = read(path, COLUMNS, {"kafka": {"kept": 1}}, block=block, blocks=1)
    rest, position = read(path, COLUMNS, json.loads(json.dumps(position)), block=77)
    assert (first, rest) == (table(0, block), table(block, 500))
    assert position == {"kafka": {"kept": 1}, **read(path, COLUMNS)[1]}


def test_the_same_rows_are_never_read_twice(named, monkeypatch):
    path = write(named("a"), table(0, 300))
    copy = shutil.copy(path, named("copy"))
    rows, position = read([path, copy, path], COLUMNS)
    assert rows == table(0, 300)
    for again in (path, copy, pipe(monkeypatch, path)):
        assert read(again, COLUMNS, position) == ([], position)


@pytest.mark.parametrize("first", [40, 300])
@pytest.mark.parametrize("stem", ["a", "renamed"])
def test_a_longer_file_or_a_new_one_adds_only_its_new_rows(named, stem, first):
    _, position = read(write(named("a"), table(0, first)), COLUMNS)
    paths = [write(named(stem), table(0, 400)), write(named("new"), table(400, 450))]
    rows, position = read(paths, COLUMNS, position)
    assert rows == table(first, 450)
    assert read([named("a"), *paths], COLUMNS, position)[0] == []


@pytest.mark.parametrize(
    "rows",
    [table(1, 301), table(0, 299), [*table(0, 200), (200.5, "k0"), *table(201, 400)]],
    ids=["first row gone", "shorter", "one value edited"],
)
def test_a_changed_file_is_refused_unless_said_to_be_replaced(named, rows):
    _, position = read(write(named("a"), table(0, 300)), COLUMNS)
    path = write(named("a"), rows)
    with pytest.raises(InputError, match=r"has changed within the 300 rows.*--replaced"):
        read(path, COLUMNS, position)
    found, position = read(path, COLUMNS, position, replaced=True)
    assert found == rows
    assert read(path, COLUMNS, position, replaced=True)[0] == read(path, COLUMNS, position)[0] == []


def test_part_of_a_file_that_was_read_is_refused_under_another_name(named):
    _, position = read([write(named("a"), table(0, 150)), write(named("b"), table(0, 300))], COLUMNS)
    for rows in (120, 200):
        with pytest.raises(InputError, match=r"starts like .*b\."):
            read(write(named("part"), table(0, rows)), COLUMNS, position)


def test_standard_input_is_read_in_every_format_and_resumed(named, monkeypatch):
    path = write(named("a"), table(0, 300))
    first, position = read(pipe(monkeypatch, path), COLUMNS, block=120, blocks=1)
    assert first + read(pipe(monkeypatch, path), COLUMNS, position)[0] == table(0, 300)


@pytest.mark.parametrize("appended", [b"\n3,c\n", b"\r\n3,c"])
def test_a_last_line_without_a_newline_is_read_once(tmp_path, appended):
    path = tmp_path / "a.csv"
    path.write_bytes(b"x,c\n1,a\n2,b")
    rows, position = read(path, COLUMNS)
    path.write_bytes(path.read_bytes() + appended)
    assert rows + read(path, COLUMNS, position)[0] == [(1, "a"), (2, "b"), (3, "c")]


def test_a_last_line_that_was_half_written_is_noticed(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("c,x\na,1\nb,2")
    _, position = read(path, COLUMNS)
    path.write_text("c,x\na,1\nb,25\n")
    with pytest.raises(InputError, match="half written"):
        read(path, COLUMNS, position)


def test_blocks_are_full_across_files_and_progress_reaches_one(named, tmp_path):
    for index in range(3):
        write(named(f"part{index}"), table(100 * index, 100 * index + 100))
    named("part9").touch()
    source = FileSource([str(named("part*"))], COLUMNS, {}, FileOptions(), chunk_rows=50)
    assert source.size_hint == sum(path.stat().st_size for path in tmp_path.iterdir())
    assert source.progress() == 0
    batches = list(iter(lambda: source.read(130), None))
    assert [len(batch) for batch in batches] == [130, 130, 40]
    assert max(len(chunk) for batch in batches for chunk in chunks(batch)) <= 50
    assert source.progress() == 1
    assert chunks(batches[1])[0].records([0])[0].position == f"{named('part1')} row 31"


def test_wide_rows_close_a_block_early(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 2000)
    monkeypatch.setattr(limits, "BLOCK_BYTES", 4000)
    path = write(tmp_path / "a.csv", table(1000, 3000))
    assert len(read(path, COLUMNS, blocks=1)[0]) == 4000 // len("1000.5,k6\n")
    assert read(path, COLUMNS)[0] == table(1000, 3000)


def test_every_file_is_checked_before_any_is_read(named, tmp_path):
    (tmp_path / "b.csv").write_text("x,d\n1,2\n")
    with pytest.raises(InputError, match=r"b\.csv: There is no column 'c'"):
        FileSource([str(write(named("a"), table(0, 5))), str(tmp_path / "b.csv")], COLUMNS, {}, FileOptions())
    with pytest.raises(InputError, match="Did you mean 'x'"):
        read(named("a"), {"xx": "number"})


def test_a_missing_file_is_named(tmp_path):
    write(tmp_path / "sales.csv", table(0, 5))
    with pytest.raises(InputError, match=r"Did you mean .*sales\.csv"):
        read(tmp_path / "sale.csv", COLUMNS)
    with pytest.raises(InputError, match="No file matches"):
        read(tmp_path / "*.parquet", COLUMNS)


def test_a_folder_of_parquet_files_gives_its_partitions_as_columns(tmp_path):
    for folder in ("year=2023", "year=2024", "_temporary"):
        write(tmp_path / folder / "part.parquet", table(0, 1))
    (tmp_path / "_SUCCESS").write_text("done")
    assert read(tmp_path, {"x": "number", "year": "number"})[0] == [(0.5, 2023), (0.5, 2024)]
    assert read(tmp_path, {"year": "label"})[0] == [("2023",), ("2024",)]


@pytest.mark.parametrize(
    ("value", "stored", "kind", "expected"),
    [
        (3, pa.uint8(), "number", 3),
        (2**60 + 1, pa.int64(), "label", str(2**60 + 1)),
        (0.1, pa.float32(), "label", "0.1"),
        (1.0, pa.float64(), "label", "1"),
        (True, pa.bool_(), "number", 1),
        (True, pa.bool_(), "label", "true"),
        (Decimal("1.25"), pa.decimal128(5, 2), "number", 1.25),
        (date(1970, 1, 3), pa.date32(), "number", 172800),
        (datetime(1970, 1, 1, 1, tzinfo=UTC), pa.timestamp("ns", "Asia/Tokyo"), "number", 3600),
        ("2.5", pa.large_string(), "number", 2.5),
        ("a", pa.dictionary(pa.int8(), pa.string()), "label", "a"),
        (None, pa.null(), "label", None),
        (None, pa.null(), "number", None),
    ],
)
def test_parquet_types_are_read_with_their_nulls(tmp_path, value, stored, kind, expected):
    pq.write_table(pa.table({"v": pa.array([value, None], stored)}), tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet", {"v": kind})[0] == [(expected,), (None,)]


def test_nested_fields_are_named_with_dots(tmp_path):
    document = {"payload": {"Price": 2.5, "tags": [1]}, "c": "a"}
    pq.write_table(pa.Table.from_pylist([document]), tmp_path / "a.parquet")
    (tmp_path / "a.jsonl").write_text(json.dumps(document))
    assert read(tmp_path / "a.*", {"payload.price": "number", "c": "label"})[0] == [(2.5, "a")] * 2
    with pytest.raises(InputError, match="holds list"):
        read(tmp_path / "a.parquet", {"payload.tags": "number"})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.parquet", b"PAR1\x15\x04 cut short", "not a whole Parquet file"),
        ("a.json", b'[\n{"x": 1, "c": "a"},\n{"x": 1, "c": "a"}\n]', "jq -c"),
        ("a.jsonl", '{"x": 1, "c": "Омск"}'.encode("cp1251"), "--encoding"),
    ],
)
def test_a_file_that_is_not_what_it_seems_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name, COLUMNS)


def test_a_broken_json_line_costs_only_itself(tmp_path):
    (tmp_path / "a.jsonl").write_bytes(b'{"x":1,\n\n\xff\xfe\r\n{"x":"2","c":1.0}\n{"x":3}')
    assert read(tmp_path / "a.jsonl", COLUMNS)[0] == ["not valid JSON", "not valid JSON", (2, "1"), (3, None)]
