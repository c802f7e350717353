"""Parse JSON objects into Python values. Each is parsed alone, so a broken one cannot disturb the others."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from operator import attrgetter
from typing import Any

import msgspec

from ogam_core.data.columns import Kind

from . import limits

TYPES: dict[str, Any] = {"number": float | bool | str | None, "label": str | int | float | bool | None}
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class Unreadable(Exception):
    """A record that cannot be decoded. The message is the reason, and holds none of its values."""


def json_values(
    records: Sequence[bytes], columns: Mapping[str, Kind]
) -> tuple[dict[str, list[Any]], dict[int, str]]:
    """Each column's Python scalars, None where absent, and the faults by record."""
    decode, blank, getters = _typed_decoder(tuple(columns.items()))
    faults = _beyond_limits(records)
    if faults:
        records = [b"{}" if index in faults else each for index, each in enumerate(records)]
    structs: list[Any] = []
    unusual = []
    pending = iter(records)
    while len(structs) < len(records):
        try:
            structs.extend(map(decode, pending))  # keeps what came before an error
        except (msgspec.DecodeError, ValueError):
            unusual.append(len(structs))
            structs.append(blank)

    values = dict(zip(columns, _by_column(structs, getters), strict=True))
    for index in unusual:
        try:
            document = parse_object(records[index])
            for name, kind in columns.items():
                values[name][index] = _scalar(look_up(document, name), name, kind)
        except Unreadable as fault:
            faults[index] = str(fault)
    return values, faults


def _by_column(structs: list[Any], getters: list[tuple[Any, Any]]) -> list[list[Any]]:
    """Each column's values, from the records that `_typed_decoder` has decoded."""
    if structs and structs[0] is not None and not any(nested for _, nested in getters):
        # The fields are just the columns, and taking them all at once halves the time.
        fields: list[Any] = []
        any(map(fields.extend, map(msgspec.structs.astuple, structs)))
        return [fields[index :: len(getters)] for index in range(len(getters))]
    columns = []
    for flat, nested in getters:
        found = list(map(nested or flat, structs))
        if nested and None in found:
            found = [flat(s) if v is None else v for v, s in zip(found, structs, strict=True)]
        columns.append(found)
    return columns


def parse_object(record: bytes) -> dict[str, Any]:
    """Parse one record, allowing bare NaN, a byte-order mark and long integers. Raises Unreadable."""
    if reason := _limit_exceeded(record):
        raise Unreadable(reason)
    try:
        document = json.loads(record, parse_int=lambda text: int(text) if len(text) < 300 else float(text))
    except UnicodeDecodeError:
        raise Unreadable("not UTF-8 text") from None
    except (ValueError, RecursionError):
        raise Unreadable("not valid JSON") from None
    if not isinstance(document, dict):
        raise Unreadable("not a JSON object")
    return document


def field_names(document: Mapping[str, Any]) -> list[str]:
    """The names by which a formula can reach the object's values."""
    names = []
    for key, value in document.items():
        names += [f"{key}.{each}" for each in field_names(value)] if isinstance(value, dict) else [key]
    return names


def _beyond_limits(records: Sequence[bytes]) -> dict[int, str]:
    """The reason for each record that is too large or too deeply nested, by index."""
    shortest = 2 * limits.NESTING
    if max(map(len, records), default=0) <= shortest:
        return {}
    return {
        i: why for i, each in enumerate(records) if len(each) > shortest and (why := _limit_exceeded(each))
    }


def _limit_exceeded(record: bytes) -> str | None:
    if len(record) > limits.RECORD_BYTES:
        return f"larger than the limit of {limits.RECORD_BYTES // limits.MIB} MiB"
    if record.count(b"{") + record.count(b"[") > limits.NESTING:
        brackets = _STRING.sub(b"", record).translate(None, _NOT_BRACKETS)
        if any(depth > limits.NESTING for depth in accumulate(1 if b in b"[{" else -1 for b in brackets)):
            return f"nested deeper than the limit of {limits.NESTING} levels"
    return None


@lru_cache(maxsize=16)
def _typed_decoder(columns: tuple[tuple[str, Kind], ...]) -> tuple[Any, Any, list[tuple[Any, Any]]]:
    """A decoder that skips all other fields, a record with none, and each column's (flat, nested) getters.

    `a.b` is field b of object a, or else a field whose own name has the dot.
    """
    # msgspec cannot match names that JSON escapes; without a decoder they take the slow way.
    if any(re.search(r'["\\\x00-\x1f]', name) for name, _ in columns):
        return _refuse, None, [(lambda _: None, None)] * len(columns)
    tree: dict[str, Any] = dict(columns)
    getters = []
    for name, kind in columns:
        parts, nested = name.split("."), None
        if len(parts) > 1 and not any(name.startswith(f"{other}.") for other, _ in columns):
            node, steps = tree, []
            for depth, part in enumerate(parts, 1):
                child = node.setdefault(part, kind if depth == len(parts) else {})
                steps.append(f"f{list(node).index(part)}")
                node = child
            nested = attrgetter(".".join(steps))
        getters.append((attrgetter(f"f{list(tree).index(name)}"), nested))
    record = _struct(tree)
    return msgspec.json.Decoder(record).decode, record(), getters


def _refuse(record: bytes) -> None:
    raise ValueError


def _struct(tree: Mapping[str, Any]) -> Any:
    """A msgspec type for an object with this tree of fields."""
    fields = []
    for index, node in enumerate(tree.values()):
        kind = _struct(node) if isinstance(node, dict) else TYPES[node]
        fields.append((f"f{index}", kind, kind() if isinstance(node, dict) else None))
    names = {f"f{index}": key for index, key in enumerate(tree)}
    return msgspec.defstruct("Record", fields, rename=names, frozen=True, gc=False)


def look_up(document: Any, name: str) -> Any:
    """The value of `a.b`: field b of the object a, or else the field with that whole name, or else None."""
    node = document
    for part in name.split("."):
        node = node.get(part) if isinstance(node, dict) else None
    return document.get(name) if node is None and isinstance(document, dict) else node


def _scalar(value: Any, name: str, kind: Kind) -> Any:
    """A field's value as a column of that kind takes it. Raises Unreadable for a list or an object."""
    if isinstance(value, dict | list):
        raise Unreadable(f"{name} is a list or an object")
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise Unreadable("not UTF-8 text")
    if kind == "number":
        return float(value) if type(value) is int else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
