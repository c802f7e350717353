"""Find a CSV file's delimiter and header, below any title."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ogam_core.errors import InputError

from ....decoding import limits
from ....decoding.csv_dialect import CsvDialect
from .headers import folded
from .reader import EmptyFile
from .request import ColumnRequest

_DELIMITERS = ",;\t|"
# Stands in for the delimiter of a file with one column, so that 1,5 stays one field.
_UNIT_SEPARATOR = "\x1f"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
# Rows below the header that show how wide the table is.
_ROWS_BELOW = 30
_QUOTED_NAMES = re.compile(r'"[^"\n]*"(?: "[^"\n]*")+\n')
_FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d+\s*")
# Names that a column of 1, 2, 3 may well have.
_COUNTER = re.compile(r"(?:.* )?(?:id|no|nr|n|i|t|#|num|number|index|row|obs|time|day|week|month|step|rank|)")


@dataclass(frozen=True)
class CsvLayout:
    dialect: CsvDialect
    header: tuple[str, ...]  # one name for each field of a row
    skipped_lines: int  # the title and the header
    may_have_row_names: bool  # it is read as having none, but its first rows do not settle that


def find_layout(text: str, request: ColumnRequest, file: str) -> CsvLayout:
    """The delimiter and the header of a text, told from its first piece.

    The header is the first line that names most of the wanted columns, or else that spans the table.
    """
    hint, options = _EXCEL_HINT.match(text), request.options
    given = options.delimiter or (hint[1] if hint and hint[1].isascii() else None)
    names = set(map(folded, request.names))
    if not given and _QUOTED_NAMES.match(text):  # as R's write.table starts
        given = " "
    # A space is the delimiter only if it reveals more of the wanted columns than any other.
    choices = given or (_DELIMITERS + (options.usual("delimiter") or "") + " " * bool(names))
    tables = {
        mark: _rows(text, hint.end() if hint else 0, CsvDialect(mark, 0, True, options.quoting))
        for mark in choices
    }
    candidates = [(_rank(rows, names, mark, bool(given)), mark) for mark, rows in tables.items() if rows]
    if not candidates:
        raise EmptyFile(f"{file} is empty.")
    (_, index), mark = max(candidates, key=lambda each: each[0][0])
    end, header = tables[mark][index]
    below, may_have_row_names = [fields for _, fields in tables[mark][index + 1 :]], False
    if len(header) == 1 and not given and not re.match(rf'".*"\n"\d+"{re.escape(mark)}', text):
        mark = _UNIT_SEPARATOR
    elif below:
        written = text[: end - 1].rpartition("\n")[2], text[end:].lstrip().partition("\n")[0]
        has_row_names = _has_row_names(header, below, written, mark, file)
        if may_have_row_names := has_row_names is None:
            request.warnings.about(file, "row names")(
                "its rows have one field more than its header, and the last is empty. They are read as "
                f"ending in a spare delimiter, with {header[0]!r} first. If they start with R's row names, "
                "every column is misread: add a name at the start of the header. If not, add one at its end."
            )
        header = ["", *header] if has_row_names else _fitted(header, below, mark, file)
    escaped = re.escape(mark)
    padded = bool(re.search("(?m)  |^ " if mark == " " else f'{escaped} +"[^"\n]*"(?:{escaped}|\n)', text))
    dialect = CsvDialect(mark, len(header), padded, options.quoting)
    return CsvLayout(dialect, tuple(header), text.count("\n", 0, end), may_have_row_names)


def _rows(text: str, start: int, dialect: CsvDialect) -> list[tuple[int, list[str]]]:
    """The first rows from `start` on that are not blank, each with the place where it ends."""

    def lines() -> Iterator[str]:
        nonlocal start
        while line := text[start : text.find("\n", start) + 1 or len(text)]:
            start += len(line)
            yield dialect.standard(line)

    quoting: Any = csv.QUOTE_NONE if dialect.quoting == "none" else csv.QUOTE_MINIMAL
    reader = csv.reader(lines(), delimiter=dialect.delimiter, skipinitialspace=True, quoting=quoting)
    blank_lines = re.compile(rf"[\s{re.escape(dialect.delimiter)}]*\n")
    found: list[tuple[int, list[str]]] = []
    while start < len(text) and len(found) < limits.TITLE_LINES + _ROWS_BELOW:
        if blank := blank_lines.match(text, start):
            start = blank.end()
        elif "".join(row := next(reader)).strip():
            found.append((start, row))
    return found


def _has_row_names(
    header: list[str], below: list[list[str]], written: tuple[str, str], mark: str, file: str
) -> bool | None:
    """Whether each row starts with a name that has no place in the header, as R writes them.

    None means that the rows leave it open. `written` is the text of the header and of the first row.
    """
    rows = [fields for fields in below if len(fields) == len(header) + 1]
    names = [fields[0] for fields in rows]
    if 2 * len(rows) <= len(below) or len(set(names)) < len(names):
        return False
    first_row, are_numbers = written[1], all(map(str.isdecimal, names))
    is_quoted = first_row.startswith('"') and (written[0].startswith('"') or are_numbers)
    may_count = bool(_COUNTER.fullmatch(folded(header[0])))
    if any(fields[-1].strip() for fields in rows):
        # Between commas, one field too many is more often a decimal comma without quotes.
        ascend = are_numbers and names == sorted(names, key=int) and len(rows) == len(below) > 2
        return is_quoted or (mark != "," and ascend and not may_count)
    # The last field is always empty, so each row may just end in a delimiter.
    has_bare_number = re.search(rf"{re.escape(mark)}-?[0-9][0-9.]*{re.escape(mark)}", first_row)
    if is_quoted and (first_row.endswith('""') or (has_bare_number and are_numbers)):
        return True
    counts = len(names) > 2 and names == [str(each + 1) for each in range(len(names))]
    if counts and mark in "\t " and not may_count:
        raise InputError(
            f"The rows of {file} have one field more than its header: the first counts 1, 2, 3 and the last "
            "is empty. If the first is a row name, as R writes them, add a name at the start of the header. "
            f"If it is {header[0]!r}, add one at the end."
        )
    # Row names are row numbers or text. Values with a fraction are rather a column's.
    return False if len(rows) < len(below) or all(map(_FRACTION.fullmatch, names)) else None


def _rank(
    rows: list[tuple[int, list[str]]], names: set[str], mark: str, is_given: bool
) -> tuple[tuple[int, ...], int]:
    """How well this delimiter explains the file, and the index among `rows` of its header."""
    usual = Counter(len(fields) for _, fields in rows).most_common(1)[0][0]
    most_filled = max(sum(map(bool, fields)) for _, fields in rows if len(fields) == usual)
    best: tuple[tuple[int, ...], int] = ((-1,), 0)
    for index, (_, fields) in enumerate(rows[: limits.TITLE_LINES + 1]):
        named = len(names.intersection(map(folded, fields)))
        if mark == " " and not is_given:
            is_sure = named > 1 or (named == len(names) and not set("".join(fields)) & set(_DELIMITERS))
            named = named if is_sure and usual - len(fields) in (0, 1) and len(fields) > 1 else -1
        # A spreadsheet pads its title to the table's width, but with empty cells.
        filled = sum(map(bool, fields))
        spans = abs(len(fields) - usual) <= 1 and (filled > most_filled / 2) and (filled > 1 or usual == 1)
        score = (named, mark != " ", spans and usual > 1, spans)
        if score > best[0]:
            best = (score, index)
    return (*best[0], len(rows[best[1]][1]) == usual, usual), best[1]


def _fitted(header: list[str], below: list[list[str]], mark: str, file: str) -> list[str]:
    """The header at the width of the rows, where only it or only they end in a spare delimiter."""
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
