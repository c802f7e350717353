"""The two kinds of column that a model reads, and the conversions between them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.levels import as_text, level_name, number_name
from ogam_core.data.numbers import PLAIN, Conversion
from ogam_core.numerics.arrays import Floats

Kind: TypeAlias = Literal["number", "label"]


@dataclass(frozen=True)
class Labels:
    """A column of text. Names may repeat, come in any order, or go unused."""

    codes: NDArray[np.integer]  # (rows,) an index into `names`, or -1 where the value is missing
    names: Sequence[str]
    # True if the values came as strings, so that 1.10 is not 1.1. False if they came as numbers or the like.
    # None where that is open, as in a CSV file.
    is_text: bool | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | np.ndarray) -> "Labels":
        return Labels(self.codes[rows], self.names, self.is_text)

    @classmethod
    def of(cls, values: Iterable[object]) -> "Labels":
        """Encode Python values; None and NaN are missing."""
        seen: dict[str, int] = {}
        codes = [-1 if is_missing(each) else seen.setdefault(as_text(each), len(seen)) for each in values]
        return cls(np.array(codes, np.int32), tuple(seen))

    @classmethod
    def concatenate(cls, parts: Sequence["Labels"]) -> "Labels":
        names: list[str] = []
        codes = []
        for part in parts:
            codes.append(np.where(part.codes < 0, -1, part.codes + len(names)))
            names += part.names
        typed = {part.is_text for part in parts if part.names}
        return cls(np.concatenate(codes), names, typed.pop() if len(typed) == 1 else None)


# Numbers are float64, with NaN where missing and timestamps as seconds since 1970 (UTC).
Column: TypeAlias = Floats | Labels


def is_missing(value: object) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA refuses to be a truth value
        return True


def as_numbers(column: Column, conversion: Conversion = PLAIN) -> Floats:
    """The column as numbers, with NaN for text that is none."""
    if isinstance(column, Labels):
        return np.array([*map(conversion.number, column.names), math.nan])[column.codes]
    return column


def as_labels(column: Column, spelling: Callable[[str], str] = level_name) -> Labels:
    """The column as levels, each under the name that `spelling` gives it. Empty text is missing."""
    if not isinstance(column, Labels):
        values, codes = _distinct(column)
        column = Labels(codes, [number_name(value) for value in values.tolist()])
    seen: dict[str, int] = {}
    recode = [seen.setdefault(name, len(seen)) if name else -1 for name in map(spelling, column.names)]
    return Labels(np.array([*recode, -1], np.int32)[column.codes], tuple(seen))


def joined_levels(columns: Sequence[Labels]) -> Labels:
    """One level for each combination, such as `UA:1545`. A part that is missing is left empty."""
    if len(columns) == 1:
        return columns[0]
    # A colon within a part is marked, so that two combinations never get one name.
    parts = [[*(re.sub(r"([\\:])", r"\\\1", name) for name in each.names), ""] for each in columns]
    codes, names = columns[0].codes % len(parts[0]), parts[0]
    for column, more in zip(columns[1:], parts[1:], strict=True):
        pairs, codes = np.unique(
            codes.astype(np.int64) * len(more) + column.codes % len(more), return_inverse=True
        )
        names = [f"{names[pair // len(more)]}:{more[pair % len(more)]}" for pair in pairs.tolist()]
    return Labels(codes.astype(np.int32), names)


def _distinct(values: Floats) -> tuple[Floats, NDArray[np.integer]]:
    """The distinct values in order, and each row's place among them. Small whole numbers need no sorting."""
    if len(values) and values.min() >= 0 and values.max() < len(values):
        whole = values.astype(np.intp)
        if np.array_equal(whole, values):
            is_used = np.bincount(whole) > 0
            return np.flatnonzero(is_used).astype(np.float64), (np.cumsum(is_used) - 1)[whole]
    return np.unique(values, return_inverse=True)
