"""Find a CSV file's delimiter and header, below any title."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice

from ogam_core.errors import InputError
from pipeline.decoding import limits
from pipeline.sources.files.headers import folded

_DELIMITERS = ",;\t|"
# Stands in for the delimiter of a file with one column, so that 1,5 stays one field.
_UNIT_SEPARATOR = "\x1f"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
# Rows below the header that show how wide the table is.
_ROWS_BELOW = 30

csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: tuple[str, ...]  # one name for each field of a row
    skipped_lines: int  # the title and the header
    padded: bool  # spaces come before opening quotes, or line up the columns

    def fields(self, record: str) -> list[str]:
        if '"' not in record and not self.padded:
            return record.split(self.delimiter)
        try:
            return next(csv.reader([record], delimiter=self.delimiter, skipinitialspace=self.padded))
        except csv.Error:
            return []


def find_layout(text: str, wanted: Collection[str], delimiter: str | None, file: str) -> Layout:
    """The header is the first line that names most of the wanted columns, or else that spans the table."""
    hint = _EXCEL_HINT.match(text)
    given = delimiter or (hint[1] if hint and hint[1].isascii() else None)
    names = set(map(folded, wanted))
    # A space is the delimiter only if it reveals more of the wanted columns than any other.
    choices = given or (_DELIMITERS + " " * (len(names) > 1))
    tables = {mark: _rows(text, mark, skip=bool(hint)) for mark in choices}
    candidates = [(_rank(rows, names, mark), mark) for mark, rows in tables.items() if rows]
    if not candidates:
        raise InputError(f"{file} is empty.")
    (_, index), mark = max(candidates, key=lambda each: each[0][0])
    skipped_lines, header = tables[mark][index]
    below = [fields for _, fields in tables[mark][index + 1 :]]
    if len(header) == 1 and not given:
        mark = _UNIT_SEPARATOR
    elif below:
        header = _fitted(header, below, mark, file)
    escaped = re.escape(mark)
    padded = bool(re.search("(?m)  |^ " if mark == " " else f'{escaped} +"[^"\n]*"(?:{escaped}|\n)', text))
    return Layout(mark, tuple(header), skipped_lines, padded)


def _rows(text: str, mark: str, skip: bool) -> list[tuple[int, list[str]]]:
    """The first rows that are not blank, each with the number of its last line."""
    reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
    filled = ((reader.line_num, row) for row in islice(reader, skip, None) if "".join(row).strip())
    return list(islice(filled, limits.TITLE_LINES + _ROWS_BELOW))


def _rank(rows: list[tuple[int, list[str]]], names: set[str], mark: str) -> tuple[tuple[int, ...], int]:
    """How well this delimiter explains the file, and the index of the header among `rows`."""
    usual = Counter(len(fields) for _, fields in rows).most_common(1)[0][0]
    most_filled = max(sum(map(bool, fields)) for _, fields in rows if len(fields) == usual)
    best: tuple[tuple[int, ...], int] = ((-1,), 0)
    for index, (_, fields) in enumerate(rows[: limits.TITLE_LINES + 1]):
        named = len(names.intersection(map(folded, fields)))
        if mark == " " and (named < 2 or len(fields) != usual):
            named = -1
        # A spreadsheet pads its title to the table's width, but with empty cells.
        filled = sum(map(bool, fields))
        spans = abs(len(fields) - usual) <= 1 and (filled > most_filled / 2) and (filled > 1 or usual == 1)
        score = (named, mark != " ", spans and usual > 1, spans)
        if score > best[0]:
            best = (score, index)
    return (*best[0], len(rows[best[1]][1]) == usual, usual), best[1]


def _fitted(header: list[str], below: list[list[str]], mark: str, file: str) -> list[str]:
    """The header, allowing for a delimiter at the end of it alone, or of the rows alone."""
    width = Counter(map(len, below)).most_common(1)[0][0]
    if width < len(header) and not "".join(header[width:]).strip():
        return header[:width]
    if width <= len(header) or any(len(fields) == len(header) for fields in below):
        return header
    if not any("".join(fields[len(header) :]).strip() for fields in below if len(fields) == width):
        return header + [""] * (width - len(header))
    if len(below) < 3:
        return header  # too few rows to tell a damaged one from a habit
    commas = "Decimal commas need quotes, or semicolons between the fields. " if mark == "," else ""
    raise InputError(
        f"{file} has {len(header)} names in its header but {width} fields in its rows. {commas}"
        "If the rows start with row names, as R writes them, give that column a name."
    )
