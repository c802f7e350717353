"""The two kinds of column that a model reads, and the conversions between them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ogam_core.numerics.arrays import Floats

Kind: TypeAlias = Literal["number", "label"]

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_WHOLE_WITH_ZEROS = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0+")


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
        codes = [-1 if is_missing(each) else seen.setdefault(str(each), len(seen)) for each in values]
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


def level_name(text: str) -> str:
    """One spelling for a level, so that 1, 1.0 and "1" agree, and so do True and "TRUE"."""
    text = text.strip()
    if not text.isascii():  # accents and spaces that look alike, as different systems write them
        text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
    if whole := _WHOLE_WITH_ZEROS.fullmatch(text):
        return "0" if whole[1] == "-0" else whole[1]
    return text.lower() if text.lower() in ("true", "false") else text


def seconds(moment: date) -> float:
    """Seconds since 1970. A time without a zone is taken as written, that is, as UTC."""
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def parse_number(text: str) -> float:
    """A number, a truth value or an ISO 8601 time, written as text; NaN for anything else."""
    text = text.strip()
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        pass
    try:
        return seconds(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        return _TRUTH.get(text.lower(), math.nan)


def as_numbers(column: Column) -> Floats:
    if isinstance(column, Labels):
        return np.array([*map(parse_number, column.names), math.nan])[column.codes]
    return column


def as_labels(column: Column) -> Labels:
    """The column as levels, each under its one spelling. Empty text is missing."""
    if not isinstance(column, Labels):
        values, codes = np.unique(column, return_inverse=True)
        column = Labels(codes, [_spelled(value) for value in values.tolist()])
    seen: dict[str, int] = {}
    recode = [seen.setdefault(name, len(seen)) if name else -1 for name in map(level_name, column.names)]
    return Labels(np.array([*recode, -1], np.int32)[column.codes], tuple(seen))


def _spelled(value: float) -> str:
    if not math.isfinite(value):
        return ""
    return str(int(value)) if value.is_integer() else repr(value)
