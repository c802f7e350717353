"""A compiled pass over ordinary JSON objects, which makes no Python object for a record or a value.

It only ever says "this record is valid, and these are its values". Anything else it leaves to the parsers in
`json_records`, which decide what is a fault. It exists because those take five times as long to make columns,
and Arrow's reader longer still.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.columns import Kind
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Indices, compiled

from . import limits
from .joined_records import JoinedRecords

Bytes = NDArray[np.uint8]

_QUOTE, _BACKSLASH, _COMMA, _COLON, _MINUS, _PLUS, _POINT, _ZERO, _NINE = b'"\\,:-+.09'
_OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST, _SPACE = b"{}[] "
_WHITE = sum(1 << byte for byte in b" \t\n\r")
_A, _D, _E, _F, _L, _N, _R, _S, _T, _U = b"adeflnrstu"
_ESCAPED = tuple(b'"\\/bfnrt')
_LOWER = 0x20  # the bit that makes a letter lower case
# One bit of an integer tells an open object from an open list.
_DEEPEST = 60
_LONGEST_DIGITS = 9 * 10**17  # another digit would overflow
_EXACT_DIGITS = 2**53
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])


@dataclass(frozen=True)
class ScannedColumns:
    numbers: dict[str, Floats]  # (records,)
    labels: dict[str, tuple[NDArray[np.int32], list[bytes]]]  # each record's code or −1, and each code's JSON
    left: Indices  # the records whose entries above mean nothing


def scan(records: Sequence[bytes], columns: Mapping[str, Kind]) -> ScannedColumns:
    """Read the top-level fields of these names from each record that the scan can be sure of."""
    names = sorted(columns, key=lambda name: columns[name] != "number")
    count = sum(kind == "number" for kind in columns.values())
    # A zero byte is valid nowhere in JSON, so it stops every loop at the end of its record.
    joined = JoinedRecords.of(records)
    data, lengths = joined.data.view(), joined.lengths.astype(np.intp)
    data.flags.writeable = False  # or the loops would be compiled for both kinds
    keys = [name.encode(errors="surrogatepass") for name in names]
    numbers = np.full((count, len(records)), np.nan)
    spans = np.zeros((len(names) - count, len(records), 2), np.intp)
    is_read = lengths <= limits.RECORD_BYTES
    bounds = np.cumsum([0, *map(len, keys)])
    _read(is_read, numbers, spans, data, lengths, np.frombuffer(b"".join(keys), np.uint8), bounds)
    spans[:, ~is_read] = 0
    labels = {}
    for name, found in zip(names[count:], spans, strict=True):
        codes, firsts = np.empty(len(records), np.int32), np.empty(len(records), np.intp)
        distinct = _number_spans(codes, firsts, data, found)
        labels[name] = codes, [data[start:end].tobytes() for start, end in found[firsts[:distinct]].tolist()]
    return ScannedColumns(dict(zip(names, numbers, strict=False)), labels, np.flatnonzero(~is_read))


@compiled(exact=True, inline=True)
def _byte(data: Bytes, at: int) -> np.int64:
    return np.int64(data[np.uint64(at)])


@compiled(exact=True, inline=True)
def _skip_space(data: Bytes, at: int) -> int:
    while _byte(data, at) <= _SPACE and _WHITE >> _byte(data, at) & 1:
        at += 1
    return at


@compiled(exact=True, inline=True)
def _skip_string(data: Bytes, at: int) -> int:
    """The place after the string whose opening quote is at `at`.

    It is −1 for an invalid string, and for one with an escaped surrogate.
    """
    at += 1
    while _byte(data, at) != _QUOTE:
        byte = _byte(data, at)
        if byte < _SPACE:
            return -1
        at += 1
        if byte == _BACKSLASH:
            if _byte(data, at) == _U:
                for _ in range(4):
                    at += 1
                    if not (_ZERO <= _byte(data, at) <= _NINE or _A <= _byte(data, at) | _LOWER <= _F):
                        return -1
                if _byte(data, at - 3) | _LOWER == _D and _byte(data, at - 2) >= _ZERO + 8:
                    return -1
            elif _byte(data, at) not in _ESCAPED:
                return -1
            at += 1
    return at + 1


@compiled(exact=True)
def _halves(value: float) -> tuple[float, float]:
    """Veltkamp's split into two parts whose products are exact."""
    scaled = value * (2**27 + 1)
    high = scaled - (scaled - value)
    return high, value - high


