"""Numbers as people write them: decimal commas, thousands separators, dates, yes and no, NA."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from ogam_core.data.columns import Column, Labels
from ogam_core.data.missing_values import MissingValues
from ogam_core.data.numbers import PLAIN, TRUTH_LETTERS, Conversion, iso_time, means_missing, parse_number
from ogam_core.data.schema import Schema
from ogam_core.data.times import parse_date, written_date
from ogam_core.errors import InputError

# Missing in any column. "None" and "-" are ordinary levels of a factor, so they are not here.
NA = frozenset({"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"})

_CURRENCY = "[$€£¥₹]"
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+−])?(?:{_CURRENCY}\s?(?P<late_sign>[-−])?)?"
    rf"(?P<digits>[0-9.,](?:[0-9.,'’\s]*[0-9.,])?(?:[eE][-+]?[0-9]+)?)"
    rf"\s?(?:(?P<percent>%)|{_CURRENCY})?(?(open)\)|(?P<last_sign>-)?)"
)
# Longer text is no number or date, and is not worth matching.
LONGEST = 400
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
# One 1,5 among more values like 1.234 than this is a slip, and does not turn them all into thousands.
_STRAY = 20


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    """A pattern for the numbers that have this decimal mark and this mark between groups of digits."""
    # Groups of two before the last are the Indian way: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}([{group}'’\s])(?:(?:\d{{3}}\1)*|(?:\d\d\1)+(?<=,))\d{{3}}"
    return re.compile(rf"(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_GROUP_MARKS = {".": re.compile(r"[,'’\s]"), ",": re.compile(r"[.'’\s]")}


class Ambiguous(InputError):
    """A value that has two readings. The message says which option settles it."""


@dataclass(frozen=True)
class Notation:
    """How one column writes its numbers, as far as that is known."""

    decimal: str | None = None
    date_order: str | None = None
    na: frozenset[str] = NA
    # What the rest of the file suggests, for a column that has only values like 1,234.
    likely_decimal: str | None = None
    # Whether 1.234 is taken at face value. Files with semicolons come from places where it may be 1234.
    trusts_point: bool = True
    # "dates" or "amounts", if the column is known to hold those. Then a date among amounts, or a serial
    # number among dates, is what a spreadsheet made of a value, and is not taken at its word.
    content: str | None = None
    likely_order: str | None = None  # the date order of a store's earlier files
    # Without this, text follows the one rule of `parse_number`, as it does in Python.
    spreadsheet: bool = True
    conversion: Conversion = PLAIN  # the model's, for this column

    @classmethod
    def of_messages(cls, remembered: Mapping[str, Any]) -> "Notation":
        """The notation of messages and requests, given the reading options that a store keeps."""
        return cls(na=frozenset(remembered.get("na") or ()), spreadsheet=False)

    def for_column(self, name: str, schema: Schema) -> "Notation":
        """This notation, with the time zone and unit in which a model reads that column."""
        conversion = schema.conversion(name)
        return self if conversion == self.conversion else replace(self, conversion=conversion)

    def settled(self, values: Iterable[str]) -> "Notation":
        """This notation, with what is still open decided by the values that can be read only one way."""
        votes: Counter[str] = Counter()
        commas = points = 0
        for value in values:
            text = _trimmed(value)
            if len(text) > LONGEST or text.isdigit():
                continue
            if dressed := _DRESSED.fullmatch(text):
                fits = [mark for mark in ".," if _GRAMMARS[mark].fullmatch(dressed["digits"])]
                commas += fits == [","] and "," in text
                points += len(fits) == 2 and "." in text
            else:
                fits = [order for order in ("dmy", "mdy") if parse_date(text, order)]
            if len(fits) == 1:
                votes[fits[0]] += 1
        if commas * _STRAY < points:
            votes[","] -= commas
        return replace(
            self,
            decimal=self.decimal or _winner(votes, ".", ","),
            date_order=self.date_order or _winner(votes, "dmy", "mdy"),
        )

    def with_content(self, values: Collection[str]) -> "Notation":
        """This notation, with `content` set by what most of a column's distinct values are."""
        texts = [text for text in map(_trimmed, values) if text and text not in self.na]
        dates = sum(bool(parse_date(text, "dmy") or parse_date(text, "mdy")) for text in texts)
        amounts = sum(bool(_DRESSED.fullmatch(text)) and bool(text.strip("01.,")) for text in texts)
        content = "dates" if dates > len(texts) / 2 else "amounts" if amounts > len(texts) / 2 else None
        return replace(self, content=content)

    @property
    def reads_points(self) -> bool:
        """Whether everything that `float` accepts means what `float` takes it to."""
        decimal = self.decimal or self.likely_decimal if self.spreadsheet else "."
        return decimal == "." or (decimal is None and self.trusts_point)

    @cached_property
    def _missing(self) -> MissingValues:
        return MissingValues(self.na)

    @property
    def sentinels(self) -> list[float]:
        return self._missing.numbers

    def is_missing(self, level: str) -> bool:
        return self._missing.covers(level)

    def masked(self, column: Column) -> Column:
        """The column with the values that --na names made missing."""
        column = self._missing.masked(column)
        if isinstance(column, Labels) or self.conversion == PLAIN:
            return column
        times = [self.conversion.moment(moment) for each in self.na if (moment := iso_time(each))]
        return np.where(np.isin(column, times), np.nan, column) if times else column

    def standard(self, texts: Labels) -> Labels:
        """The same values as `parse_number` reads them, for telling what a column holds.

        Words, and text that it reads rightly already, stay as they are. An ambiguous value gets either of
        its readings here, and is refused when its row is decoded.
        """
        names = ["" if self.is_missing(each.strip()) else each.strip() for each in texts.names]
        if not self.spreadsheet or texts.is_text is False:
            return replace(texts, names=names)
        # F is false beside T, but not beside M.
        if all(each.lower() in TRUTH_LETTERS or means_missing(each) for each in names):
            words = {letter: str(bool(number)).lower() for letter, number in TRUTH_LETTERS.items()}
            return replace(texts, names=[words.get(each.lower(), each) for each in names])
        decided = replace(
            self.settled(names),
            content=None,
            likely_decimal=self.likely_decimal or ".",
            likely_order=self.likely_order or "dmy",
        )
        return replace(texts, names=[*map(decided._standard, names)])

    def _standard(self, text: str) -> str:
        if means_missing(text) or len(text) > LONGEST or text.isalpha() or iso_time(text):
            return text
        if moment := self.moment(text):
            return moment.isoformat()
        number = self.number(text)
        return text if number is None or number == parse_number(text) else repr(number)

    def number(self, value: str) -> float | None:
        """The value as a number: NaN if it is missing, None if it is unreadable. Raises Ambiguous."""
        text = _trimmed(value)
        if text in self.na or means_missing(text):
            return math.nan
        if len(text) > LONGEST:
            return None
        if not self.spreadsheet:
            if math.isnan(number := self.conversion.number(value)):
                Notation().number(value)  # for the better reason, if it has two readings
                return None
            return number
        dressed = _DRESSED.fullmatch(text)
        if dressed and self.content != "dates" and (size := self._size(dressed["digits"], text)) is not None:
            minus = any(dressed.group("open", "late_sign", "last_sign")) or dressed["sign"] in ("-", "−")
            return (-size if minus else size) / (100 if dressed["percent"] else 1)
        if self.content == "amounts":
            return float(text) if re.fullmatch("[-+]?inf(?:inity)?", text.lower()) else None
        if not dressed and not math.isnan(number := self.conversion.number(text)):
            return number
        moment = self.moment(text)
        return self.conversion.moment(moment) if moment else TRUTH_LETTERS.get(text.lower())

    def level(self, value: str) -> str:
        """The value as a factor's level, or "" if it is missing."""
        text = value.strip()
        if self.likely_decimal == "," and re.fullmatch(r"-?\d+,\d+", text):
            text = text if text in self.na else text.replace(",", ".")
        return "" if self.is_missing(text) else text

    def _size(self, digits: str, text: str) -> float | None:
        """The number that some digits and marks stand for, or None. Raises Ambiguous."""
        readings = {
            mark: float(_GROUP_MARKS[mark].sub("", digits).replace(",", "."))
            for mark in self.decimal or ".,"
            if _GRAMMARS[mark].fullmatch(digits)
        }
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        if mark := self.likely_decimal or ("." if self.trusts_point and "." in digits else None):
            return readings[mark]
        raise Ambiguous(
            f"{text!r} is {readings['.']:g} if the decimal mark is a point and {readings[',']:g} if it is a "
            "comma. Say which with --decimal . or --decimal ,"
        )

    def moment(self, text: str) -> datetime | None:
        """The date or time that the text names, or None. Raises Ambiguous."""
        orders = [self.date_order] if self.date_order else ["dmy", "mdy"]
        readings = {moment for order in orders if (moment := written_date(text, order))}
        if len(readings) > 1 and self.likely_order:
            return replace(self, date_order=self.likely_order).moment(text)
        if len(readings) > 1:
            raise Ambiguous(
                f"the date {text!r} may have the day or the month first. "
                "Say which with --date-order dmy or --date-order mdy"
            )
        return next(iter(readings), None)


def _trimmed(value: str) -> str:
    return value.strip() if value.isascii() else value.translate(_FULL_WIDTH).strip("\ufeff\u200b").strip()


def _winner(votes: Counter[str], one: str, other: str) -> str | None:
    return None if votes[one] == votes[other] else max(one, other, key=votes.__getitem__)
