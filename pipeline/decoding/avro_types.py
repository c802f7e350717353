"""Avro's logical types, as the text and numbers that the same values have in any other format.

fastavro's own conversions raise on a time that Python cannot hold, even in a field that nobody wants, and
leave some types as bare integers. So such types are renamed in the schema, and converted only when used.
"""

import io
import struct
import uuid
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from ogam_core.data.levels import as_text

# The logical type under which fastavro hands a value over untouched, and the types that may bear it.
TAG = "ogam"
TAGGED = ("int", "long", "bytes", "fixed", "enum")

_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400
_DIGITS = {"millis": 3, "micros": 6, "nanos": 9}


class Meaning(NamedTuple):
    """A value as JSON can hold it."""

    text: str
    number: float | None = None  # where a number is wanted, if the text does not read as the right one
    is_time: bool = False


class Tagged:
    """A value as it was written, with its schema."""

    __slots__ = ("raw", "schema")

    def __init__(self, raw: Any, schema: Any, reader_schema: object = None) -> None:
        self.raw, self.schema = raw, schema

    def meaning(self) -> Meaning:
        convert = _CONVERSIONS.get((self.schema["type"], self.schema[TAG]), _plain)
        try:
            return convert(self.raw, self.schema)
        except (ArithmeticError, ValueError, EOFError, IndexError):
            # Words, so that it cannot pass for a number in some other unit.
            return Meaning(f"{self.schema[TAG]} out of range: {as_text(self.raw)}")


def tagged(schema: Any) -> Any:
    """The schema with a tag on every type that needs converting, and no other logical type."""
    if isinstance(schema, list):
        return [*map(tagged, schema)]
    if not isinstance(schema, dict):
        return tagged({"type": schema}) if schema == "bytes" else schema
    # A writer's defaults are never read, and many schemas have ones that a strict parser would refuse.
    node = {key: value for key, value in schema.items() if key not in ("logicalType", "default")}
    kind, logical = node["type"], schema.get("logicalType")
    if not isinstance(kind, str):
        return tagged(kind)
    for key in {"array": ["items"], "map": ["values"]}.get(kind, []):
        node[key] = tagged(node[key])
    if kind in ("record", "error"):
        node["fields"] = [{"name": each["name"], "type": tagged(each["type"])} for each in node["fields"]]
    # The specification has an unknown or invalid logical type read as the type beneath it.
    logical = logical if isinstance(logical, str) and _is_valid(node, logical) else None
    if logical or kind in ("bytes", "fixed", "enum"):
        node |= {"logicalType": TAG, TAG: logical}
    return node


def _is_valid(node: dict[str, Any], logical: str) -> bool:
    if (node["type"], logical) not in _CONVERSIONS:
        return False
    if logical == "decimal":
        precision, scale = node.get("precision"), node.get("scale", 0)
        return type(precision) is int and type(scale) is int and 0 <= scale <= precision and precision > 0
    return node.get("size") == {"uuid": 16, "duration": 12}.get(logical)


def _plain(raw: Any, schema: dict[str, Any]) -> Meaning:
    return Meaning(as_text(raw))


def _decimal(raw: bytes, schema: dict[str, Any]) -> Meaning:
    return Meaning(format(Decimal(f"{int.from_bytes(raw, signed=True)}e{-schema.get('scale', 0)}"), "f"))


def _big_decimal(raw: bytes, schema: dict[str, Any]) -> Meaning:
    """A decimal whose bytes hold its own scale."""
    from fastavro import schemaless_reader

    stream = io.BytesIO(raw)
    digits: Any = schemaless_reader(stream, "bytes", None)
    scale: Any = schemaless_reader(stream, "int", None)
    if abs(scale) > 400:  # beyond any float, and it could be a billion digits long
        raise OverflowError
    return _decimal(digits, {"scale": scale})


def _date(days: int, schema: dict[str, Any]) -> Meaning:
    return Meaning((_EPOCH + timedelta(days)).date().isoformat(), is_time=True)


def _timestamp(digits: int, zone: str, ticks: int, schema: dict[str, Any]) -> Meaning:
    seconds, fraction = divmod(ticks, 10**digits)
    moment = (_EPOCH + timedelta(seconds=seconds)).isoformat()
    return Meaning(f"{moment}.{fraction:0{digits}}{zone}" if fraction else moment + zone, is_time=True)


def _time_of_day(digits: int, ticks: int, schema: dict[str, Any]) -> Meaning:
    if not 0 <= ticks < _DAY * 10**digits:
        raise OverflowError
    clock = (_EPOCH + timedelta(microseconds=ticks * 10 ** (6 - digits))).time()
    return Meaning(str(clock), ticks / 10**digits)


def _duration(raw: bytes, schema: dict[str, Any]) -> Meaning:
    months, days, milliseconds = struct.unpack("<3I", raw)
    length = timedelta(days, milliseconds=milliseconds)
    # A month has no fixed number of seconds.
    return Meaning(f"{months} months, {length}") if months else Meaning(str(length), length.total_seconds())


# A UUID on a string is text already.
_CONVERSIONS: dict[tuple[str, str], Callable[[Any, dict[str, Any]], Meaning]] = {
    ("bytes", "decimal"): _decimal,
    ("fixed", "decimal"): _decimal,
    ("bytes", "big-decimal"): _big_decimal,
    ("fixed", "uuid"): lambda raw, schema: Meaning(str(uuid.UUID(bytes=raw))),
    ("fixed", "duration"): _duration,
    ("int", "date"): _date,
    ("int", "time-millis"): partial(_time_of_day, 3),
    ("long", "time-micros"): partial(_time_of_day, 6),
    **{
        ("long", f"{prefix}timestamp-{unit}"): partial(_timestamp, digits, zone)
        for prefix, zone in (("", "Z"), ("local-", ""))
        for unit, digits in _DIGITS.items()
    },
}
