"""Checksums of columns, which join across stretches of rows, and hashes of cells of any type.

Stores hold these to know their files by, so what this module computes must never change. Nor may the
values that `from_arrow` gives, which are what it sums.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import google_crc32c
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ogam_core.data.columns import Column, Kind, Labels
from ogam_core.data.frames import arrow_values, from_arrow

# Polynomials over two elements, with x⁰ in the highest bit.
_MODULUS, _ONE = 0x82F63B78, 1 << 31
_TEXT_TYPE = re.compile(r"(?:large_|fixed_size_)?(?:string|binary)")
_NULL = int(np.array(np.nan).view(np.uint64))


@dataclass(frozen=True)
class Checksums:
    """A checksum for each of some columns. Adding two gives those of their rows together."""

    columns: Mapping[str, tuple[int, int]]  # name -> its CRC-32C, and the bytes summed

    @classmethod
    def of(cls, parts: Mapping[str, Sequence[Column]]) -> "Checksums":
        """The checksums of columns that are each given in pieces."""
        return cls({name: _summed(pieces) for name, pieces in parts.items()})

    def __add__(self, later: "Checksums") -> "Checksums":
        joined = dict(self.columns)
        for name, (checksum, size) in later.columns.items():
            before, size_before = joined.get(name, (0, 0))
            joined[name] = joined_checksum(before, checksum, size), size_before + size
        return Checksums(joined)

    def text(self) -> str:
        return "".join(f"{self.columns[name][0]:08x}" for name in sorted(self.columns))

    @classmethod
    def from_text(cls, names: Iterable[str], text: str) -> "Checksums":
        """The checksums that `text` gave. They can only start a sum, since their sizes are not kept."""
        return cls({name: (int(text[8 * at : 8 * at + 8], 16), 0) for at, name in enumerate(sorted(names))})


def holds_text(given: pa.DataType) -> bool:
    """Whether a type is one of strings or bytes, or a dictionary of those."""
    return bool(_TEXT_TYPE.match(str(given.value_type if pa.types.is_dictionary(given) else given)))


def arrow_column(array: pa.Array, kind: Kind) -> Column:
    """An array as a column of that kind. Text stays text, and a dictionary of text is never decoded."""
    return from_arrow(array, "label" if holds_text(array.type) else kind)


def joined_checksum(first: int, second: int, second_size: int) -> int:
    """The CRC-32C of two stretches of bytes together."""
    return _product(first, _shift(second_size)) ^ second


def column_hashes(table: pa.Table) -> NDArray[np.uint64]:
    """(columns, rows) hashes of a table's cells. A row's sum does not depend on the columns' order."""
    salts = np.array([google_crc32c.value(name.encode()) for name in table.column_names], np.uint64)
    return _mixed(_mixed(np.array([*map(cell_hashes, table.columns)])) + salts[:, None])


def cell_hashes(column: pa.ChunkedArray) -> NDArray[np.uint64]:
    """A hash of each value. Equal values have equal hashes, whatever their width or encoding."""
    array, types = column.combine_chunks(), pa.types
    if types.is_dictionary(array.type):  # decoding it would copy a long value for each row that has it
        used, rows = np.unique(arrow_values(array.indices.cast(pa.int32()), -1), return_inverse=True)
        return cell_hashes(pa.chunked_array([array.dictionary.take(pa.array(used, mask=used < 0))]))[rows]
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if types.is_struct(array.type) and array.type.num_fields:
        names = [each.name for each in array.type]
        return column_hashes(pa.table(array.flatten(), names)).sum(axis=0, dtype=np.uint64)
    if isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        return _list_hashes(array)
    if holds_text(array.type):
        values = array.cast(pa.large_binary()).to_pylist()
    elif types.is_nested(array.type) or types.is_interval(array.type):
        values = [str(array.slice(at, 1)).encode() for at in range(len(array))]
    else:
        return _number_hashes(array)
    return np.array([_NULL if each is None else google_crc32c.value(each) + 1 for each in values], np.uint64)


def _number_hashes(array: pa.Array) -> NDArray[np.uint64]:
    numbers = arrow_column(array, "number")
    assert not isinstance(numbers, Labels)
    hashes = np.where(np.isnan(numbers), np.nan, numbers + 0.0).view(np.uint64)
    if pa.types.is_integer(array.type) and (rounded := np.abs(numbers) >= 2**53).any():  # such as long ids
        last_bits = pc.bit_wise_and(array, pa.scalar(0xFFFF, array.type)).cast(pa.int32())
        hashes ^= _mixed(np.where(rounded, arrow_values(last_bits, 0), 0).astype(np.uint64))
    return hashes


def _list_hashes(array: pa.Array) -> NDArray[np.uint64]:
    if isinstance(array, pa.MapArray):
        array = array.cast(pa.list_(pa.struct([array.type.key_field, array.type.item_field])))
    lengths = arrow_values(pc.list_value_length(array).cast(pa.int32()), 0).astype(np.intp)
    starts = np.cumsum(lengths) - lengths
    places = (np.arange(lengths.sum()) - np.repeat(starts, lengths)).astype(np.uint64)
    items = _mixed(_mixed(cell_hashes(pa.chunked_array([array.flatten()]))) + places + np.uint64(1))
    totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(items)])
    return totals[starts + lengths] - totals[starts]


def digest(hashes: NDArray[np.uint64]) -> str:
    return hashlib.blake2b(hashes.astype("<u8").tobytes(), digest_size=8).hexdigest()


def _mixed(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Scramble each value with SplitMix64's last step, by which every bit affects every other."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        values = (values ^ values >> np.uint64(shift)) * np.uint64(factor)
    return values


def _summed(pieces: Sequence[Column]) -> tuple[int, int]:
    checksum = size = 0
    for piece in pieces:
        if isinstance(piece, Labels):
            by_name = [google_crc32c.value(each.encode()) for each in piece.names]
            piece = np.array([*by_name, 0], "<u4")[piece.codes]
        checksum, size = google_crc32c.extend(checksum, piece), size + piece.nbytes
    return checksum, size


def _product(first: int, second: int) -> int:
    """The product of two polynomials, modulo that of CRC-32C."""
    product = 0
    for power in range(32):
        if first & _ONE >> power:
            product ^= second
        second = second >> 1 ^ _MODULUS * (second & 1)
    return product


@lru_cache(maxsize=256)
def _shift(size: int) -> int:
    """x^(8·size), by which so many more bytes multiply a checksum."""
    if size < 2:
        return _ONE >> 8 * size
    half = _shift(size // 2)
    return _product(_product(half, half), _shift(size % 2))
