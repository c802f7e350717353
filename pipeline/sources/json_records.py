"""Decode JSON objects into columns. Each is parsed alone, so a broken one cannot disturb its neighbours."""

import json
import math
import re
import struct
from array import array
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from ogam_core.columns import Column, Floats, Kind, Labels
from pipeline.sources import limits
from pipeline.sources.base import Decoded
from pipeline.sources.notation import Notation

_TYPES: dict[str, Any] = {"number": float | bool | str | None, "label": str | int | float | bool | None}
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STANDARD = Notation()
# Records whose Python objects are alive at once. They fit in the cache, which halves the time.
_BATCH = 1000
# Fewer records are not worth loading the compiled scan for.
FEWEST_SCANNED = 1000
_LABEL = msgspec.json.Decoder(_TYPES["label"]).decode


class Unreadable(Exception):
    """A record that cannot be decoded. The message is the reason, and holds none of its values."""


def decode_json(
    records: Sequence[bytes],
    columns: Mapping[str, Kind],
    notation: Notation = _STANDARD,
    where: Callable[[int], str] | None = None,
) -> Decoded:
    """The columns of `records`. `notation` and `where` are for numbers in strings: see `read_numbers`."""
    if len(records) < FEWEST_SCANNED or any("." in name for name in columns):
        return _decode_each(list(records), columns, notation, where)
    from pipeline.sources.json_scan import scan

    found = scan(records, columns)
    is_left, levels = np.zeros(len(records), bool), {}
    is_left[found.left] = True
    for name, (codes, texts) in found.labels.items():
        values: list[Any] = []
        for code, text in enumerate(texts):
            try:
                values.append(_LABEL(text))
            except (msgspec.DecodeError, ValueError):
                values.append(None)
                is_left |= codes == code
        levels[name] = _labels(values)
    left = np.flatnonzero(is_left).tolist()
    # Taking a few records out of a buffer is quicker than splitting all of it.
    listed = list(records) if 10 * len(left) > len(records) else records
    rest = _decode_each(
        [listed[at] for at in left], columns, notation, where and (lambda at: where(left[at]))
    )
    decoded: dict[str, Column] = {}
    for name, more in rest.columns.items():
        if isinstance(more, Labels):
            known = levels[name]
            codes = np.append(known.codes, np.int32(-1))[found.labels[name][0]]
            codes[left] = np.where(more.codes < 0, -1, more.codes + len(known.names))
            decoded[name] = Labels(codes, [*known.names, *more.names])
        else:
            found.numbers[name][left] = more
            decoded[name] = found.numbers[name]
    return Decoded(decoded, {left[at]: reason for at, reason in rest.faults.items()})


def _decode_each(
    records: Sequence[bytes],
    columns: Mapping[str, Kind],
    notation: Notation,
    where: Callable[[int], str] | None,
) -> Decoded:
    faults: dict[int, str] = {}
    numbers = {name: array("d") for name, kind in columns.items() if kind == "number"}
    rest: dict[str, list[Any]] = {name: [] for name in columns}  # from the first batch with text onwards
    for start in range(0, len(records), _BATCH):
        values, more = json_values(records[start : start + _BATCH], columns)
        faults |= {start + index: reason for index, reason in more.items()}
        for name, found in values.items():
            if name not in numbers or rest[name] or not _appended(numbers[name], found):
                rest[name] += found

    decoded: dict[str, Column] = {}
    for name in columns:
        if name not in numbers:
            decoded[name] = _labels(rest[name])
        elif not rest[name]:
            decoded[name] = np.frombuffer(numbers[name])
        else:
            decoded[name], more = _with_text(numbers[name].tolist() + rest[name], name, notation, where)
            faults = more | faults
    return Decoded(decoded, faults)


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
                values[name][index] = _scalar(_look_up(document, name), name, kind)
        except Unreadable as fault:
            faults[index] = str(fault)
    return values, faults


def _by_column(structs: list[Any], getters: list[tuple[Any, Any]]) -> list[list[Any]]:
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
    """The slow, forgiving parser: it takes bare NaN, a byte-order mark and integers of any length."""
    if reason := _excess(record):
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
    shortest = 2 * limits.NESTING
    if max(map(len, records), default=0) <= shortest:
        return {}
    return {i: why for i, each in enumerate(records) if len(each) > shortest and (why := _excess(each))}


def _excess(record: bytes) -> str | None:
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
    fields = []
    for index, node in enumerate(tree.values()):
        kind = _struct(node) if isinstance(node, dict) else _TYPES[node]
        fields.append((f"f{index}", kind, kind() if isinstance(node, dict) else None))
    names = {f"f{index}": key for index, key in enumerate(tree)}
    return msgspec.defstruct("Record", fields, rename=names, frozen=True, gc=False)


def _look_up(document: Mapping[str, Any], name: str) -> Any:
    node: Any = document
    for part in name.split("."):
        node = node.get(part) if isinstance(node, dict) else None
    return document.get(name) if node is None else node


def _scalar(value: Any, name: str, kind: Kind) -> Any:
    if isinstance(value, dict | list):
        raise Unreadable(f"{name} is a list or an object")
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise Unreadable("not UTF-8 text")
    if kind == "number":
        return float(value) if type(value) is int else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _appended(numbers: "array[float]", values: list[Any]) -> bool:
    """Add the values, unless some are text."""
    try:
        numbers.frombytes(struct.pack(f"{len(values)}d", *values))  # twice as quick as fromlist
    except struct.error:
        if str in set(map(type, values)):
            return False
        numbers.frombytes(np.array(values, np.float64).tobytes())
    return True


def _with_text(
    values: list[Any], name: str, notation: Notation, where: Callable[[int], str] | None
) -> tuple[Floats, dict[int, str]]:
    # Arrow takes a moment to load, and most topics never need it.
    import pyarrow as pa

    from pipeline.sources.text_columns import read_numbers

    if set(map(type, values)) <= {str, type(None)}:
        return read_numbers(pa.array(values, pa.string()), name, notation, where)
    texts = pa.array([each if type(each) is str else None for each in values], pa.string())
    parsed, faults = read_numbers(texts, name, notation, where)
    numbers = np.array([None if type(each) is str else each for each in values], np.float64)
    return np.where(np.isnan(numbers), parsed, numbers), faults


def _labels(values: list[Any]) -> Labels:
    distinct = dict.fromkeys(values)
    # True and 1 are one key of a dictionary, but two levels.
    if (0 in distinct or 1 in distinct) and len(set(map(type, values)) - {str, type(None)}) > 1:
        return Labels.of(values)
    distinct.pop(None, None)
    codes = {value: code for code, value in enumerate(distinct)} | {None: -1}
    return Labels(np.fromiter(map(codes.__getitem__, values), np.int32, len(values)), [*map(str, distinct)])
