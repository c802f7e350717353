"""The checksums by which stores know Parquet files are the ones that release 0.3.0 wrote."""

import uuid
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.pipeline.sources.files.reading import read

COLUMNS = {
    "int": pa.array([1, -2, None], pa.int8()),
    "long id": pa.array([2**63 + 1, 7, None], pa.uint64()),
    "float32": pa.array([0.1, float("nan"), None], pa.float32()),
    "float64": pa.array([0.5, 1e300, None]),
    "truth": pa.array([True, False, None]),
    "decimal": pa.array([Decimal("0.10"), Decimal("1234.57"), None], pa.decimal128(9, 2)),
    "date": pa.array([date(2024, 2, 29), date(1960, 1, 1), None]),
    "naive": pa.array([datetime(2024, 3, 1, 9, 30), datetime(1999, 1, 1), None], pa.timestamp("ms")),
    "zoned": pa.array(
        [datetime(2024, 3, 1, 9), datetime(1999, 1, 1), None], pa.timestamp("us", "Asia/Tokyo")
    ),
    "clock": pa.array([time(9, 30), time(0), None], pa.time32("ms")),
    "duration": pa.array([timedelta(1), timedelta(seconds=3), None], pa.duration("s")),
    "text": pa.array([" 1.10 ", "Zürich", None]),
    "large text": pa.array(["a", "", None], pa.large_string()),
    "category": pa.array(["b", "a", None]).dictionary_encode(),
    "bytes": pa.array([b"ab", b"\xff", None]),
    "bytes as a category": pa.array([b"ab", b"\xff", None]).dictionary_encode(),
    "key": pa.array([bytes(range(16)), b"sixteen letters.", None], pa.binary(16)),
    "uuid": pa.array([uuid.UUID(int=5).bytes, bytes(16), None], pa.uuid()),
    "nothing": pa.nulls(3),
}


def entry(path, kind):
    pq.write_table(pa.table(COLUMNS | {"list": [[1], [], None], "struct": [{"a": "x"}, None, None]}), path)
    found = read(path, dict.fromkeys(COLUMNS, kind))[1]["files"][0]
    each = [found["fingerprint"][at : at + 8] for at in range(0, 8 * len(COLUMNS), 8)]
    return found["head"], dict(zip(sorted(COLUMNS), each, strict=True))


# As numbers and as labels, from release 0.3.0.
WRITTEN = {
    "int": ("3d08a30a", "24aea940"),
    "long id": ("84da33ea", "2bf1fe6a"),
    "float32": ("0dfb8137", "91e9357f"),
    "float64": ("3d8c713b", "e2fd7b60"),
    "truth": ("4aa29f6c", "5064ea67"),
    "decimal": ("5e5dc6cd", "c805d6fd"),
    "date": ("e7164aca", "b6d4756a"),
    "naive": ("d550294f", "41b10d2d"),
    "zoned": ("8f94c851", "7debd291"),
    "clock": ("c41c6e6a", "5ea4a88f"),
    "duration": ("6716f441", "10e1369a"),
    "text": ("76783392", "76783392"),
    "large text": ("86fbd20b", "86fbd20b"),
    "category": ("2fab88f6", "2fab88f6"),
    "bytes": ("8e99ef3e", "8e99ef3e"),
    "bytes as a category": ("8e99ef3e", "8e99ef3e"),
    "key": ("253de940", "253de940"),
    "uuid": ("399eaefa", "399eaefa"),
    "nothing": ("2caa3e3f", "2b60b55d"),
}


@pytest.mark.parametrize(("index", "kind"), [(0, "number"), (1, "label")])
def test_every_type_has_the_checksum_that_stores_hold(tmp_path, index, kind):
    expected = {name: pair[index] for name, pair in WRITTEN.items()}
    assert entry(tmp_path / "a.parquet", kind) == ("88626920e00d059c", expected)
