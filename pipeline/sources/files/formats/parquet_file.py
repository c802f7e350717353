"""Parquet and Feather. Workers read Parquet's whole row groups for themselves; the rest is decoded here."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pyarrow as pa

from ogam_core.data.columns import Column, Kind, Labels, as_numbers
from ogam_core.data.frames import FIRST_VALUES
from ogam_core.errors import InputError
from ogam_core.numerics.arrays import Floats

from ....decoding import limits
from ...base import Receipt, Split
from ..positions import OPENING_ROWS, FileEntry, PartitionValues, PendingEntry
from ..storage.versions import FileVersion
from .checksums import Checksums, column_hashes, digest, holds_text
from .columnar import ColumnarFile
from .parquet_chunks import ParquetChunk, RowGroups, as_written
from .parquet_columns import ColumnSelection, comparable_rows, first_tables, flattened, refuse_periods
from .reader import SAMPLE_ROWS, EmptyFile, FileReader, ReceiptHandler, Renumbering
from .request import ColumnRequest
from .tallies import RunningTotal

# Rows of which an entry covers every column. They lie in each column's first page, so they cost little.
HEAD_ROWS = 1000
# Short row groups are joined into splits of up to so many rows.
_SPLIT_ROWS = 1 << 20
# Text is searched so far for values that show what it holds.
_SURVEYED_ROWS = 1_000_000


class _Tables:
    """Hands out the rows of some tables in any number."""

    def __init__(self, tables: Iterator[pa.Table]) -> None:
        self._tables = tables
        self._waiting: pa.Table | None = None

    def each(self, rows: int) -> Iterator[pa.Table]:
        """The next rows, a table at a time."""
        while rows > 0 and (table := self._waiting or next(self._tables, None)):
            self._waiting = table.slice(rows) if len(table) > rows else None
            yield table.slice(0, rows)
            rows -= len(table)


class ParquetReader(FileReader):
    """A Parquet or Feather file. Given a `version`, workers may open it and read whole row groups."""

    def __init__(
        self,
        file: ColumnarFile,
        partition: PartitionValues,
        request: ColumnRequest,
        version: FileVersion | None = None,
    ) -> None:
        super().__init__(file.name, partition)
        self.file, self.length, self.width = file, file.starts[-1], len(file.schema)
        if not self.length and not self.width:
            raise EmptyFile(f"{file.name} is empty.")
        self._version = version  # if workers can open it for themselves
        self._checked: dict[str, tuple[int, Checksums, _Tables]] = {}  # by the columns summed
        self._row_hashes: dict[int, np.ndarray] = {}  # by width
        self._behind = 0  # rows of the group in hand that are yet to be passed over
        self.want(request)

    def want(self, request: ColumnRequest) -> None:
        self._selection = ColumnSelection.of(self.file, self.partition, request)
        self._seek(0)
        self._total = RunningTotal(Checksums.of(dict.fromkeys(self._selection.summed, ())))

    def first_values(self, name: str, kind: Kind) -> Any:
        column, stored = self._selection.columns[name], self._selection.stored.get(name)
        selection = replace(self._selection, kinds={name: "label"}, columns={name: column}, kept={})
        if stored:
            refuse_periods(self.name, stored)
        tables = first_tables(selection.tables(self.file, self.file.groups), _SURVEYED_ROWS)
        present = (
            each.drop_null()
            for table in tables
            for each in table[column].chunks
            if each.null_count < len(each)
        )
        if stored and _says_what_it_holds(stored.type):
            return next(present, pa.nulls(0, stored.type))[:FIRST_VALUES]
        found = [Labels.of([])]
        while sum(map(len, found)) < FIRST_VALUES and (array := next(present, None)) is not None:
            labels = cast(
                Labels, selection.notation.masked(selection.column(name, array[: 10 * FIRST_VALUES]))
            )
            found.append(labels if kind == "label" else selection.notation.standard(labels))
        return Labels.concatenate(found)

    def sample_of_numbers(self, name: str) -> Floats:
        column = self._selection.columns[name]
        selection = replace(self._selection, kinds={name: "number"}, columns={name: column}, kept={})
        tables = list(first_tables(selection.tables(self.file, self.file.groups, SAMPLE_ROWS), SAMPLE_ROWS))
        if not tables:
            return np.zeros(0)
        with suppress(pa.ArrowException, ValueError, OverflowError):  # a time that Python cannot hold
            if (extremes := self.file.extremes(column)) is not None:
                tables.append(pa.table({column: extremes.cast(tables[0][column].type)}))
        pieces = [piece for table in tables for piece in selection.read(table)[0][name]]
        chunk = ParquetChunk(self.name, 0, sum(map(len, tables)), {name: pieces}, {}, selection)
        return as_numbers(chunk.decode(selection.kinds).columns[name])

    def take(self, rows: int) -> ParquetChunk | None:
        selection, first = self._selection, self.rows
        deque(self._tables.each(self._behind), maxlen=0)
        self._behind = 0
        parts: dict[str, list[Column]] = {name: [] for name in selection.columns}
        kept: dict[str, list[Labels]] = {name: [] for name in selection.kept}
        total = Checksums({})
        for table in self._tables.each(min(rows, limits.CHUNK_BYTES // (8 * len(parts) or 1))):
            more, checksums = selection.read(table)
            for name, pieces in more.items():
                parts[name] += pieces
            for name, column in selection.kept.items():
                kept[name] += map(as_written, table[column].chunks)
            self.rows, total = self.rows + len(table), total + checksums
        if self.rows == first:
            return None
        self._total.add(total)
        texts = {name: Labels.concatenate(pieces) for name, pieces in kept.items()}
        return ParquetChunk(self.name, first, self.rows - first, parts, texts, selection)

    def next_split(self, rows: int) -> RowGroups | None:
        starts = self.file.starts
        first = bisect_right(starts, self.rows) - 1
        if self._version is None or starts[first] < self.rows or self.is_at_end():
            return None
        end = max(bisect_right(starts, self.rows + min(rows, _SPLIT_ROWS)) - 1, first + 1)
        return RowGroups(
            self._version, self._selection, range(first, end), self.rows, starts[end] - self.rows
        )

    def pass_split(self, split: Split) -> ReceiptHandler:
        self._seek(self.rows + len(split))
        total, index = self._total, self._total.add(split)

        def settle(receipt: Receipt) -> Renumbering:
            total.settle(index, receipt)
            return {}

        return settle

    def share_of(self, split: Split) -> float:
        return len(split) / self.length

    def rows_before_split(self) -> int | None:
        if self._version is None or self.is_at_end():
            return None
        return self.file.starts[bisect_right(self.file.starts, self.rows)] - self.rows

    def is_at_end(self) -> bool:
        return self.rows == self.length

    def opening(self, rows: int, width: int | None) -> str:
        if width is None or width > self.width or rows > self.length:
            return ""
        if width not in self._row_hashes:
            self._row_hashes[width] = self._head[:width].sum(axis=0, dtype=np.uint64)
        return digest(self._row_hashes[width][:rows])

    def holds(self, entry: FileEntry) -> bool:
        return (
            entry.rows <= self.length
            and entry.head == self.opening(min(entry.rows, HEAD_ROWS), entry.width)
            and entry.columns.keys() <= set(flattened(self.file.schema.empty_table()).column_names)
            and entry.fingerprint == self._summed(entry.columns, entry.rows).text()
        )

    def agrees_with(self, other: "ParquetReader", entry: FileEntry) -> bool:
        """Whether the entry's rows are equal in both files, in every column."""
        if entry.rows <= HEAD_ROWS:
            return True
        theirs = _Tables(other._whole_tables(entry.rows))
        for table in first_tables(self._whole_tables(entry.rows), entry.rows):
            done = 0
            for two in theirs.each(len(table)):
                one, done = table.slice(done, len(two)), done + len(two)
                if not one.equals(two):  # which also tells types apart, and NaN from itself
                    sums = [column_hashes(each)[: entry.width].sum(axis=0) for each in (one, two)]
                    if not np.array_equal(*sums):
                        return False
        return True

    def reaches(self, rows: int) -> bool:
        return self.length >= rows

    def first_rows(self, rows: int) -> Iterator[Sequence[Any]]:
        tables = first_tables(self._whole_tables(rows), rows)
        return (row for table in tables for row in comparable_rows(table))

    def skip_to(self, entry: FileEntry) -> bool:
        summed = self._selection.summed
        if entry.rows and entry.columns == summed:
            self._total = RunningTotal(Checksums.from_text(summed, entry.fingerprint))
        elif 0 < entry.rows < self.length:
            self._total = RunningTotal(self._summed(summed, entry.rows))
        self.skip_unchecked(entry.rows)
        return True

    def skip_unchecked(self, rows: int) -> None:
        """Move to this row without keeping the checksums, for a caller that needs no entry."""
        self._seek(min(rows, self.length))

    def entry_so_far(self) -> PendingEntry:
        total, count = self._total, len(self._total)
        return PendingEntry(self._entry(self.rows), lambda: {"fingerprint": total.of_first(count).text()})

    def entry_for(self, rows: int) -> FileEntry:
        """The entry for the first rows, by a pass of its own over them."""
        return replace(self._entry(rows), fingerprint=self._summed(self._selection.summed, rows).text())

    def fraction(self) -> float:
        return self.rows / max(self.length, 1)

    def documents(self) -> Iterator[dict[str, Any]]:
        """Every row with all its columns, nested ones as they are."""
        for batch in self.file.batches(self.file.groups, None, SAMPLE_ROWS):
            # Python's times stop at microseconds.
            fields = [
                each.with_type(pa.timestamp("us", each.type.tz)) if pa.types.is_timestamp(each.type) else each
                for each in batch.schema
            ]
            try:
                rows = batch.cast(pa.schema(fields), safe=False).to_pylist()
            except (pa.ArrowException, ValueError, OverflowError) as error:
                raise InputError(f"{self.name} has a value that JSON cannot hold: {error}") from None
            for row in rows:
                yield row | {k: v for k, v in self._selection.partition.items() if k not in row}

    def _entry(self, rows: int) -> FileEntry:
        """The entry for the first rows, without its fingerprint."""
        opening, head = (self.opening(min(rows, each), self.width) for each in (OPENING_ROWS, HEAD_ROWS))
        return FileEntry(rows, "", opening, columns=self._selection.summed, width=self.width, head=head)

    @cached_property
    def _head(self) -> np.ndarray:
        """(columns, rows) hashes of the first rows."""
        tables = first_tables(self._whole_tables(HEAD_ROWS), HEAD_ROWS)
        return np.hstack([np.zeros((self.width, 0), np.uint64), *map(column_hashes, tables)])

    def _whole_tables(self, rows: int) -> Iterator[pa.Table]:
        batches = self.file.batches(self.file.groups, None, min(rows, self.file.step))
        return (pa.Table.from_batches([batch]) for batch in batches if len(batch))

    def _summed(self, columns: Mapping[str, Kind], rows: int) -> Checksums:
        """The checksums of the first rows. A pass of its own goes on from where the last such call ended."""
        selection = replace(self._selection, kinds=columns, columns={k: k for k in columns}, kept={})
        key = str(sorted(columns.items()))
        if key not in self._checked or self._checked[key][0] > rows:
            tables = _Tables(selection.tables(self.file, self.file.groups))
            self._checked[key] = 0, Checksums.of(dict.fromkeys(columns, ())), tables
        done, total, tables = self._checked[key]
        for table in tables.each(rows - done) if columns else ():
            done, total = done + len(table), total + selection.read(table)[1]
        self._checked[key] = done, total, tables
        return total

    def _seek(self, row: int) -> None:
        group = bisect_right(self.file.starts, row) - 1
        self._tables = _Tables(self._selection.tables(self.file, self.file.groups[group:]))
        self.rows, self._behind = row, row - self.file.starts[group]


def _says_what_it_holds(given: pa.DataType) -> bool:
    """Whether a column's type settles what it is. Plain text may hold anything."""
    return pa.types.is_dictionary(given) or not (holds_text(given) or pa.types.is_null(given))
