"""Where CSV records and fields end, whether quotes are doubled, escaped with a backslash, or stray."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.numbers import means_missing

from . import limits
from .lines import Lines

_QUOTE, _BACKSLASH = b'"\\'
# The text within a field's quotes, by each way of writing a quote there.
DOUBLED = rb'(?:[^"]++|"")*+'
ESCAPED = rb'(?:[^"\\]++|\\[\s\S])*+'
_ESCAPE = re.compile(r'\\(["\\])')
_NUMERIC = re.compile(rb'[ "]*[-+]?[.,]?[0-9][-+0-9.,:/eETZ ]*[ "]*')
# So many lines of the table's width, all inside one pair of quotes, are no accident.
_FEWEST_ALIKE = 3

csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))


@dataclass(frozen=True)
class CsvDialect:
    """How a CSV file writes its fields."""

    delimiter: str
    width: int = 0  # fields in a record
    padded: bool = False  # spaces come before opening quotes, or line up the columns
    quoting: str | None = None  # "standard", "none", or None to judge each record

    def fields(self, record: str, used: Collection[int] = ()) -> list[str]:
        """Split a record into its fields.

        A quote that is never closed is taken for text, unless it is in one of the `used` fields.
        """
        if self.quoting == "none" or ('"' not in record and not self.padded):
            found = record.split(self.delimiter)
            found = list(filter(None, found)) if self.padded and self.delimiter == " " else found
        else:
            try:
                text = [self.standard(record)]
                found = next(csv.reader(text, delimiter=self.delimiter, skipinitialspace=self.padded))
            except csv.Error:
                return []
        if len(found) == self.width or self.quoting:
            return found
        if "\\" + self.delimiter in record and '"' not in record:  # as MySQL and Hive write
            parts = re.split(rf"(?<!\\){re.escape(self.delimiter)}", record)
            if len(parts) == self.width:
                return [each.replace("\\" + self.delimiter, self.delimiter) for each in parts]
        if record.count('"') == 1 and len(parts := record.split(self.delimiter)) == self.width:
            return found if any('"' in parts[index] for index in used) else parts
        return found

    def standard(self, record: str) -> str:
        """The record with its quotes doubled, if only backslashes as escapes make sense of it."""
        if self.quoting or '\\"' not in record:
            return record
        raw = record.encode(errors="surrogateescape")
        if self._with_doubled_quotes.fullmatch(raw) or not self._with_escaped_quotes.fullmatch(raw):
            return record
        return _ESCAPE.sub(lambda match: '""' if match[1] == '"' else "\\", record)

    def records(self, pieces: Iterable[bytes], warn: Callable[[str], None]) -> Iterator[Lines]:
        """Cut text into records: lines, joined where a quoted field holds a newline.

        Lines are joined only into a well-formed record of the right width, and not if each is a row by
        itself. So a stray quote does not swallow the rows after it.
        """
        undecided = b""
        for piece in pieces:
            lines, undecided = self._cut(undecided + piece, False, warn)
            yield lines
        yield self._cut(undecided, True, warn)[0]

    def irregular(self, lines: Lines) -> NDArray[np.intp]:
        """The records that need `fields`, because a standard parser may fail on them or misread them."""
        marks = np.flatnonzero(lines.data == ord(self.delimiter))
        found = np.zeros(len(lines), bool)
        if self.quoting != "none" and len(quotes := np.flatnonzero(lines.data == _QUOTE)):
            before = np.searchsorted(quotes, lines.starts)
            found |= np.diff(before, append=len(quotes)) & 1 == 1
            within = np.searchsorted(quotes, marks) - before[np.searchsorted(lines.ends, marks, "right")]
            marks = marks[within & 1 == 0]
            # A quote within a field's text opens nothing, so the count above may be wrong.
            owners = np.searchsorted(lines.ends, quotes, "right")
            opens = (np.arange(len(quotes)) - before[owners]) & 1 == 0
            inside = ~np.isin(lines.data[quotes - 1], [ord(self.delimiter), _QUOTE, ord("\n")])
            found[owners[opens & inside]] = True
            found[self.escapes(lines)] = True
        found |= np.diff(np.searchsorted(marks, lines.ends), prepend=0) != self.width - 1
        return np.flatnonzero(found)

    def escapes(self, lines: Lines) -> NDArray[np.intp]:
        """The records that have a backslash before a quote."""
        if self.quoting:
            return np.zeros(0, np.intp)
        places = np.flatnonzero(lines.data == _BACKSLASH)
        return np.unique(np.searchsorted(lines.ends, places[lines.data[places + 1] == _QUOTE], "right"))

    def _cut(self, text: bytes, last: bool, warn: Callable[[str], None]) -> tuple[Lines, bytes]:
        """The whole records of a text, and the rest if a quoted field is still open at its end."""
        lines = Lines.of(text)
        if self.quoting == "none" or b'"' not in text:
            return lines, b""
        quotes = np.searchsorted(np.flatnonzero(lines.data == _QUOTE), lines.ends)
        odd = np.flatnonzero(np.diff(quotes, prepend=0) & 1)
        escaping = not self.quoting and b'\\"' in text
        odd = np.union1d(odd, self.escapes(lines)) if escaping else odd
        wholes, unclosed = self._whole_record[: 1 + escaping], self._open_record[: 1 + escaping]
        keep, done = np.ones(len(lines), bool), 0
        for index, start in zip(odd.tolist(), lines.starts[odd].tolist(), strict=True):
            if start < done:
                continue
            ends = [m.end() for each in wholes if (m := each.match(text, start, start + limits.RECORD_BYTES))]
            if ends:
                done = min(ends)
                more = text.count(b"\n", start, done) - 1
                if more and (self.quoting or not self._are_rows(text[start : done - 1], warn)):
                    keep[index : index + more] = False
            elif (
                not last
                and len(text) - start < limits.RECORD_BYTES
                and any(each.match(text, start) for each in unclosed)
            ):
                return Lines(lines.data[:start], lines.ends[:index][keep[:index]]), text[start:]
        return Lines(lines.data, lines.ends[keep]), b""

    def _are_rows(self, record: bytes, warn: Callable[[str], None]) -> bool:
        """Whether the lines of a well-formed record are rather rows that lie between two stray quotes."""
        mark = self.delimiter.encode()
        lines = (self._closed_field.sub(b"text", line) for line in record.split(b"\n") if line.strip())
        first, *others = (
            list(filter(None, each.split(mark))) if mark == b" " else each.split(mark) for each in lines
        )
        if len(first) != self.width:
            return False
        numeric = [at for at, field in enumerate(first) if _NUMERIC.fullmatch(field)]
        wide = [fields for fields in others if len(fields) == self.width]
        alike = sum(
            all(
                _NUMERIC.fullmatch(fields[at]) or means_missing(fields[at].decode("latin-1"))
                for at in numeric
            )
            for fields in wide
        )
        shown = repr(record.partition(b"\n")[0][:60].decode(errors="replace"))
        if 2 * alike > len(others) and (numeric or (self.width > 1 and alike >= _FEWEST_ALIKE)):
            warn(
                f"the quote in {shown} is closed {len(others):,} lines later, but those lines look like "
                "rows, and are read as rows. If they are one field's text, pass --quoting standard."
            )
            return True
        if self.width > 1 and (len(wide) >= _FEWEST_ALIKE or not numeric) and len(wide) == len(others):
            warn(
                f"the quote in {shown} is closed {len(others):,} lines later, and those lines are read as "
                "one field's text. If they are rows, pass --quoting none."
            )
        return False

    def _field(self, inside: bytes, bare: bytes = b"") -> bytes:
        """A pattern for one field: `inside` between quotes, or else text without the bytes in `bare`."""
        return rb'(?:%b%b"[ ]*?|(?!%b)[^%b\n%b]*+)' % (
            self._opening_quote,
            inside,
            self._opening_quote,
            self._mark,
            bare,
        )

    @property
    def _opening_quote(self) -> bytes:
        return b' *+"' if self.padded else b'"'

    @property
    def _mark(self) -> bytes:
        return re.escape(self.delimiter).encode()

    @cached_property
    def _whole_record(self) -> list[re.Pattern[bytes]]:
        """Patterns for a record of the right width, one for each way of writing a quote."""
        fields = map(self._field, (DOUBLED, ESCAPED))
        return [
            re.compile(rb"(?:%b%b){%d}%b\n" % (each, self._mark, self.width - 1, each)) for each in fields
        ]

    @cached_property
    def _open_record(self) -> list[re.Pattern[bytes]]:
        """Patterns for a record whose last quoted field runs to the end of the text."""
        return [
            re.compile(rb"(?:%b%b)*+%b%b\Z" % (self._field(inside), self._mark, self._opening_quote, inside))
            for inside in (DOUBLED, ESCAPED)
        ]

    @cached_property
    def _with_doubled_quotes(self) -> re.Pattern[bytes]:
        return self._any_width(DOUBLED)

    @cached_property
    def _with_escaped_quotes(self) -> re.Pattern[bytes]:
        return self._any_width(ESCAPED)

    def _any_width(self, inside: bytes) -> re.Pattern[bytes]:
        field = self._field(inside, bare=b'"')
        return re.compile(rb"(?:%b%b)*+%b\n?" % (field, self._mark, field))

    @cached_property
    def _closed_field(self) -> re.Pattern[bytes]:
        """A pattern for a quoted field, other than a number, that ends on its own line."""
        return re.compile(rb'(?<![^%b])"(?![-+0-9.]*")%b"(?![^%b])' % (self._mark, DOUBLED, self._mark))
