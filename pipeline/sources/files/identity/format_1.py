"""Check a file against an entry of store format 1, and give today's entry for the same rows.

Such an entry is a checksum of Parquet values as release 0.2.0 decoded them, or of text as it cut that into
rows. What this module computes must therefore never change.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from itertools import islice, product
from typing import Any

import google_crc32c
import numpy as np
import pyarrow as pa

from ogam_core.data.columns import Column, Kind, Labels, is_missing
from ogam_core.data.frames import arrow_values, from_arrow
from ogam_core.errors import InputError

from ....decoding.lines import LineQueue, Lines
from ..formats.checksums import Checksums
from ..formats.columnar import ParquetFile
from ..formats.csv_file import CsvReader, header_text
from ..formats.parquet_columns import ColumnSelection, comparable_rows, first_tables
from ..formats.parquet_file import ParquetReader
from ..formats.request import ColumnRequest, FileWarnings
from ..formats.text_reader import TextReader
from ..opening import OpenFile, text_reader_for
from ..positions import OPENING_ROWS, FileEntry
from .views import FileView

_FILLED_LINE = re.compile(rb'[^ \t",;|\n][^\n]*\n')


def view_as_format_1(file: OpenFile, columns: Mapping[str, Kind]) -> FileView | None:
    """The file as 0.2.0 read it into a model with these columns, or None if it could not have."""
    renamed = file.request.former_names
    later = {old: [new, *olds] for new, olds in renamed.items() for old in olds}
    request = replace(file.request, columns=columns, kept=(), former_names=later, warnings=FileWarnings())
    try:
        if isinstance(file.reader, ParquetReader):
            return _ParquetView(file.reader, request)
        return _TextView(file, request)
    except (InputError, pa.ArrowException):
        return None


class _PlainParquetFile(ParquetFile):
    """A file read with Arrow's defaults, under which Spark's times overflow beyond the year 2262."""

    time_unit = "ns"
    keeps_long_values_encoded = False


class _ParquetView:
    """0.2.0 summed only the model's columns, under the formula's names."""

    def __init__(self, reader: ParquetReader, request: ColumnRequest) -> None:
        self._reader, self._file = reader, reader.file
        if isinstance(file := reader.file, ParquetFile):
            self._file = _PlainParquetFile(file.name, file.source, file.footer)
        self._selection = ColumnSelection.of(self._file, reader.partition, request)
        self._opening = list(self._tables(OPENING_ROWS))
        self.openings(OPENING_ROWS, None)  # fails for a column that 0.2.0 could not read

    def openings(self, rows: int, width: int | None) -> set[str]:
        return {self._fingerprint(first_tables(iter(self._opening), rows))} if width is None else set()

    def first_rows(self, rows: int) -> Iterator[Sequence[Any]]:
        return (row for table in self._tables(rows) for row in comparable_rows(table))

    def confirmed(self, entry: FileEntry) -> FileEntry | None:
        is_same = self._fingerprint(self._tables(entry.rows)) == entry.fingerprint
        return self._reader.entry_for(entry.rows) if is_same else None

    def _tables(self, rows: int) -> Iterator[pa.Table]:
        return first_tables(self._selection.tables(self._file, self._file.groups), rows)

    def _fingerprint(self, tables: Iterator[pa.Table]) -> str:
        kinds, columns = self._selection.kinds, self._selection.columns
        total, rows = Checksums.of(dict.fromkeys(kinds, ())), 0
        for table in tables:
            total += Checksums.of(
                {k: [_decoded(a, kinds[k]) for a in table[v].chunks] for k, v in columns.items()}
            )
            rows += len(table)
        each = np.array([total.columns[name][0] for name in sorted(total.columns)], "<u4")
        return f"{rows:x}-{google_crc32c.value(each):08x}"


def _decoded(array: pa.Array, kind: Kind) -> Column:
    """The values that 0.2.0 summed. They differ from today's for the types that are named here."""
    types, given = pa.types, array.type
    if types.is_binary(given) or types.is_large_binary(given):
        array = array.cast(pa.string())
    elif kind == "label" and types.is_float32(given):
        array = array.cast(pa.string()).cast(pa.float64())
    elif kind != "label" and types.is_decimal(given):
        array = array.cast(pa.float64(), safe=False)
    if kind != "label" and not (types.is_dictionary(given) or types.is_time(given) or "binary" in str(given)):
        return from_arrow(array, kind)
    array = array.dictionary_encode()
    names = ["" if is_missing(name) else str(name) for name in array.dictionary.to_pylist()]
    return Labels(arrow_values(array.indices.cast(pa.int32()), -1), names)


