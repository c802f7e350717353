"""What a term reads: a column, arithmetic on columns or a key of several, and a function of that."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ogam_core.data import calendar_parts
from ogam_core.data.arithmetic import OPERATORS, Expression, branches, evaluated, written
from ogam_core.data.columns import Labels, as_labels
from ogam_core.data.times import in_seconds
from ogam_core.data.zones import DAY, wall_clock
from ogam_core.numerics.arrays import Floats

NAME = re.compile(r"[^\W\d][\w.]*")


@dataclass(frozen=True)
class Transform:
    function: Callable[[Floats], Floats]
    domain: str = "a time"  # completes "x must be ..."
    period: tuple[float, float] | None = None  # of a part of the calendar that comes round again

    @property
    def is_calendar(self) -> bool:
        return self.domain == "a time"

    def apply(self, values: Floats, timezone: str | None = None) -> Floats:
        """The function of each value. The calendar's take counts since 1970, in any unit."""
        if not self.is_calendar:
            return self.function(values)
        seconds = in_seconds(values)
        if timezone:  # a time of day, such as 12:30:00, is already what the clock shows
            seconds = np.where((seconds >= 0) & (seconds < DAY), seconds, wall_clock(seconds, timezone))
        return self.function(seconds)


TRANSFORMS = {
    "log": Transform(np.log, "above 0"),
    "sqrt": Transform(np.sqrt, "0 or more"),
    "log1p": Transform(np.log1p, "above -1"),
    "hour": Transform(calendar_parts.hour, period=(0, 24)),
    "weekday": Transform(calendar_parts.weekday, period=(0, 7)),
    "day": Transform(calendar_parts.day, period=(1, 32)),
    "dayofyear": Transform(calendar_parts.day_of_year, period=(1, 367)),
    "month": Transform(calendar_parts.month, period=(1, 13)),
    "year": Transform(calendar_parts.year),
    "holiday": Transform(calendar_parts.day_number),  # `Variable.levels` then names the day
}


@dataclass(frozen=True)
class Variable:
    column: str  # its name; or, with `expression` or `parts`, how the formula writes those
    transform: str | None = None
    place: str | None = None  # whose holidays are meant
    expression: Expression | None = None  # arithmetic that stands in place of a column
    parts: tuple["Variable", ...] = ()  # of a key such as carrier:flight
    timezone: str | None = None  # of any calendar function

    @classmethod
    def computed(cls, expression: Expression, timezone: str | None = None) -> "Variable":
        """The variable for a column or for arithmetic. An outermost transform is kept apart."""
        transform = None
        if not any(map(_is_calendar_call, branches(expression))):
            timezone = None
        if isinstance(expression, tuple) and expression[0] in TRANSFORMS:
            transform, expression = expression
        if isinstance(expression, str):
            return cls(expression, transform, timezone=timezone)
        text = written(expression, _quoted)
        is_call = isinstance(expression, tuple) and expression[0] not in OPERATORS
        return cls(text if is_call else f"I({text})", transform, expression=expression, timezone=timezone)

    @classmethod
    def key(cls, parts: tuple["Variable", ...]) -> "Variable":
        """The variable whose levels are the combinations of those of its parts."""
        return cls(":".join(each.name for each in parts), parts=parts)

    @cached_property
    def name(self) -> str:
        return self._written(self.column) if self.transform else self.column

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The input's columns that it reads."""
        if self.parts:
            return tuple(dict.fromkeys(name for part in self.parts for name in part.columns))
        return tuple(dict.fromkeys(each for each in branches(self._tree) if isinstance(each, str)))

    @cached_property
    def calendar_uses(self) -> tuple[tuple[str, str], ...]:
        """Each calendar function that it applies to a plain column, with that column."""
        if self.parts:
            return tuple(use for part in self.parts for use in part.calendar_uses)
        calls: Iterator[Any] = filter(_is_calendar_call, branches(self._tree))
        return tuple(call for call in calls if isinstance(call[1], str))

    @property
    def is_plain(self) -> bool:
        """Whether it is one column as it stands."""
        return not (self.transform or self.parts) and self.expression is None

    @property
    def is_calendar(self) -> bool:
        return self.transform is not None and TRANSFORMS[self.transform].is_calendar

    @property
    def has_only_levels(self) -> bool:
        return bool(self.place or self.parts)

    @property
    def period(self) -> tuple[float, float] | None:
        return TRANSFORMS[self.transform].period if self.transform else None

    def __str__(self) -> str:
        if self.parts:
            return ":".join(map(str, self.parts))
        text = _quoted(self.column) if self.expression is None else self.column
        return self._written(text) if self.transform else text

    def untransformed(self, numbers: Callable[[str], Floats]) -> Floats:
        """The values that the transform takes, given the numbers in each column."""
        if self.expression is None:
            return numbers(self.column)
        with np.errstate(all="ignore"):
            return evaluated(
                self.expression, numbers, lambda name, values: TRANSFORMS[name].apply(values, self.timezone)
            )

    def apply(self, values: Floats) -> Floats:
        """The transformed values; those outside the function's domain are not finite."""
        if self.transform is None:
            return values
        with np.errstate(all="ignore"):
            return TRANSFORMS[self.transform].apply(values, self.timezone)

    def levels(self, transformed: Floats) -> Labels:
        """Transformed values as levels. 9:30 is in hour 9."""
        if self.place:
            return as_labels(calendar_parts.holiday_names(transformed, self.place), str)
        return as_labels(np.floor(transformed) if self.period else transformed)

    def export(self) -> dict[str, Any]:
        """How a scorer is to read it. What does not apply is left out."""
        more = {
            "place": self.place,
            "expression": self.expression,
            "parts": [*map(Variable.export, self.parts)],
        }
        return {"column": self.column, "transform": self.transform} | {k: v for k, v in more.items() if v}

    @property
    def _tree(self) -> Expression:
        inner = self.column if self.expression is None else self.expression
        return (self.transform, inner) if self.transform else inner

    def _written(self, column: str) -> str:
        inner = column if self.expression is None else written(self.expression, _quoted)
        return f"{self.transform}({inner}, {self.place!r})" if self.place else f"{self.transform}({inner})"


def _is_calendar_call(expression: Expression) -> bool:
    name = expression[0] if isinstance(expression, tuple) else None
    return name in TRANSFORMS and TRANSFORMS[name].is_calendar


def _quoted(column: str) -> str:
    return column if NAME.fullmatch(column) else f"`{column}`"
