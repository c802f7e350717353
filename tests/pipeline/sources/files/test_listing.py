"""What folders and globs read, and what they leave out."""

import gzip

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ogam_core.errors import InputError
from tests.pipeline.sources.files.reading import read, save

X = {"x": "number"}


@pytest.fixture
def make(tmp_path, monkeypatch):
    """Files whose one row is their place in the list."""
    monkeypatch.chdir(tmp_path)

    def make(*names):
        for x, name in enumerate(names):
            kind = next((each for each in ("parquet", "feather", "json") if each in name), "csv")
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            save(pd.DataFrame({"x": [x]}), tmp_path / f"new.{kind}").rename(tmp_path / name)

    return make


def values(source):
    return [x for (x,) in read(source, X)[0]]


@pytest.mark.parametrize("source", ["job", "job/", "job/*", "job/**", "job/**/*.csv*"])
def test_unfinished_parts_and_backups_are_left_out_and_named(make, caplog, source):
    make("job/a.csv", "job/b.csv.1", "job/_temporary/0/c.csv", "job/a.csv.bak", "job/d.csv~", "job/_SUCCESS")
    assert values(source) == [0, 1]
    assert all(name in caplog.text for name in ("_temporary", "a.csv.bak", "d.csv~"))
    assert "_SUCCESS" not in caplog.text


def test_a_name_that_is_spelled_out_is_read(make, caplog):
    make("_raw/a.csv", "_raw/a.csv.bak", "_raw/_day=1/b.csv")
    assert values("_raw/*.csv") + values("_r*/*.bak") + values("_raw/a.csv.bak") == [0, 1, 1]
    assert not caplog.text
    assert values("_raw") == [2, 0]


def test_a_folder_reads_one_kind_of_file_and_names_the_rest(make, caplog):
    make("mixed/jan.parquet.gzip", "mixed/feb.csv", "mixed/notes.md")
    assert values("mixed") == [0]
    assert "feb.csv (the folder's Parquet files are read); mixed/notes.md" in caplog.text


@pytest.mark.parametrize("name", ["part-00000.json", "a.feather", "part-00000", "000000_0", "a.txt"])
def test_a_folder_may_hold_other_kinds_of_part_and_a_store(make, name):
    make(f"parts/{name}", "parts/model/zarr.json")
    assert values("parts") == [0]


def test_linked_folders_are_read_once(make, tmp_path):
    make("data/a.csv", "elsewhere/b.csv")
    for name, target in {"link": "elsewhere", "again": "elsewhere", "loop": "data"}.items():
        (tmp_path / "data" / name).symlink_to(tmp_path / target)
    assert values("data") == [0, 1]


def test_empty_parts_are_skipped_but_nothing_else_is_an_error(make, tmp_path):
    make("a.csv")
    empty = {"b.csv.gz": gzip.compress(b""), "c.csv": b"\xef\xbb\xbf\n", "d.json": b"\n", "e.parquet": b""}
    for name, content in empty.items():
        (tmp_path / name).write_bytes(content)
    pq.write_table(pa.table({}), "f.parquet")
    assert values("*") == [0]
    with pytest.raises(InputError, match="is empty"):
        values("[b-f].*")


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "feather"])
def test_folders_give_columns_in_every_format(make, suffix):
    make(
        f"t/city=S%C3%A3o Paulo/year=2023/a.{suffix}", f"t/city=__HIVE_DEFAULT_PARTITION__/year=-1/a.{suffix}"
    )
    rows, _ = read("t", {"city": "label", "x": "number", "year": "number"}, na=["-1"])
    assert rows == [("São Paulo", 0, 2023), (None, 1, None)]


@pytest.mark.parametrize(
    "source", ["lake", "lake/t", "lake/t/data", "lake/**/*.parquet", "lake/t/data/a.parquet"]
)
@pytest.mark.parametrize(("kind", "mark"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/x")])
def test_iceberg_and_hudi_tables_are_refused(make, source, kind, mark):
    make("lake/t/data/a.parquet", f"lake/t/{mark}")
    with pytest.raises(InputError, match=f"{kind} table"):
        values(source)
