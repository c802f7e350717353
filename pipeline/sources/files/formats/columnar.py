"""Parquet and Feather files behind one interface: groups of rows, of which some columns can be read."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ogam_core.errors import InputError

from ....decoding import limits
from ..storage.file_systems import Prefetching

# The wanted columns of a row group in S3 are fetched side by side, unless they take more memory than this.
_MOST_FETCHED = 128 * limits.MIB


class ColumnarFile(ABC):
    """A file's schema and row groups."""

    def __init__(self, name: str, schema: pa.Schema, group_rows: Iterable[int], size: int) -> None:
        self.name, self.schema = name, schema
        self.starts = [0, *accumulate(group_rows)]  # each group's first row, and then the file's length
        self.groups = range(len(self.starts) - 1)
        # So many whole rows take little memory, even if they hold images.
        self.step = max(limits.CHUNK_BYTES * self.starts[-1] // max(size, 1), 1)

    def batches(
        self, groups: Iterable[int], columns: list[str] | None, rows: int
    ) -> Iterator[pa.RecordBatch]:
        """The rows of these groups, at most so many at a time. `columns` None stands for all of them."""
        # One group at a time: across them, Arrow keeps what it has read until the end.
        for group in groups:
            done = self.starts[group]
            try:
                for batch in self._batches(group, columns, rows):
                    done += len(batch)
                    yield batch
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"{self.name} is damaged after row {done}: {error}") from None

    def extremes(self, column: str) -> pa.Array | None:
        """Values that include a column's least and greatest, if the file's index has them."""
        return None

    @abstractmethod
    def _batches(self, group: int, columns: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]: ...


class ParquetFile(ColumnarFile):
    time_unit = "us"  # for Spark's INT96 times, which overflow as nanoseconds
    keeps_long_values_encoded = True

    def __init__(self, name: str, source: str | BinaryIO, footer: pq.FileMetaData | None = None) -> None:
        self.source = source
        try:
            self._file = self._reader(footer)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{name} is not a whole Parquet file: {error}") from None
        self.footer = self._file.metadata
        self._paths = [self.footer.schema.column(at).path for at in range(self.footer.num_columns)]
        groups = [self.footer.row_group(each) for each in range(self.footer.num_row_groups)]
        size = sum(each.total_byte_size for each in groups)
        super().__init__(name, self._file.schema_arrow, (each.num_rows for each in groups), size)

    def close(self) -> None:
        self._file.close()

    def extremes(self, column: str) -> pa.Array | None:
        found = [each.statistics for group in self.groups for each in self._chunks(group, [column])]
        values = [value for each in found if each and each.has_min_max for value in (each.min, each.max)]
        return pa.array(values) if values else None

    def _batches(self, group: int, columns: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        chunks = self._chunks(group, columns)
        is_small = sum(each.total_compressed_size for each in chunks) <= _MOST_FETCHED
        if columns and is_small and isinstance(self.source, Prefetching):
            self.source.prefetch(map(_byte_range, chunks))
        rows, encoded = self._within_memory(group, chunks, rows)
        file = self._reader(self.footer, encoded) if encoded else self._file
        return file.iter_batches(rows, [group], columns, use_threads=False)

    def _within_memory(self, group: int, chunks: list[Any], rows: int) -> tuple[int, list[str]]:
        """How many rows to read at a time, and which columns to read as dictionaries, to fit in a chunk.

        A value in a dictionary is stored once, but decoding copies it for each row that has it. A large
        column is read in short batches instead, because Arrow adds all its other values to the dictionary.
        """
        if not (length := self.starts[group + 1] - self.starts[group]):
            return rows, []
        room = limits.CHUNK_BYTES / min(rows, length)  # for one row
        sizes = {
            c.path_in_schema: c.total_uncompressed_size for c in chunks if "BYTE_ARRAY" in c.physical_type
        }
        row_bytes, encoded = sum(sizes.values()) / length, []
        suspects = [
            c.path_in_schema
            for c in chunks
            if c.has_dictionary_page and sizes.get(c.path_in_schema, 0) > room
        ]
        probe = self._reader(self.footer, suspects) if suspects else self._file
        for column in suspects:
            longest = _longest_in_dictionary(
                next(probe.iter_batches(1, [group], [column], use_threads=False))
            )
            if longest <= room:
                continue
            if self.keeps_long_values_encoded and sizes[column] <= limits.CHUNK_BYTES:
                encoded.append(column)
            else:
                row_bytes += longest
        return max(min(rows, int(limits.CHUNK_BYTES / max(row_bytes, 1))), 1), encoded

    def _chunks(self, group: int, columns: list[str] | None) -> list[Any]:
        """The footer's entries for these columns in one row group."""
        indices = [at for at, path in enumerate(self._paths) if columns is None or path in columns]
        return [*map(self.footer.row_group(group).column, indices)]

    def _reader(self, footer: pq.FileMetaData | None, encoded: list[str] | None = None) -> Any:
        # Buffered, so that a huge row group is not loaded whole.
        return pq.ParquetFile(
            self.source,
            metadata=footer,
            read_dictionary=encoded,
            buffer_size=limits.MIB,
            pre_buffer=False,
            coerce_int96_timestamp_unit=self.time_unit,
        )


def _byte_range(chunk: Any) -> tuple[int, int]:
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    return start, start + chunk.total_compressed_size


def _longest_in_dictionary(batch: pa.RecordBatch) -> int:
    """The size in bytes of the longest value in the dictionary of a batch of one column, at any depth."""
    array = batch.column(0)
    while pa.types.is_nested(array.type):
        array = array.field(0) if pa.types.is_struct(array.type) else array.values
    if not pa.types.is_dictionary(array.type):
        return 0
    return pc.max(pc.binary_length(array.dictionary)).as_py() or 0


class FeatherFile(ColumnarFile):
    """Arrow's IPC file format."""

    def __init__(self, name: str, source: str | BinaryIO) -> None:
        try:
            self._source = pa.OSFile(source) if isinstance(source, str) else source
            schema, first = self._reader([]).schema, self._reader([0])
            sizes = [len(first.get_batch(each)) for each in range(first.num_record_batches)]
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{name} is not a whole Feather file of version 2: {error}") from None
        super().__init__(name, schema, sizes, self._source.seek(0, os.SEEK_END))

    def _reader(self, fields: list[int]) -> pa.ipc.RecordBatchFileReader:
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        return pa.ipc.open_file(self._source, options=options)

    def _batches(self, group: int, columns: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        fields = [
            index
            for index, name in enumerate(self.schema.names)
            if any(each == name or each.startswith(name + ".") for each in columns or ())
        ]
        batch = self._reader(fields).get_batch(group)
        batch.validate(full=True)  # the format is Arrow's memory as it stands, offsets and all
        return (batch.slice(start, rows) for start in range(0, len(batch), rows))


def stream_as_parquet(name: str, source: str | BinaryIO, copy: BinaryIO) -> BinaryIO:
    """Copy an Arrow IPC stream into `copy` as Parquet, because the stream has no index of its rows."""
    try:
        with pa.ipc.open_stream(source) as batches, pq.ParquetWriter(copy, batches.schema) as writer:
            for batch in batches:
                batch.validate(full=True)
                writer.write_batch(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a whole Arrow stream: {error}") from None
    return copy