@compiled(exact=True)
def _rounded(digits: int, exponent: int) -> float:
    """digits × 10^exponent, correctly rounded, or NaN where that takes more than double-double arithmetic."""
    if abs(exponent) >= len(_EXACT_POWERS):
        return np.nan
    high, power = float(digits), _EXACT_POWERS[abs(exponent)]
    if digits <= _EXACT_DIGITS:
        return high * power if exponent > 0 else high / power
    if exponent > 0:
        return np.nan
    quotient = high / power
    product, (a, b), (c, d) = quotient * power, _halves(quotient), _halves(power)
    error = ((a * c - product) + a * d + b * c) + b * d
    rest = ((high - product) - error + float(digits - int(high))) / power
    below, above = quotient + rest * (1 - 1e-9), quotient + rest * (1 + 1e-9)
    return below if below == above else np.nan


@compiled(exact=True, inline=True)
def _number(data: Bytes, at: int) -> tuple[int, float]:
    """Read a number: the place after it (−1 if invalid), and its value (NaN if not certain)."""
    is_negative = _byte(data, at) == _MINUS
    at += is_negative
    first, point, digits, is_whole = at, -1, 0, True
    while True:
        byte = _byte(data, at)
        if _ZERO <= byte <= _NINE:
            is_whole &= digits < _LONGEST_DIGITS
            digits = 10 * digits + byte - _ZERO
        elif byte == _POINT and point < 0:
            point = at
        else:
            break
        at += 1
    leading = (at if point < 0 else point) - first
    if not leading or point == at - 1 or (leading > 1 and _byte(data, first) == _ZERO):
        return -1, np.nan
    exponent = 0 if point < 0 else point + 1 - at
    if _byte(data, at) | _LOWER == _E:
        sign = _byte(data, at + 1)
        first = at = at + 1 + (sign in (_MINUS, _PLUS))
        power = 0
        while _ZERO <= _byte(data, at) <= _NINE:
            power, at = min(10 * power + _byte(data, at) - _ZERO, 1 << 40), at + 1
        if at == first:
            return -1, np.nan
        exponent += -power if sign == _MINUS else power
    value = _rounded(digits, exponent) if is_whole else np.nan
    return at, -value if is_negative else value


@compiled(exact=True, inline=True)
def _word(data: Bytes, at: int) -> tuple[int, float]:
    """Read true, false or null: the place after it (−1 if invalid), and its value as a number."""
    first = _byte(data, at)
    if first == _T and _byte(data, at + 1) == _R and _byte(data, at + 2) == _U and _byte(data, at + 3) == _E:
        return at + 4, 1.0
    if first == _N and _byte(data, at + 1) == _U and _byte(data, at + 2) == _L and _byte(data, at + 3) == _L:
        return at + 4, np.nan
    if first == _F and _byte(data, at + 1) == _A and _byte(data, at + 2) == _L and _byte(data, at + 3) == _S:
        return (at + 5 if _byte(data, at + 4) == _E else -1), 0.0
    return -1, np.nan


@compiled(exact=True, inline=True)
def _field(data: Bytes, start: int, end: int, keys: Bytes, bounds: Indices) -> int:
    """The index of the key that is written from `start` to `end`, or −1."""
    for field in range(len(bounds) - 1):
        if bounds[field + 1] - bounds[field] == end - start:
            at, shift = start, bounds[field] - start
            while at < end and _byte(data, at) == _byte(keys, at + shift):
                at += 1
            if at == end:
                return field
    return -1


