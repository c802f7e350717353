"""Parquet and Feather files behind one interface: groups of rows, of which some columns can be read."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from ogam_core.errors import InputError

from ....decoding import limits
from ..storage.file_systems import Fetching

# The wanted columns of a row group in S3 are fetched side by side, unless they take more memory than this.
_MOST_FETCHED = 128 * limits.MIB


class ColumnarFile(ABC):
    def __init__(self, name: str, schema: pa.Schema, group_rows: Iterable[int], size: int) -> None:
        self.name, self.schema = name, schema
        self.starts = [0, *accumulate(group_rows)]  # each group's first row, and then the file's length
        self.groups = range(len(self.starts) - 1)
        # So many whole rows take little memory, even if they hold images.
        self.step = max(limits.CHUNK_BYTES * self.starts[-1] // max(size, 1), 1)

    def batches(
        self, groups: Iterable[int], columns: list[str] | None, rows: int
    ) -> Iterator[pa.RecordBatch]:
        # One group at a time: across them, Arrow keeps what it has read until the end.
        for group in groups:
            done = self.starts[group]
            try:
                for batch in self._batches(group, columns, rows):
                    done += len(batch)
                    yield batch
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"{self.name} is damaged after row {done}: {error}") from None

    def with_nanoseconds(self) -> "ColumnarFile":
        """The file with INT96 times as Arrow reads them by default, which is wrong beyond the year 2262."""
        return self

    @abstractmethod
    def _batches(self, group: int, columns: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]: ...


class ParquetFile(ColumnarFile):
    def __init__(
        self, name: str, source: str | BinaryIO, footer: pq.FileMetaData | None = None, unit: str = "us"
    ) -> None:
        try:
            # Buffered, so that a huge row group is not loaded whole.
            self._file = pq.ParquetFile(
                source,
                metadata=footer,
                buffer_size=limits.MIB,
                pre_buffer=False,
                coerce_int96_timestamp_unit=unit,
            )
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{name} is not a whole Parquet file: {error}") from None
        self._source, self.footer = source, self._file.metadata
        groups = [self.footer.row_group(each) for each in range(self.footer.num_row_groups)]
        size = sum(each.total_byte_size for each in groups)
        super().__init__(name, self._file.schema_arrow, (each.num_rows for each in groups), size)

    def with_nanoseconds(self) -> "ParquetFile":
        return ParquetFile(self.name, self._source, self.footer, "ns")

    def close(self) -> None:
        self._file.close()

    def _batches(self, group: int, columns: list[str] | None, rows: int) -> Iterator[pa.RecordBatch]:
        if columns and isinstance(self._source, Fetching):
            ranges = list(self._ranges(group, columns))
            if sum(stop - start for start, stop in ranges) <= _MOST_FETCHED:
                self._source.fetch(ranges)
        return self._file.iter_batches(rows, [group], columns, use_threads=False)

    def _ranges(self, group: int, columns: list[str]) -> Iterator[tuple[int, int]]:
        for chunk in map(self.footer.row_group(group).column, range(self.footer.num_columns)):
            if chunk.path_in_schema in columns:
                start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
                yield start, start + chunk.total_compressed_size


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
    """Arrow's IPC stream format has no index, so it is copied to a format that has one."""
    try:
        with pa.ipc.open_stream(source) as batches, pq.ParquetWriter(copy, batches.schema) as writer:
            for batch in batches:
                batch.validate(full=True)
                writer.write_batch(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a whole Arrow stream: {error}") from None
    return copy
