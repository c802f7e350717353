"""What a column's declared type and its first values show it to be."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from ogam_core.data.columns import Column, Labels, as_labels, as_numbers
from ogam_core.data.frames import FIRST_VALUES, native, to_column
from ogam_core.data.levels import value_of, written_name
from ogam_core.data.numbers import TRUTH_LETTERS, TRUTH_WORDS, iso_time, means_missing, parse_number
from ogam_core.data.schema import ColumnType, Holding
from ogam_core.data.times import SMALLEST_TIME, parse_period, unit_of, written_date
from ogam_core.numerics.arrays import Floats

# The start of each library's name for a type.
_DECLARED: dict[Holding, re.Pattern[str]] = {
    "level": re.compile("categor|enum|dictionary|interval"),
    "time": re.compile("date|timestamp|period|extension<pandas.period"),
    "truth": re.compile("bool"),
    "number": re.compile(r"u?int\d|float|halffloat|double|decimal|duration|time"),
}
# Digits with a currency, a percent sign or a comma.
_AMOUNT = re.compile(r"(?=.*[,%$€£¥₹])-?[$€£¥₹]? ?\d[\d.,]* ?[%$€£¥₹]?")
_CODE = re.compile(r"\+\d+|0\d+")


@dataclass(frozen=True, eq=False)
class Survey:
    """One column's first values. Each `as_...` method gives None while no value is present."""

    values: Any

    def as_found(self) -> ColumnType | None:
        """The type of a column that stands alone in a formula, and so may be anything."""
        if self.declared == "level" or self._is_mostly_words:
            return ColumnType("level", is_text=self._is_text)
        return self.as_number()

    def as_number(self) -> ColumnType | None:
        """The type of a column that a curve, a line or arithmetic reads."""
        if self.declared == "time" or self._has_mostly_times:
            return ColumnType("time", zone=max(self.zones, default=None))
        if self.declared == "truth" or self._has_only(*TRUTH_WORDS, *TRUTH_LETTERS):
            return ColumnType("truth")
        if not len(self.numbers):
            return None
        unit = unit_of(float(np.median(self.numbers)))
        return ColumnType("number", None if unit == "s" else unit)

    def as_time(self) -> ColumnType | None:
        """The type of a column that should hold times. Numbers of the right size count from 1970."""
        found = self.as_number()
        if found and found.holds == "number" and np.median(np.abs(self.numbers)) >= SMALLEST_TIME:
            return ColumnType("time", found.unit or "s")
        return found

    def as_level(self) -> ColumnType | None:
        """The type of a column that a factor reads."""
        if self.declared == "truth" or self._has_only("true", "false"):
            return ColumnType("truth")
        if not (self._texts or len(self.numbers)):
            return None
        # Its levels may be times, which another container holds as counts since 1970, or the reverse.
        timed = self.as_time()
        is_time = timed is not None and timed.holds == "time"
        return ColumnType(
            "level", is_text=self._is_text, time_form=(timed.unit or "dates") if timed and is_time else None
        )

    def suits_a_curve(self) -> bool:
        """Whether it holds numbers or times, and not words, truth values, versions or codes such as 007."""
        found = self.as_found()
        if found is None:
            return isinstance(to_column(self._head, None), np.ndarray)
        if self.declared != "level" and self._has_mostly_times:  # months and quarters too
            return True
        is_coded = self._has_versions or any(map(_CODE.fullmatch, self._texts))
        return found.holds == "time" or (found.holds == "number" and not is_coded)

    def doubts_as_level(self, name: str) -> list[str]:
        """A warning if its words are mostly dates or amounts, in a notation that only CSV files may have."""
        if self.declared or not self._is_mostly_words:
            return []
        dressed = [text for text in self._texts if _AMOUNT.fullmatch(text) or _is_date(text)]
        if 2 * len(dressed) <= len(self._texts):
            return []
        return [
            f"{name} holds text such as {dressed[0]!r}, so each value is taken as a level. If they are "
            f"dates or amounts, convert them to a type of date or number. If not, write C({name})."
        ]

    def may_hold_ids(self) -> bool:
        """Whether it is whole numbers that someone chose to keep as text, with no `?` to explain that."""
        if not (isinstance(column := self._column, Labels) and self._is_text):
            return False
        return all(name.isdecimal() for name in column.names) and 2 * len({*self._texts}) < len(self._texts)

    @cached_property
    def numbers(self) -> Floats:
        """The finite ones among its first values."""
        numbers = as_numbers(self._column)
        return numbers[np.isfinite(numbers)][:FIRST_VALUES]

    @cached_property
    def zones(self) -> set[str]:
        """Those that its times carry, with "" for a time that has none."""
        if self.declared == "time":
            zone = getattr(self._type, "tz", None) or getattr(self._type, "time_zone", None)
            return {_zone_name(str(zone or ""))}
        if isinstance(self.values, list) and all(type(each) in (int, float) for each in self.values):
            return set()  # without the cost of making text of them, for each single row
        return {_zone_name(each.tzname() or "") for each in self._moments}

    @cached_property
    def _type(self) -> Any:
        values = native(self.values)
        return values.dtype if hasattr(values, "dtype") else getattr(values, "type", "")

    @cached_property
    def declared(self) -> Holding | None:
        """What its type says that it holds. Text and Python objects may hold anything."""
        name = str(self._type).lower()
        return next((holds for holds, pattern in _DECLARED.items() if pattern.match(name)), None)

    @cached_property
    def _head(self) -> Any:
        """Its first rows; or all of them, if those are empty."""
        values = native(self.values)
        if isinstance(values, Iterator):  # looking would use it up
            return []
        is_array = getattr(values, "shape", None) or hasattr(values, "null_count")  # the second is Arrow's
        if not (is_array or isinstance(values, list | tuple | Labels)):
            return values
        head = getattr(values, "iloc", values)[: 10 * FIRST_VALUES]
        return head if len(head) == len(values) or _is_present(to_column(head, "number")).any() else values

    @cached_property
    def _column(self) -> Column:
        return to_column(self._head, "number")

    @cached_property
    def _texts(self) -> list[str]:
        """The first values that are present, as text. There are none if the type says all that is needed."""
        if self.declared in ("time", "truth", "number"):
            return []
        labels = self._column if isinstance(self._column, Labels) else to_column(self._head, "label")
        if not isinstance(labels, Labels):
            return []
        return [
            labels.names[code].strip() for code in labels.codes[_is_present(labels)][:FIRST_VALUES].tolist()
        ]

    @cached_property
    def _moments(self) -> list[datetime]:
        found = {text: iso_time(text) or parse_period(text) for text in set(self._texts)}
        return [moment for text in self._texts if (moment := found[text])]

    @property
    def _has_mostly_times(self) -> bool:
        return 2 * len(self._moments) > len(self._texts)

    @property
    def _is_mostly_words(self) -> bool:
        words = sum(math.isnan(parse_number(text)) for text in self._texts)
        return isinstance(self._column, Labels) and 2 * words > len(self._texts)

    def _has_only(self, *words: str) -> bool:
        return bool(self._texts) and {text.lower() for text in self._texts} <= set(words)

    @cached_property
    def _has_versions(self) -> bool:
        """Whether one number is written in two ways, such as 1.1 and 1.10, which no program would do."""
        names = {written_name(text, False) for text in self._texts if "." in text}
        return len({*map(value_of, names)}) < len(names)

    @property
    def _is_text(self) -> bool:
        if not isinstance(self._column, Labels):
            return False
        return self._has_versions if self._column.is_text is None else self._column.is_text


