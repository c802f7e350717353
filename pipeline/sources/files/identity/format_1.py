"""Check a file against an entry of store format 1, and give today's entry for the same rows.

Such an entry is a checksum of Parquet values as release 0.2.0 decoded them, or of text as it cut that into
rows. What this module computes must therefore never change.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from typing import Protocol

import google_crc32c
import numpy as np
import pyarrow as pa

from ogam_core.data.columns import Column, Kind, Labels, is_missing
from ogam_core.data.frames import arrow_values
from ogam_core.errors import InputError

from ....decoding.lines import Lines
from ..formats.checksums import Checksums
from ..formats.csv_file import CsvReader
from ..formats.jsonl_file import JsonlReader
from ..formats.parquet_columns import ColumnSelection, comparable_rows, first_tables
from ..formats.parquet_file import ParquetReader
from ..formats.request import ColumnRequest, FileWarnings
from ..formats.text_reader import TextReader
from ..opening import OpenFile
from ..positions import OPENING_ROWS, FileEntry
from .evidence import rules_out_chance

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_STEP_ROWS = 100_000
_FILLED_LINE = re.compile(rb'[^ \t",;|\n][^\n]*\n')


class Format1View(Protocol):
    def openings(self, rows: int) -> set[str]:
        """What an entry's `opening` may be, if it is of so many rows."""

    def rules_out_chance(self, rows: int) -> bool:
        """Whether the first rows do so, in the columns that such an entry covers."""

    def upgraded(self, entry: FileEntry) -> FileEntry | None:
        """None if the file does not start with the entry's rows."""


def view_as_format_1(file: OpenFile, columns: Mapping[str, Kind]) -> Format1View | None:
    """None if 0.2.0 could not have read the file into a model with these columns, or it cannot be tried."""
    renamed = file.request.former_names
    later = {old: [new, *olds] for new, olds in renamed.items() for old in olds}
    request = replace(file.request, columns=columns, kept=(), former_names=later, warnings=FileWarnings())
    try:
        if isinstance(file.reader, ParquetReader):
            return _ParquetView(file.reader, request)
        return _PipeView(file, request) if file.part.is_stream else _TextView(file, request)
    except (InputError, pa.ArrowException):
        return None


class _ParquetView:
    def __init__(self, reader: ParquetReader, request: ColumnRequest) -> None:
        self._reader, self._file = reader, reader.file.with_nanoseconds()
        self._selection = ColumnSelection.of(self._file, reader.partition, request)
        self._first = [self._parts(table) for table in self._tables(OPENING_ROWS)]

    def openings(self, rows: int) -> set[str]:
        total, left = Checksums.of(dict.fromkeys(self._selection.kinds, ())), rows
        for count, parts in self._first:
            total += Checksums.of({name: [each[:left] for each in pieces] for name, pieces in parts.items()})
            left = max(left - count, 0)
        return {_fingerprint(rows - left, total)}

    def rules_out_chance(self, rows: int) -> bool:
        return rules_out_chance(row for table in self._tables(rows) for row in comparable_rows(table))

    def upgraded(self, entry: FileEntry) -> FileEntry | None:
        total, rows = Checksums.of(dict.fromkeys(self._selection.kinds, ())), 0
        for count, parts in map(self._parts, self._tables(entry.rows)):
            total, rows = total + Checksums.of(parts), rows + count
        return self._reader.entry_for(rows) if _fingerprint(rows, total) == entry.fingerprint else None

    def _tables(self, rows: int) -> Iterator[pa.Table]:
        return first_tables(self._selection.tables(self._file, self._file.groups), rows)

    def _parts(self, table: pa.Table) -> tuple[int, dict[str, list[Column]]]:
        selection = self._selection
        return len(table), {
            name: [_decoded(array, selection.kinds[name]) for array in table[column].chunks]
            for name, column in selection.columns.items()
        }


def _fingerprint(rows: int, total: Checksums) -> str:
    each = np.array([total.columns[name][0] for name in sorted(total.columns)], "<u4")
    return f"{rows:x}-{google_crc32c.value(each):08x}"


