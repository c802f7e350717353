"""Avro's types mean what its specification says, and give the levels that Arrow's same values do."""

import json
import math
import struct
import uuid
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest

from ogam_core.data.columns import as_labels
from ogam_core.data.frames import to_column
from ogam_core.data.schema import Schema as ColumnSchema
from pipeline.decoding.framing import Schema
from pipeline.decoding.messages import MessageChunk, Origin
from tests.pipeline.sources.files.reading import rows_of
from tests.pipeline.sources.kafka.schemas import encoded, record

SECONDS = 946_728_000  # noon on 1 January 2000, in UTC
MOMENT = datetime(2000, 1, 1, 12, 0, 0, 250_000)
ID = uuid.UUID("12345678-9abc-4def-8123-456789abcdef")


def logical(base, name, **more):
    return {"type": base, "logicalType": name, **more} | ({"name": "F"} if base == "fixed" else {})


def message(kind, raw):
    """A chunk of one record, whose `v` is written as `raw` in the type beneath the logical one."""
    plain = (
        {k: v for k, v in kind.items() if k in ("type", "name", "size", "symbols")}
        if type(kind) is dict
        else kind
    )
    body = encoded(record(x="int", v=["null", plain]), {"x": 1, "v": raw})
    schema = Schema("AVRO", json.dumps(record(x="int", v=["null", kind])))
    return MessageChunk([b"\0\0\0\0\1" + body], Origin("t", [(0, [0])]), {1: schema})


def cents(base, **more):
    return logical(base, "decimal", precision=6, scale=2, **more)


# The type, the value as it is written, the number that it means (None: none), and the same value in Arrow.
CASES = {
    "date": (logical("int", "date"), 10_957, SECONDS - 43_200, pa.array([date(2000, 1, 1)])),
    "date before 1970": (logical("int", "date"), -1, -86_400, pa.array([date(1969, 12, 31)])),
    "time-millis": (
        logical("int", "time-millis"),
        45_000_250,
        45_000.25,
        pa.array([time(12, 30, 0, 250_000)]),
    ),
    "time-micros": (logical("long", "time-micros"), 45_000 * 10**6, 45_000, pa.array([time(12, 30)])),
    **{
        f"{zone}timestamp-{unit}": (
            logical("long", f"{zone}timestamp-{unit}"),
            SECONDS * ticks + ticks // 4,
            SECONDS + 0.25,
            pa.array([MOMENT if zone else MOMENT.replace(tzinfo=UTC)]),
        )
        for zone in ("", "local-")
        for unit, ticks in (("millis", 10**3), ("micros", 10**6), ("nanos", 10**9))
    },
    "just before 1970": (
        logical("long", "timestamp-millis"),
        -1,
        -0.001,
        pa.array([datetime(1969, 12, 31, 23, 59, 59, 999_000)]),
    ),
    "the year 9999": (
        logical("long", "timestamp-millis"),
        253_402_214_400_000,
        253_402_214_400,
        pa.array([datetime(9999, 12, 31)]),
    ),
    "decimal": (cents("bytes"), (-1250).to_bytes(2, signed=True), -12.5, pa.array([Decimal("-12.50")])),
    "fixed decimal": (cents("fixed", size=4), (7).to_bytes(4), 0.07, pa.array([Decimal("0.07")])),
    "long decimal": (
        logical("bytes", "decimal", precision=38),
        (10**35 + 1).to_bytes(16),
        1e35,
        pa.array([Decimal(10**35 + 1)]),
    ),
    "big-decimal": (logical("bytes", "big-decimal"), b"\4\x04\xe2\6", 1.25, pa.array([Decimal("1.250")])),
    "uuid": (logical("string", "uuid"), str(ID).upper(), None, pa.array([ID.bytes], pa.uuid())),
    "fixed uuid": (logical("fixed", "uuid", size=16), ID.bytes, None, pa.array([ID.bytes], pa.uuid())),
    "duration": (
        logical("fixed", "duration", size=12),
        struct.pack("<3I", 0, 2, 1500),
        172_801.5,
        pa.array([timedelta(2, 1.5)]),
    ),
    "bytes": ("bytes", "né".encode(), None, pa.array(["né".encode()])),
    "binary": ({"type": "fixed", "name": "F", "size": 2}, b"\xff\0", None, pa.array([b"\xff\0"])),
    "enum": ({"type": "enum", "name": "E", "symbols": ["A", "B"]}, "B", None, pa.array(["B"])),
    "float": ("float", 0.1, 0.10000000149011612, pa.array([0.1], pa.float32())),
    "whole double": ("double", 1e5, 1e5, pa.array([100_000])),
    "boolean": ("boolean", True, 1, pa.array([True])),
    "unknown logical type": (logical("long", "shoe-size"), 42, 42, pa.array([42])),
    "logical type on the wrong base": (logical("int", "timestamp-millis"), 42, 42, pa.array([42])),
    "invalid decimal": (logical("bytes", "decimal", precision=1, scale=2), b"ab", None, pa.array([b"ab"])),
}


@pytest.mark.parametrize("name", CASES)
def test_a_value_is_the_number_that_it_means_and_the_level_that_it_is_in_arrow(name):
    kind, raw, number, arrow = CASES[name]
    chunk = message(kind, raw)
    assert rows_of(chunk, {"v": "number"}) == ["v is not a number" if number is None else (number,)]
    assert (
        as_labels(chunk.decode({"v": "label"}).columns["v"]).names
        == as_labels(to_column(arrow, "label")).names
    )


@pytest.mark.parametrize(
    ("kind", "raw"),
    [
        (logical("long", "timestamp-millis"), 2**63 - 1),
        (logical("long", "local-timestamp-micros"), -(2**63)),
        (logical("int", "date"), 2**31 - 1),
        (logical("int", "time-millis"), -5),
        (logical("bytes", "big-decimal"), b"\x7f"),
        (logical("fixed", "duration", size=12), struct.pack("<3I", 1, 0, 0)),
    ],
)
def test_a_value_that_is_no_number_rejects_its_message_only_where_it_is_used(kind, raw):
    chunk = message(kind, raw)
    assert rows_of(chunk, {"x": "number"}) == [(1,)]
    assert rows_of(chunk, {"v": "number"}) == ["v is not a number"]
    assert json.loads(chunk.records([0])[0].text)["x"] == 1


@pytest.mark.parametrize(
    ("name", "ahead"), [("timestamp-millis", 0), ("local-timestamp-nanos", 3600), ("date", 3600)]
)
def test_only_a_time_without_a_zone_is_read_in_the_models_zone(name, ahead):
    kind, raw, number, _ = CASES[name]
    schema = ColumnSchema(timezone="Europe/Berlin")
    assert rows_of(message(kind, raw), {"v": "number"}, schema) == [(number - ahead,)]


def test_nan_is_missing_and_infinity_is_not():
    found = [rows_of(message("double", each), {"v": "number"}) for each in (None, math.nan, -math.inf)]
    assert found == [[(None,)], [(None,)], [(-math.inf,)]]


def test_a_type_decides_for_enums_and_times_whether_a_column_is_a_factor():
    truth = message({"type": "enum", "name": "E", "symbols": ["yes", "no"]}, "yes")
    assert truth.factors_by_type(["x", "v"]) == {"v": True}
    assert message(logical("int", "time-millis"), 5).factors_by_type(["v"]) == {"v": False}
