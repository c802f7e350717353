"""CRC-32C checksums of columns. Those of consecutive stretches of rows join into that of the whole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import google_crc32c
import numpy as np

from ogam_core.data.columns import Column, Labels

# Polynomials over two elements, with x⁰ in the highest bit.
_MODULUS, _ONE = 0x82F63B78, 1 << 31


@dataclass(frozen=True)
class Checksums:
    columns: Mapping[str, tuple[int, int]]  # name -> its checksum, and the bytes summed

    @classmethod
    def of(cls, parts: Mapping[str, Sequence[Column]]) -> "Checksums":
        """Of columns that are given in pieces."""
        return cls({name: _summed(pieces) for name, pieces in parts.items()})

    def __add__(self, later: "Checksums") -> "Checksums":
        joined = dict(self.columns)
        for name, (checksum, size) in later.columns.items():
            before, size_before = joined.get(name, (0, 0))
            joined[name] = _product(before, _shift(size)) ^ checksum, size_before + size
        return Checksums(joined)

    def value(self) -> int:
        return google_crc32c.value(np.array([self.columns[name][0] for name in sorted(self.columns)], "<u4"))


def _summed(pieces: Sequence[Column]) -> tuple[int, int]:
    checksum = size = 0
    for piece in pieces:
        if isinstance(piece, Labels):
            by_name = [google_crc32c.value(each.encode()) for each in piece.names]
            piece = np.array([*by_name, 0], "<u4")[piece.codes]
        checksum, size = google_crc32c.extend(checksum, piece), size + piece.nbytes
    return checksum, size


def _product(first: int, second: int) -> int:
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
