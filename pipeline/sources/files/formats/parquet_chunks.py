"""Parquet rows on their way to a worker: as plain arrays, or as the row groups in which to find them."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ogam_core.data.columns import Column, Kind, Labels
from ogam_core.data.frames import arrow_values
from ogam_core.data.schema import NO_SCHEMA, Schema
from ogam_core.model.reader import LONGEST_LEVEL

from ....decoding.chunks import Decoded, Record
from ....decoding.text_columns import read_labels, typed_column
from ...base import Split
from ..storage.versions import FileVersion
from .checksums import Checksums
from .columnar import ParquetFile
from .parquet_columns import ColumnSelection, refuse_periods
from .reader import FileChunk

# Shorter pieces cost less to join than to validate one by one.
_PIECE_ROWS = 5000


@dataclass(frozen=True)
class ParquetChunk(FileChunk):
    """Rows of a Parquet or Feather file, as plain arrays."""

    rows: int
    parts: Mapping[str, Sequence[Column]]  # each column in pieces, which are joined only by the worker
    kept: Mapping[str, Labels]
    selection: ColumnSelection

    @property
    def nbytes(self) -> int:
        return 8 * self.rows * len(self.parts)

    def __len__(self) -> int:
        return self.rows

    def chunks(self) -> Iterator["ParquetChunk"]:
        """A chunk for each piece, unless the pieces are short. That spares a worker one copy of the rows."""
        lengths = [len(piece) for piece in next(iter(self.parts.values()), ())]
        if self.kept or not 0 < _PIECE_ROWS * len(lengths) <= self.rows:
            yield self
            return
        first = self.first_row
        for index, length in enumerate(lengths):
            parts = {name: [pieces[index]] for name, pieces in self.parts.items()}
            yield replace(self, first_row=first, rows=length, parts=parts)
            first += length

    def decode(self, columns: Mapping[str, Kind], schema: Schema = NO_SCHEMA) -> Decoded:
        decoded, faults = {}, dict[int, str]()
        for name, kind in columns.items():
            column, notation = _joined(self.parts[name]), self.selection.notation.for_column(name, schema)
            if kind == "number" and not isinstance(column, Labels):
                stored = self.selection.stored[name]
                if schema[name].holds == "time":
                    refuse_periods(self.file, stored)
                column = notation.conversion.typed(column, stored.type)
            decoded[name], more = typed_column(column, name, kind, notation, self.where)
            faults = more | faults
        return Decoded(decoded, faults)

    def texts(self, names: Sequence[str]) -> dict[str, Labels]:
        return {name: self.kept[name] for name in names}

    def records(self, indices: Sequence[int]) -> list[Record]:
        values = {name: _listed(_joined(parts)[np.array(indices, int)]) for name, parts in self.parts.items()}
        return [
            Record(self.where(index), msgspec.json.encode({k: v[at] for k, v in values.items()}).decode())
            for at, index in enumerate(indices)
        ]


@dataclass(frozen=True)
class RowGroups(Split):
    """Whole row groups of a Parquet file, for a worker to read."""

    version: FileVersion
    selection: ColumnSelection
    groups: range
    first_row: int
    rows: int

    def __len__(self) -> int:
        return self.rows

    def chunks(self) -> Generator[ParquetChunk, None, Checksums]:
        selection, first, found = self.selection, self.first_row, Checksums({})
        footer = _footer(selection.name, self.version)
        with _opened(selection.name, self.version, footer) as file:
            for table in selection.tables(file, self.groups):
                parts, checksums = selection.read(table)
                found += checksums
                yield ParquetChunk(selection.name, first, len(table), parts, {}, selection)
                first += len(table)
        return found


@contextmanager
def _opened(name: str, version: FileVersion, footer: pq.FileMetaData | None = None) -> Iterator[ParquetFile]:
    # Arrow reads a disk without Python's lock.
    with (
        version.opened() as raw,
        closing(ParquetFile(name, raw if version.is_remote else version.path, footer)) as file,
    ):
        yield file


@lru_cache(maxsize=2)
def _footer(name: str, version: FileVersion) -> pq.FileMetaData:
    """A file's footer. It is cached, since it can take longer to parse than a row group takes to read."""
    with _opened(name, version) as file:
        return file.footer


def as_written(array: pa.Array) -> Labels:
    """A kept column's values as text."""
    if pa.types.is_dictionary(array.type):
        values = as_written(array.dictionary)
        return Labels(
            np.append(values.codes, -1)[arrow_values(array.indices.cast(pa.int32()), -1)], values.names
        )
    if isinstance(array, pa.ExtensionArray) or "binary" in str(array.type):
        return Labels.of(array.to_pylist())
    return read_labels(array.cast(pa.string()))


def _joined(parts: Sequence[Any]) -> Column:
    if len(parts) == 1:
        return parts[0]
    return Labels.concatenate(parts) if isinstance(parts[0], Labels) else np.concatenate(parts)


def _listed(column: Column) -> list[Any]:
    """A column's values for a record. Text too long to be a level is cut, since many rows may share it."""
    if isinstance(column, Labels):
        names = [each if len(each) <= LONGEST_LEVEL else each[:LONGEST_LEVEL] + "…" for each in column.names]
        return [None if code < 0 else names[code] for code in column.codes.tolist()]
    return column.tolist()