@compiled(exact=True)
def _read(
    is_read: NDArray[np.bool_],
    numbers: Floats,
    spans: Indices,
    data: Bytes,
    lengths: Indices,
    keys: Bytes,
    bounds: Indices,
) -> None:
    """Fill in each record's numbers and the spans of its labels, or clear its `is_read`."""
    end = -1
    for record in range(len(lengths)):
        at, end = _skip_space(data, end + 1), end + 1 + lengths[record]
        depth, objects, is_done = 0, 0, False
        is_object = _byte(data, at) == _OPEN
        while is_object and not is_done:  # each turn takes one value, or opens one, with its key if any
            field = -1
            if objects & 1:
                start = at + 1
                if _byte(data, at) != _QUOTE:
                    break
                at = start
                while _byte(data, at) >= _SPACE and _byte(data, at) not in (_QUOTE, _BACKSLASH):
                    at += 1
                if _byte(data, at) != _QUOTE:
                    break
                if depth == 1:
                    field = _field(data, start, at, keys, bounds)
                at = _skip_space(data, at + 1)
                if _byte(data, at) != _COLON:
                    break
                at = _skip_space(data, at + 1)

            start, byte, is_number = at, _byte(data, at), 0 <= field < len(numbers)
            if byte in (_OPEN, _OPEN_LIST):
                if field >= 0 or depth == _DEEPEST:
                    break
                depth, objects, at = depth + 1, 2 * objects + (byte == _OPEN), _skip_space(data, at + 1)
                if _byte(data, at) != (_CLOSE if objects & 1 else _CLOSE_LIST):
                    continue
            else:
                if byte == _QUOTE:
                    at, value, is_sure = _skip_string(data, at), np.nan, False
                elif byte > _NINE:
                    (at, value), is_sure = _word(data, at), True
                else:
                    at, value = _number(data, at)
                    is_sure = value == value
                if at < 0 or (is_number and not is_sure):
                    break
                if is_number:
                    numbers[field, record] = value
                elif field >= 0:
                    if spans[field - len(numbers), record, 1]:
                        break  # a key that comes twice: its first value may be the record's fault
                    spans[field - len(numbers), record, 0], spans[field - len(numbers), record, 1] = start, at
                at = _skip_space(data, at)

            while depth and _byte(data, at) == (_CLOSE if objects & 1 else _CLOSE_LIST):
                depth, objects, at = depth - 1, objects >> 1, _skip_space(data, at + 1)
            if not depth:
                is_done = True
            elif _byte(data, at) == _COMMA:
                at = _skip_space(data, at + 1)
            else:
                break
        is_read[record] &= is_done and at == end


@compiled(exact=True)
def _number_spans(codes: NDArray[np.int32], firsts: Indices, data: Bytes, spans: Indices) -> int:
    """Give equal spans one code, and empty ones −1. Notes each code's first span, and returns their count."""
    size, count = 2 * len(spans) + 1, 0
    slots = np.empty(size, np.int32)
    for slot in range(size):
        slots[slot] = -1
    for record in range(len(spans)):
        start, end, digest = spans[record, 0], spans[record, 1], 2166136261
        for at in range(start, end):  # FNV-1a
            digest = (digest ^ _byte(data, at)) * 16777619 & 0xFFFFFFFF
        slot, code = digest % size, -1
        while start < end and code < 0:
            if slots[slot] < 0:
                slots[slot], firsts[count], count = count, record, count + 1
            at, shift = start, spans[firsts[slots[slot]], 0] - start
            if spans[firsts[slots[slot]], 1] == end + shift:
                while at < end and _byte(data, at) == _byte(data, at + shift):
                    at += 1
            if at == end:
                code = slots[slot]
            else:
                slot = (slot + 1) % size
        codes[record] = code
    return count
