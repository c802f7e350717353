"""A column, with the function that a formula applies to it."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ogam_core.data.times import in_seconds
from ogam_core.numerics.arrays import Floats

NAME = re.compile(r"[^\W\d]\w*(?:\.[^\W\d]\w*)*")
_DAY = 86_400


def _day_of_year(time: Floats) -> Floats:
    time = in_seconds(time)
    days = (np.nan_to_num(time) // _DAY).astype(np.int64).astype("datetime64[D]")
    return np.where(np.isnan(time), np.nan, (days - days.astype("datetime64[Y]")).astype(np.float64) + 1)


@dataclass(frozen=True)
class Transform:
    apply: Callable[[Floats], Floats]
    domain: str  # completes "x must be ..."
    period: tuple[float, float] | None = None  # calendar functions come round again


TRANSFORMS = {
    "log": Transform(np.log, "above 0"),
    "sqrt": Transform(np.sqrt, "0 or more"),
    "log1p": Transform(np.log1p, "above -1"),
    "hour": Transform(lambda time: in_seconds(time) % _DAY / 3600, "a time", (0, 24)),
    # Monday is 0, and 1 January 1970 was a Thursday.
    "weekday": Transform(lambda time: (in_seconds(time) // _DAY + 3) % 7, "a time", (0, 7)),
    "dayofyear": Transform(_day_of_year, "a time", (1, 367)),
}


@dataclass(frozen=True)
class Variable:
    column: str
    transform: str | None = None

    @property
    def name(self) -> str:
        return f"{self.transform}({self.column})" if self.transform else self.column

    @property
    def period(self) -> tuple[float, float] | None:
        return TRANSFORMS[self.transform].period if self.transform else None

    def __str__(self) -> str:
        column = self.column if NAME.fullmatch(self.column) else f"`{self.column}`"
        return f"{self.transform}({column})" if self.transform else column

    def apply(self, values: Floats) -> Floats:
        """The transformed values; those outside the function's domain are not finite."""
        if self.transform is None:
            return values
        with np.errstate(all="ignore"):
            return TRANSFORMS[self.transform].apply(values)
