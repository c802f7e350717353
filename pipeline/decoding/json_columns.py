"""JSON objects as columns: by the compiled scan where it is sure, and otherwise record by record."""

import struct
from array import array
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from ogam_core.data.columns import Column, Kind, Labels
from ogam_core.data.schema import NO_SCHEMA, Schema
from ogam_core.numerics.arrays import Floats

from .chunks import Decoded
from .json_records import TYPES, json_values
from .notation import Notation

_STANDARD = Notation.of_messages({})
# Records whose Python objects are alive at once. They fit in the cache, which halves the time.
_BATCH = 1000
# Fewer records are not worth loading the compiled scan for.
FEWEST_SCANNED = 1000
_MISSING = Labels.of([None])
_LABEL = msgspec.json.Decoder(TYPES["label"]).decode


def decode_json(
    records: Sequence[bytes],
    columns: Mapping[str, Kind],
    notation: Notation = _STANDARD,
    where: Callable[[int], str] | None = None,
    schema: Schema = NO_SCHEMA,
) -> Decoded:
    """The columns of `records`.

    `notation` says what is missing and how to read numbers in strings, and `schema` how to read times.
    `where` is as in `read_numbers`.
    """
    notations = {name: notation.for_column(name, schema) for name in columns}
    decoded = _decode(records, columns, notations, where)
    return Decoded({k: notations[k].masked(each) for k, each in decoded.columns.items()}, decoded.faults)


def _decode(
    records: Sequence[bytes],
    columns: Mapping[str, Kind],
    notations: Mapping[str, Notation],
    where: Callable[[int], str] | None,
) -> Decoded:
    """The columns by the compiled scan, with the records that it leaves decoded one by one."""
    if len(records) < FEWEST_SCANNED or any("." in name for name in columns):
        return _decode_each(list(records), columns, notations, where)
    from .json_scan import scan

    found = scan(records, columns)
    is_left, levels = np.zeros(len(records), bool), {}
    is_left[found.left] = True
    for name, (codes, texts) in found.labels.items():
        levels[name], unread = _levels(texts)
        is_left |= np.isin(codes, unread)
    left = np.flatnonzero(is_left).tolist()
    # Taking a few records out of a buffer is quicker than splitting all of it.
    listed = list(records) if 10 * len(left) > len(records) else records
    rest = _decode_each(
        [listed[at] for at in left], columns, notations, where and (lambda at: where(left[at]))
    )
    decoded: dict[str, Column] = {}
    for name, more in rest.columns.items():
        if isinstance(more, Labels):
            # A code picks one of the scan's levels, a record that was left, or (as −1) the missing value.
            codes, texts = found.labels[name]
            codes[left] = len(texts) + np.arange(len(left))
            decoded[name] = Labels.concatenate([levels[name], more, _MISSING])[codes]
        else:
            found.numbers[name][left] = more
            decoded[name] = found.numbers[name]
    return Decoded(decoded, {left[at]: reason for at, reason in rest.faults.items()})


def _levels(texts: Sequence[bytes]) -> tuple[Labels, list[int]]:
    """The levels that these pieces of JSON stand for, and those pieces that need the forgiving parser."""
    values: list[Any] = []
    unread = []
    for code, text in enumerate(texts):
        try:
            values.append(_LABEL(text))
        except (msgspec.DecodeError, ValueError):
            values.append(None)
            unread.append(code)
    return labels_of(values), unread


def _decode_each(
    records: Sequence[bytes],
    columns: Mapping[str, Kind],
    notations: Mapping[str, Notation],
    where: Callable[[int], str] | None,
) -> Decoded:
    """The columns, with each record parsed alone."""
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
            decoded[name] = labels_of(rest[name])
        elif not rest[name]:
            decoded[name] = np.frombuffer(numbers[name])
        else:
            decoded[name], more = _with_text(
                numbers[name].tolist() + rest[name], name, notations[name], where
            )
            faults = more | faults
    return Decoded(decoded, faults)


def _appended(numbers: "array[float]", values: list[Any]) -> bool:
    """Append the values to `numbers`. Returns False, and appends none, if some are text."""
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
    """The numbers and faults of a column in which some numbers came as strings."""
    # Arrow takes a moment to load, and most topics never need it.
    import pyarrow as pa

    from .text_columns import read_numbers

    if set(map(type, values)) <= {str, type(None)}:
        return read_numbers(pa.array(values, pa.string()), name, notation, where)
    texts = pa.array([each if type(each) is str else None for each in values], pa.string())
    parsed, faults = read_numbers(texts, name, notation, where)
    numbers = np.array([None if type(each) is str else each for each in values], np.float64)
    return np.where(np.isnan(numbers), parsed, numbers), faults


def labels_of(values: list[Any]) -> Labels:
    """JSON's values as labels, which know whether they came as strings."""
    distinct = dict.fromkeys(values)
    distinct.pop(None, None)
    are_strings = {type(each) is str for each in distinct}
    is_text = are_strings.pop() if len(are_strings) == 1 else None
    # True and 1 are one key of a dictionary, but two levels.
    if (0 in distinct or 1 in distinct) and len(set(map(type, values)) - {str, type(None)}) > 1:
        return replace(Labels.of(values), is_text=is_text)
    codes = {value: code for code, value in enumerate(distinct)} | {None: -1}
    found = np.fromiter(map(codes.__getitem__, values), np.int32, len(values))
    return Labels(found, [*map(str, distinct)], is_text)
