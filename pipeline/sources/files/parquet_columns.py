"""From a Parquet file's row groups to the columns that a model reads."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import BinaryIO
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from ogam_core.data.columns import Column, Kind
from ogam_core.data.frames import from_arrow
from ogam_core.errors import InputError
from pipeline.decoding import limits
from pipeline.decoding.notation import Notation
from pipeline.sources.files.headers import locate
from pipeline.sources.files.reader import Request

# Rows decoded at a time: a megabyte a column.
_BATCH_ROWS = 1 << 17


def open_parquet(name: str, file: str | BinaryIO, footer: pq.FileMetaData | None = None) -> pq.ParquetFile:
    try:
        # Buffered, so that a huge row group is not loaded whole.
        return pq.ParquetFile(file, metadata=footer, buffer_size=limits.MIB, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a whole Parquet file: {error}") from None


@dataclass(frozen=True)
class Selection:
    """Where in one file to find what was requested."""

    name: str
    kinds: Mapping[str, Kind]
    columns: Mapping[str, str]  # the formula's name -> the file's
    kept: Mapping[str, str]  # likewise
    partition: Mapping[str, str | None]  # the columns that its folders stand for
    notation: Notation

    @classmethod
    def of(cls, name: str, file: pq.ParquetFile, request: Request) -> "Selection":
        schema = _flattened(pa.Table.from_batches([], file.schema_arrow)).schema
        partition = {key: text for key, text in _partition(name).items() if key not in schema.names}
        header = [*schema.names, *partition]
        columns = {k: header[i] for k, i in locate(request.columns, header, name).items()}
        kept = {k: header[i] for k, i in locate(request.kept, header, name).items()}
        notation = Notation(request.options.decimal, request.options.date_order)
        selection = cls(name, request.columns, columns, kept, partition, notation)
        for column in selection._stored():
            if pa.types.is_nested(kind := schema.field(column).type):
                raise InputError(f"{name}: column {column!r} holds {kind}, not numbers, times or text.")
        return selection

    def batches(
        self, file: pq.ParquetFile, groups: Iterable[int], columns: list[str] | None, rows: int
    ) -> Iterator[pa.RecordBatch]:
        # One row group at a time: across them, Arrow keeps what it has read until the end.
        for group in groups:
            done = 0
            try:
                for batch in file.iter_batches(rows, [group], columns, use_threads=False):
                    done += len(batch)
                    yield batch
            except (pa.ArrowException, OSError) as error:
                done += sum(file.metadata.row_group(each).num_rows for each in range(group))
                raise InputError(f"{self.name} is damaged after row {done}: {error}") from None

    def tables(self, file: pq.ParquetFile, groups: Iterable[int]) -> Iterator[pa.Table]:
        for batch in self.batches(file, groups, self._stored() or None, _BATCH_ROWS):
            table = _flattened(pa.Table.from_batches([batch]))
            for key in self.partition.keys() & {*self.columns.values(), *self.kept.values()}:
                table = table.append_column(key, pa.repeat(pa.scalar(self.partition[key], "str"), len(table)))
            if len(table):
                yield table

    def parts(self, tables: Sequence[pa.Table]) -> dict[str, list[Column]]:
        """Each column, in pieces."""
        try:
            return {
                name: [_column(array, self.kinds[name]) for table in tables for array in table[column].chunks]
                for name, column in self.columns.items()
            }
        except pa.ArrowException as error:
            raise InputError(
                f"{self.name} has a column that is not numbers, times or text: {error}"
            ) from None

    def _stored(self) -> list[str]:
        wanted = dict.fromkeys([*self.columns.values(), *self.kept.values()])
        return [each for each in wanted if each not in self.partition]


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
