"""Parquet. Workers read whole row groups for themselves. One that must be cut is decoded here."""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator
from functools import cache
from itertools import accumulate
from typing import Any, BinaryIO

import pyarrow as pa

from pipeline.decoding import limits
from pipeline.sources.files.checksums import Checksums
from pipeline.sources.files.parquet_chunks import ParquetChunk, RowGroups, Version
from pipeline.sources.files.parquet_columns import Selection, open_parquet
from pipeline.sources.files.reader import Reader, Request

# With fewer rows in a file, or in a block, it is not worth having a worker open the file again.
FEWEST_REFERRED = 250_000


class ParquetReader(Reader):
    def __init__(self, name: str, file: str | BinaryIO, request: Request) -> None:
        super().__init__(name)
        self._version = Version.of(file) if isinstance(file, str) else None
        self._file = open_parquet(name, file)
        self._selection = Selection.of(name, self._file, request)
        footer = self._file.metadata
        self._groups = range(footer.num_row_groups)
        self._starts = [0, *accumulate(footer.row_group(each).num_rows for each in self._groups)]
        self._tables = self._selection.tables(self._file, self._groups)
        self._waiting: deque[pa.Table] = deque()
        # Of the rows taken: those summed so far, then the stretches from the first that a worker has yet to.
        self._checksums = Checksums.of(dict.fromkeys(request.columns, ()))
        self._unsummed: deque[RowGroups | Checksums] = deque()

    @property
    def length(self) -> int:
        return self._starts[-1]

    def group(self, block_rows: int) -> range:
        if self._version is None or min(self.length, block_rows) < FEWEST_REFERRED:
            return range(0)
        at = bisect_right(self._starts, self.rows)
        return range(self._starts[at - 1], self._starts[min(at, len(self._groups))])

    def take(self, rows: int) -> ParquetChunk | None:
        selection = self._selection
        tables = self._next(min(rows, limits.CHUNK_BYTES // (8 * len(selection.columns) or 1)))
        if not tables:
            return None
        parts = selection.parts(tables)
        kept = {name: pa.concat_tables(tables)[column] for name, column in selection.kept.items()}
        chunk = ParquetChunk(self.name, self.rows, sum(map(len, tables)), parts, kept, selection.notation)
        self._passed(len(chunk), Checksums.of(parts))
        return chunk

    def refer(self, rows: int) -> RowGroups:
        assert self._version
        first = bisect_right(self._starts, self.rows) - 1
        end = max(bisect_right(self._starts, self.rows + rows) - 1, first + 1)
        count = self._starts[end] - self.rows
        groups = RowGroups(self._version, self._selection, range(first, end), self.rows, count)
        self._waiting.clear()
        self._tables = self._selection.tables(self._file, self._groups[end:])
        self._passed(count, groups)
        return groups

    def fingerprint(self, ahead: int = 0) -> str:
        """Of the values that the model reads, so that a file written again with more rows is recognised."""
        tables = self._next(ahead)
        self._waiting.extendleft(reversed(tables))
        return self._later(sum(map(len, tables)), Checksums.of(self._selection.parts(tables)))()

    def later_fingerprint(self) -> Callable[[], str]:
        return self._later(0, Checksums({}))

    def fraction(self) -> float:
        return self.rows / max(self.length, 1)

    def documents(self) -> Iterator[dict[str, Any]]:
        """Every row with all its columns, nested ones as they are."""
        for batch in self._selection.batches(self._file, self._groups, None, rows=4096):
            # Python's times stop at microseconds.
            fields = [
                each.with_type(pa.timestamp("us", each.type.tz)) if pa.types.is_timestamp(each.type) else each
                for each in batch.schema
            ]
            for row in batch.cast(pa.schema(fields), safe=False).to_pylist():
                yield row | dict(self._selection.partition)

    def _passed(self, rows: int, stretch: RowGroups | Checksums) -> None:
        self.rows += rows
        self._unsummed.append(stretch)
        while self._unsummed:
            first = self._unsummed[0]
            if (known := first if isinstance(first, Checksums) else first.checksums) is None:
                break
            self._checksums += known
            self._unsummed.popleft()

    def _later(self, ahead: int, more: Checksums) -> Callable[[], str]:
        rows, known, stretches = self.rows + ahead, self._checksums, [*self._unsummed, more]

        @cache
        def fingerprint() -> str:
            total = sum((each if isinstance(each, Checksums) else each.summed() for each in stretches), known)
            return f"{rows:x}-{total.value():08x}"

        return fingerprint

    def _next(self, rows: int) -> list[pa.Table]:
        tables = []
        while rows and (table := self._waiting.popleft() if self._waiting else next(self._tables, None)):
            if len(table) > rows:
                self._waiting.appendleft(table.slice(rows))
            tables.append(table.slice(0, rows))
            rows -= len(tables[-1])
        return tables
