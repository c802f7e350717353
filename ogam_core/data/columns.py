"""The two kinds of column that a model reads, and the conversions between them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.levels import as_text, level_name, number_name
from ogam_core.data.numbers import parse_number
from ogam_core.numerics.arrays import Floats

Kind: TypeAlias = Literal["number", "label"]


@dataclass(frozen=True)
class Labels:
    """A column of text. Names may repeat, come in any order, or go unused."""

    codes: NDArray[np.integer]  # (rows,) an index into `names`, or -1 where the value is missing
    names: Sequence[str]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | np.ndarray) -> "Labels":
        return Labels(self.codes[rows], self.names)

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
        return cls(np.concatenate(codes), names)


# Numbers are float64, with NaN where missing and timestamps as seconds since 1970 (UTC).
Column: TypeAlias = Floats | Labels


def is_missing(value: object) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA refuses to be a truth value
        return True


def as_numbers(column: Column) -> Floats:
    if isinstance(column, Labels):
        return np.array([*map(parse_number, column.names), math.nan])[column.codes]
    return column


def as_labels(column: Column) -> Labels:
    """The column as levels, each under its one spelling. Empty text is missing."""
    if not isinstance(column, Labels):
        values, codes = np.unique(column, return_inverse=True)
        column = Labels(codes, [number_name(value) for value in values.tolist()])
    seen: dict[str, int] = {}
    recode = [seen.setdefault(name, len(seen)) if name else -1 for name in map(level_name, column.names)]
    return Labels(np.array([*recode, -1], np.int32)[column.codes], tuple(seen))
