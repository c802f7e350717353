"""Files and tables in S3, on a local mock."""

import os
import re
from urllib.parse import parse_qs, urlsplit

import boto3
import obstore
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from obstore.store import S3Store

from benchmarks.processes import Cluster
from benchmarks.streams import distance, simulate
from ogam_core.errors import InputError
from pipeline.sources.base import chunks_of
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.source import FileSource
from tests.pipeline.run.test_run_files import run
from tests.pipeline.s3_faults import SLOW_DOWN, fail
from tests.pipeline.sources.files.reading import read, save

X = {"x": "number"}


@pytest.fixture
def put(bucket, tmp_path):
    """Saves a frame under a name in the bucket, and gives its URL."""
    objects = S3Store("models")

    def put(name, frame):
        obstore.put(objects, f"{bucket.removeprefix('s3://models/')}/{name}", save(frame, tmp_path / name))
        return f"{bucket}/{name}"

    return put


@pytest.fixture
def small_files_too(monkeypatch):
    monkeypatch.setattr("pipeline.sources.files.opening.FEWEST_REFERRED", 1)
    monkeypatch.setattr("pipeline.sources.files.planning.FEWEST_SHARED", 1)
    monkeypatch.setattr("pipeline.sources.files.storage.objects.WHOLE_BYTES", 1000)
    monkeypatch.setattr("pipeline.sources.files.formats.text_stream.PIECE_BYTES", 4096)


def numbers(start, stop):
    return pd.DataFrame({"x": range(start, stop), "other": range(start, stop)})


def rows(start, stop):
    return [(x,) for x in range(start, stop)]


@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "a.jsonl", "a.feather"])
def test_an_object_is_read_once_and_then_only_its_new_rows(put, small_files_too, name):
    found, position = read(url := put(name, numbers(0, 15_000)), X, block=8000)
    assert found == rows(0, 15_000)
    assert read(url, X, position)[0] == []
    assert read(put(name, numbers(0, 15_100)), X, position)[0] == rows(15_000, 15_100)


@pytest.mark.parametrize("pattern", ["", "/day=*/*.csv", "/**/*.csv"])
def test_a_listing_of_many_pages_is_read_to_its_end(put, bucket, front, pattern):
    for index in range(12):
        put(f"day={index // 4}/{index:02}.csv", numbers(10 * index, 10 * index + 10))
    put("_temporary/0.csv", numbers(500, 510))
    later_pages = []

    def short_pages(request):
        query = parse_qs(urlsplit(request.path).query)
        if "list-type" in query:
            request.path = re.sub(r"&max-keys=\d+", "", request.path) + "&max-keys=2"
            later_pages.extend(query.get("continuation-token", ()))

    front.fault = short_pages
    assert read(bucket + pattern, X | {"day": "number"})[0] == [(x, x // 40) for x in range(120)]
    assert len(later_pages) >= 4


@pytest.mark.parametrize("pattern", ["", "/**/*.csv", "/*"])
@pytest.mark.parametrize("key", ["/b.csv", "inner//b.csv", "inner/../b.csv", "a\tb.csv"])
def test_a_key_that_cannot_be_read_is_left_out_and_named(put, bucket, caplog, pattern, key):
    put("+first.csv", numbers(0, 30))
    put("inner/second.csv", numbers(30, 60))
    _, position = read(put("last.csv", numbers(60, 90)), X)
    boto3.client("s3").put_object(
        Bucket="models", Key=f"{bucket.removeprefix('s3://models/')}/{key}", Body=b"x\n-1\n"
    )
    assert read(bucket + pattern, X)[0] == rows(0, 90)
    assert [repr(f"{bucket}/{key}") in each for each in caplog.messages] == [True]
    assert read(bucket + pattern, X, position)[0] == rows(0, 60)
    with pytest.raises(InputError, match="Copy it to another key"):
        read(f"{bucket}/inner//b.csv", X)


def test_a_local_copy_of_an_object_adds_nothing(put, tmp_path):
    _, position = read(put("a.parquet", numbers(0, 2000)), X)
    assert read(tmp_path / "a.parquet", X, position)[0] == []


def test_a_delta_table_gives_only_its_appended_rows(bucket):
    write_deltalake(bucket, pa.table(numbers(50, 90)))
    write_deltalake(bucket, pa.table(numbers(0, 30)), mode="overwrite")
    found, position = read(bucket, X)
    write_deltalake(bucket, pa.table(numbers(30, 40)), mode="append")
    assert found + read(bucket, X, position)[0] == rows(0, 40)


@pytest.mark.parametrize("name", ["a.parquet", "a.csv"])
def test_an_object_replaced_under_the_run_is_refused(put, small_files_too, name):
    source = FileSource([put(name, numbers(0, 15_000))], X, {}, FileOptions(), shares_disk=False)
    splits = source.read(100_000).splits
    source.close()
    put(name, numbers(1, 15_001))
    with pytest.raises(InputError, match="changed or removed while it was being read"):
        list(chunks_of(splits, []))


def test_throttling_is_waited_out_and_a_refusal_names_the_permissions(put, front):
    url = put("a.csv", numbers(0, 10))
    left = fail(front, SLOW_DOWN, lambda request: True)
    assert read(url, X)[0] == rows(0, 10)
    assert not left
    front.fault = lambda request: (403, "AccessDenied")
    with pytest.raises(InputError, match="s3:GetObject and s3:ListBucket"):
        read(url, X)


def test_a_missing_object_is_named(bucket):
    with pytest.raises(InputError, match=r"nothing\.csv"):
        read(f"{bucket}/nothing.csv", X)


def test_workers_read_with_their_own_credentials(put, bucket, front, small_files_too, tmp_path):
    frame = pd.DataFrame(simulate(30_000))
    for index in range(3):
        put(f"rows/{index}.parquet", frame[10_000 * index :][:10_000])
    keys = set()
    front.fault = lambda request: keys.add(
        re.search("Credential=([^/]+)", request.headers["Authorization"])[1]
    )
    with Cluster(tmp_path, 1, {"AWS_ACCESS_KEY_ID": "workers-key"}) as cluster:
        assert run([f"{bucket}/rows"], tmp_path / "remote", scheduler=cluster.ready().address).rows == 30_000
    assert keys == {os.environ["AWS_ACCESS_KEY_ID"], "workers-key"}
    run([tmp_path / "rows"], tmp_path / "local")
    assert distance(tmp_path / "remote", tmp_path / "local") < 1e-8