def _decoded(array: pa.Array, kind: Kind) -> Column:
    types = pa.types
    if types.is_binary(array.type) or types.is_large_binary(array.type):
        array = array.cast(pa.string())
    elif kind == "label" and types.is_float32(array.type):
        array = array.cast(pa.string()).cast(pa.float64())
    given = array.type
    if kind != "label":
        if types.is_date(given):
            array = array.cast(pa.timestamp("ms"))
        if types.is_timestamp(array.type) or types.is_duration(given):
            ticks = array.view(pa.int64()).cast(pa.float64(), safe=False)
            return arrow_values(ticks, np.nan) / _PER_SECOND[array.type.unit]
        tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_null, types.is_boolean)
        if any(test(given) for test in tests):
            return arrow_values(array.cast(pa.float64(), safe=False), np.nan)
    if not types.is_dictionary(given):
        array = array.dictionary_encode()
    names = ["" if is_missing(name) else str(name) for name in array.dictionary.to_pylist()]
    return Labels(arrow_values(array.indices.cast(pa.int32()), -1), names)


class _TextView:
    """0.2.0 left bytes that are not UTF-8 as they were, and trusted every pair of quotes."""

    def __init__(self, file: OpenFile, request: ColumnRequest) -> None:
        self._part, self._today = file.part, file.request
        options = file.request.options
        # It took cp1252 when told to, or when the formula's own names showed it.
        encodings = (
            [options.encoding] if options.encoding else ["utf-8", options.usual("encoding") or "cp1252"]
        )
        self._ways: list[tuple[ColumnRequest, list[str]]] = []
        for encoding in encodings:
            way = replace(
                request, as_format_1=True, options=replace(options, encoding=encoding, quoting="standard")
            )
            try:
                with closing(OpenFile(self._part, way)) as opened:
                    self._ways.append(
                        (way, [opened.reader.opening(n, None) for n in range(OPENING_ROWS + 1)])
                    )
            except InputError:
                continue

    def openings(self, rows: int) -> set[str]:
        return {openings[rows] for _, openings in self._ways}

    def rules_out_chance(self, rows: int) -> bool:
        with closing(OpenFile(self._part, self._today)) as file:
            return rules_out_chance(file.reader.first_rows(rows))

    def upgraded(self, entry: FileEntry) -> FileEntry | None:
        for way, _ in self._ways:
            with suppress(InputError):
                if (lines := self._lines_in(entry, way)) is not None:
                    return self._entry_after(lines)
        return None

    def _lines_in(self, entry: FileEntry, way: ColumnRequest) -> int | None:
        with closing(OpenFile(self._part, way)) as file:
            reader, rows, lines = file.reader, 0, 0
            assert isinstance(reader, TextReader)
            while rows < entry.rows and len(taken := reader.queue.take(min(entry.rows - rows, _STEP_ROWS))):
                rows, lines = rows + len(taken), lines + _filled_lines(taken)
            return lines if reader.queue.fingerprint() == entry.fingerprint else None

    def _entry_after(self, lines: int) -> FileEntry:
        with closing(OpenFile(self._part, self._today)) as file:
            reader = file.reader
            assert isinstance(reader, TextReader)
            while lines > 0 and len(ahead := reader.queue.peek(_STEP_ROWS)):
                ends = (match.end() for match in _FILLED_LINE.finditer(ahead.data.tobytes()))
                last = next(islice(ends, lines - 1, None), len(ahead.data))
                count = int(np.searchsorted(ahead.ends, last)) + 1
                lines -= _filled_lines(ahead.split(count)[0])
                reader.take(count)
            return reader.later_entry()()


class _PipeView:
    """Piped text that 0.2.0 cut or decoded otherwise can be recognised, but not checked."""

    def __init__(self, file: OpenFile, request: ColumnRequest) -> None:
        way = replace(
            request, as_format_1=True, options=replace(request.options, encoding="utf-8", quoting="standard")
        )
        self._today = today = file.reader
        assert isinstance(today, CsvReader | JsonlReader)
        heads = {file.head, file.head.decode(errors="replace").encode("cp1252", "replace")}
        self._readers: list[TextReader] = []
        for head in heads:
            with suppress(InputError):
                self._readers.append(type(today)(today.name, {}, iter([head]), way))

    def openings(self, rows: int) -> set[str]:
        return {each.opening(rows, None) for each in self._readers} - {self._today.opening(rows, None)}

    def rules_out_chance(self, rows: int) -> bool:
        return rules_out_chance(self._today.first_rows(rows))

    def upgraded(self, entry: FileEntry) -> FileEntry | None:
        raise InputError(
            f"{self._today.name} starts like an input that release 0.2.0 read into this store, and a pipe "
            "cannot be read twice to check that. Save it as a file, and run that."
        )


def _filled_lines(records: Lines) -> int:
    """Lines are counted, because the two releases may join them into different rows."""
    return len(_FILLED_LINE.findall(records.data.tobytes()))