def pooled(samples: Sequence[Any]) -> Any:
    """One column's first values, from a sample of each of several files.

    One file of times is enough, since the others may hold them as milliseconds. Otherwise a declared type
    counts for more than text does.
    """
    found = [(each, entry) for each in map(Survey, samples) if (entry := each.as_found())]
    typed = [each for each, entry in found if entry.holds == "time"]
    typed += [each for each, _ in found if each.declared]
    columns = [to_column(each.values, "label") for each, _ in ([] if typed else found)]
    return typed[0].values if typed else Labels.concatenate([Labels.of([]), *map(_as_text, columns)])


def _as_text(column: Column) -> Labels:
    return column if isinstance(column, Labels) else as_labels(column)


def _is_date(text: str) -> bool:
    """Whether it reads as a date with the year in full, which a version such as 1.2.10 does not."""
    return bool(re.search(r"\d{4}", text) and (written_date(text, "dmy") or written_date(text, "mdy")))


def _is_present(column: Column) -> np.ndarray:
    if not isinstance(column, Labels):
        return ~np.isnan(column)
    return np.array([*(not means_missing(name) for name in column.names), False])[column.codes]


def _zone_name(name: str) -> str:
    return "UTC" if name.removeprefix("Etc/") in ("UTC", "utc", "GMT", "Z", "+00:00", "tzutc()") else name
