"""Parquet. A row group cannot be cut without decoding it, so the coordinator does, and sends plain arrays."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any, BinaryIO
from urllib.parse import unquote

import google_crc32c
import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ogam_core.columns import Column, Kind, Labels
from ogam_core.errors import InputError
from ogam_core.frames import from_arrow
from pipeline.sources import limits
from pipeline.sources.base import Decoded, Record
from pipeline.sources.headers import locate
from pipeline.sources.notation import Notation
from pipeline.sources.reader import FileChunk, Reader, Request
from pipeline.sources.text_columns import read_labels, read_numbers

# Rows decoded at a time: a megabyte a column.
_BATCH_ROWS = 1 << 17
# Shorter pieces cost less to join than to validate one by one.
_PIECE_ROWS = 5000


@dataclass(frozen=True)
class ParquetChunk(FileChunk):
    rows: int
    parts: Mapping[str, Sequence[Column]]  # each column in pieces, which are joined only by the worker
    kept: Mapping[str, pa.ChunkedArray]
    notation: Notation

    @property
    def nbytes(self) -> int:
        return 8 * self.rows * len(self.parts)

    def __len__(self) -> int:
        return self.rows

    def chunks(self) -> Iterator["ParquetChunk"]:
        """Its pieces, for a worker that joins their rows anyway, and would otherwise copy them twice."""
        lengths = [len(piece) for piece in next(iter(self.parts.values()), ())]
        if self.kept or not 0 < _PIECE_ROWS * len(lengths) <= self.rows:
            yield self
            return
        first = self.first_row
        for index, length in enumerate(lengths):
            parts = {name: [pieces[index]] for name, pieces in self.parts.items()}
            yield replace(self, first_row=first, rows=length, parts=parts)
            first += length

    def decode(self, columns: Mapping[str, Kind]) -> Decoded:
        decoded, faults = {name: _joined(self.parts[name]) for name in columns}, dict[int, str]()
        for name, column in decoded.items():
            if columns[name] == "number" and isinstance(column, Labels):
                texts = pa.array(column.names, pa.string()).take(
                    pa.array(column.codes, mask=column.codes < 0)
                )
                decoded[name], more = read_numbers(texts, name, self.notation, self.where)
                faults = more | faults
        return Decoded(decoded, faults)

    def texts(self, names: Sequence[str]) -> dict[str, Labels]:
        return {name: read_labels(self.kept[name].combine_chunks().cast(pa.string())) for name in names}

    def records(self, indices: Sequence[int]) -> list[Record]:
        values = {name: _listed(_joined(parts)[np.array(indices, int)]) for name, parts in self.parts.items()}
        return [
            Record(self.where(index), msgspec.json.encode({k: v[at] for k, v in values.items()}).decode())
            for at, index in enumerate(indices)
        ]


class ParquetReader(Reader):
    def __init__(self, name: str, file: str | BinaryIO, request: Request) -> None:
        super().__init__(name)
        try:
            # Buffered, so that a huge row group is not loaded whole.
            self._file = pq.ParquetFile(file, buffer_size=limits.MIB, pre_buffer=False)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{name} is not a whole Parquet file: {error}") from None
        schema = _flattened(pa.schema(self._file.schema_arrow).empty_table()).schema
        self._partition = {key: text for key, text in _partition(name).items() if key not in schema.names}
        header = [*schema.names, *self._partition]
        self._columns = {k: header[i] for k, i in locate(request.columns, header, name).items()}
        self._kept = {k: header[i] for k, i in locate(request.kept, header, name).items()}
        self._kinds = request.columns
        stored = [each for each in {**self._columns, **self._kept}.values() if each not in self._partition]
        for column in stored:
            if pa.types.is_nested(kind := schema.field(column).type):
                raise InputError(f"{name}: column {column!r} holds {kind}, not numbers, times or text.")
        self._notation = Notation(request.options.decimal, request.options.date_order)
        self._batches = self._read(list(dict.fromkeys(stored)))
        self._waiting: deque[pa.Table] = deque()
        self._checksums = dict.fromkeys(sorted(request.columns), 0)

    def take(self, rows: int) -> ParquetChunk | None:
        tables = self._next(min(rows, limits.CHUNK_BYTES // (8 * len(self._columns) or 1)))
        if not tables:
            return None
        parts = self._parts(tables)
        self._checksums = _extended(self._checksums, parts)
        kept = {name: pa.concat_tables(tables)[column] for name, column in self._kept.items()}
        chunk = ParquetChunk(self.name, self.rows, sum(map(len, tables)), parts, kept, self._notation)
        self.rows += len(chunk)
        return chunk

    def fingerprint(self, ahead: int = 0) -> str:
        """Of the values that the model reads, so that a file written again with more rows is recognised."""
        tables = self._next(ahead)
        self._waiting.extendleft(reversed(tables))
        checksums = np.array([*_extended(self._checksums, self._parts(tables)).values()], "<u4")
        return f"{self.rows + sum(map(len, tables)):x}-{google_crc32c.value(checksums):08x}"

    def fraction(self) -> float:
        return self.rows / max(self._file.metadata.num_rows, 1)

    def documents(self) -> Iterator[dict[str, Any]]:
        """Every row with all its columns, nested ones as they are."""
        for batch in self._decoded(None, rows=4096):
            # Python's times stop at microseconds.
            fields = [
                each.with_type(pa.timestamp("us", each.type.tz)) if pa.types.is_timestamp(each.type) else each
                for each in batch.schema
            ]
            for row in batch.cast(pa.schema(fields), safe=False).to_pylist():
                yield row | self._partition

    def _decoded(self, columns: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        try:
            # One row group at a time: across them, Arrow keeps what it has read until the end.
            for group in range(self._file.num_row_groups):
                yield from self._file.iter_batches(rows, [group], columns, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.name} is damaged after row {self.rows}: {error}") from None

    def _read(self, columns: list[str]) -> Iterator[pa.Table]:
        for batch in self._decoded(columns or None, _BATCH_ROWS):
            table = _flattened(pa.Table.from_batches([batch]))
            for key in self._partition.keys() & {*self._columns.values(), *self._kept.values()}:
                table = table.append_column(
                    key, pa.repeat(pa.scalar(self._partition[key], "str"), len(table))
                )
            if len(table):
                yield table

    def _next(self, rows: int) -> list[pa.Table]:
        tables = []
        while rows and (table := self._waiting.popleft() if self._waiting else next(self._batches, None)):
            if len(table) > rows:
                self._waiting.appendleft(table.slice(rows))
            tables.append(table.slice(0, rows))
            rows -= len(tables[-1])
        return tables

    def _parts(self, tables: Sequence[pa.Table]) -> dict[str, list[Column]]:
        try:
            return {
                name: [
                    _column(array, self._kinds[name]) for table in tables for array in table[column].chunks
                ]
                for name, column in self._columns.items()
            }
        except pa.ArrowException as error:
            raise InputError(
                f"{self.name} has a column that is not numbers, times or text: {error}"
            ) from None


def _partition(path: str) -> dict[str, str | None]:
    """The columns that folders such as year=2024/ stand for."""
    pairs = [unquote(part).split("=", 1) for part in PurePath(path).parent.parts if "=" in part]
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


def _flattened(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _column(array: pa.Array, kind: Kind) -> Column:
    if pa.types.is_binary(array.type) or pa.types.is_large_binary(array.type):
        array = array.cast(pa.string())  # older writers do not mark their text as text
    elif kind == "label" and pa.types.is_float32(array.type):
        array = array.cast(pa.string()).cast(pa.float64())  # so that 0.1 is the level 0.1
    return from_arrow(array, kind)


def _joined(parts: Sequence[Any]) -> Column:
    if len(parts) == 1:
        return parts[0]
    if not isinstance(parts[0], Labels):
        return np.concatenate(parts)
    names: list[str] = []
    codes = []
    for part in parts:
        codes.append(np.where(part.codes < 0, -1, part.codes + len(names)))
        names += part.names
    return Labels(np.concatenate(codes), names)


def _listed(column: Column) -> list[Any]:
    if isinstance(column, Labels):
        return [None if code < 0 else column.names[code] for code in column.codes.tolist()]
    return column.tolist()


def _extended(checksums: Mapping[str, int], parts: Mapping[str, Sequence[Column]]) -> dict[str, int]:
    extended = dict(checksums)
    for name in checksums:
        for part in parts[name]:
            if isinstance(part, Labels):
                by_name = [google_crc32c.value(each.encode()) for each in part.names]
                part = np.array([*by_name, 0], "<u4")[part.codes]
            extended[name] = google_crc32c.extend(extended[name], part)
    return extended