class _TextView:
    """0.2.0 left bytes that are not UTF-8 as they were, trusted all quotes, and knew no row names.

    The entry does not say which encoding was used, so each way of reading the text is tried.
    """

    def __init__(self, file: OpenFile, request: ColumnRequest) -> None:
        self._file, self._request, options = file, request, request.options
        # It took cp1252 when told to, or when the formula's own names showed it.
        encodings = ["utf-8", options.usual("encoding") or "cp1252"]
        if options.encoding:
            encodings = ["utf-8", "cp1252"] if file.part.is_stream else [options.encoding]
        may_have_row_names = isinstance(file.reader, CsvReader) and not file.reader.header[0]
        self._openings: dict[tuple[str, bool], list[str]] = {}
        for way in product(encodings, {False, may_have_row_names}):
            with suppress(InputError), self._records(*way) as queue:
                self._openings[way] = [queue.fingerprint(rows) for rows in range(OPENING_ROWS + 1)]

    def openings(self, rows: int, width: int | None) -> set[str]:
        return {each[rows] for each in self._openings.values() if width is None}

    def first_rows(self, rows: int) -> Iterator[Sequence[Any]]:
        return self._file.reader.first_rows(rows)

    def confirmed(self, entry: FileEntry) -> FileEntry | None:
        reader = self._file.reader
        if self._file.part.is_stream:
            raise InputError(
                f"{reader.name} starts like an input that release 0.2.0 read into this store, and a pipe "
                "cannot be read twice to check that. Save it as a file, and run that."
            )
        for way in self._openings:
            with suppress(InputError), self._records(*way) as queue:
                rows = lines = 0
                while len(taken := queue.take(entry.rows - rows)):
                    rows, lines = rows + len(taken), lines + _filled_lines(taken)
                if queue.fingerprint() == entry.fingerprint:
                    return self._entry_for_lines(lines)
        return None

    @contextmanager
    def _records(self, encoding: str, has_row_names: bool) -> Iterator[LineQueue]:
        """The records as 0.2.0 cut them. Of a pipe, only those in its first piece can be had again."""
        options = replace(self._request.options, encoding=encoding, quoting="standard")
        request, part = replace(self._request, options=options), self._file.part
        with ExitStack() as stack:
            if part.is_stream:
                head = self._file.head
                if encoding == "utf-8":  # undo today's reading of other bytes as cp1252
                    head = head.decode(errors="replace").encode("cp1252", "replace")
                reader: Any = text_reader_for(self._file.reader.name, {}, head, iter(()), request)
            else:
                reader = stack.enter_context(closing(OpenFile(part, request))).reader
            if has_row_names:  # it took the row names for the first column, and the last field for a spare
                reader.queue.restart(header_text([*reader.header[1:], ""]))
            yield reader.queue

    def _entry_for_lines(self, lines: int) -> FileEntry:
        """Today's entry for the rows that span so many filled lines."""
        with closing(OpenFile(self._file.part, self._file.request)) as file:
            reader = file.reader
            assert isinstance(reader, TextReader)
            while lines > 0 and len(ahead := reader.queue.peek(lines)):
                ends = (match.end() for match in _FILLED_LINE.finditer(ahead.data.tobytes()))
                last = next(islice(ends, lines - 1, None), len(ahead.data))
                count = int(np.searchsorted(ahead.ends, last)) + 1
                lines -= _filled_lines(ahead.split(count)[0])
                reader.take(count)
            return reader.entry_so_far().entry


def _filled_lines(records: Lines) -> int:
    """How many lines hold a value. The two releases may join lines into different rows."""
    return len(_FILLED_LINE.findall(records.data.tobytes()))
