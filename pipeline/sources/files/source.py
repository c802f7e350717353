"""Files as a source of blocks."""

import os
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing

from ogam_core.data.columns import Kind
from pipeline.decoding import limits
from pipeline.sources.base import Batch, Position, Reference
from pipeline.sources.files.ledger import Ledger
from pipeline.sources.files.opening import OpenFile, expand, is_stream
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.parquet_file import ParquetReader
from pipeline.sources.files.reader import FileChunk, Request

# Enough work to outweigh the 10 to 20 ms that a task costs.
CHUNK_ROWS = 250_000


class Files:
    """Opens files in turn, having checked the columns of all: a bad one is reported before any work."""

    def __init__(self, paths: Sequence[str], request: Request) -> None:
        self.paths = expand(paths)
        self._request = request
        self._held: dict[str, OpenFile] = {}
        self.all_parquet = True
        try:
            for path in self.paths:
                file = OpenFile(path, request)
                self.all_parquet &= isinstance(file.reader, ParquetReader)
                if is_stream(path) or not self._held:
                    self._held[path] = file
                else:
                    file.close()
        except BaseException:
            self.close()
            raise

    def open(self, path: str) -> OpenFile:
        return self._held.pop(path, None) or OpenFile(path, self._request)

    def chunks(self, rows: int) -> Iterator[FileChunk]:
        """Every row of every file, with no regard to what a store has read."""
        with closing(self):
            for path in self.paths:
                with closing(self.open(path)) as file:
                    while chunk := file.reader.take(rows):
                        yield chunk

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1].close()


class FileSource:
    """The rows of some files that are not yet in a store. Blocks close by size alone, and span files.

    A block holds at most `held_rows`. Beyond those it can only refer to row groups.
    """

    def __init__(
        self,
        paths: Sequence[str],
        columns: Mapping[str, Kind],
        position: Position,
        options: FileOptions,
        chunk_rows: int = CHUNK_ROWS,
        held_rows: int | None = None,
    ) -> None:
        self._files = Files(paths, Request(dict(columns), options))
        self._waiting = deque(self._files.paths)
        self._position = position
        self._ledger = Ledger(position.get("files", []), options.replaced)
        self._chunk_rows, self._held_rows = chunk_rows, held_rows
        streams = any(map(is_stream, self._waiting))
        self._sizes = {} if streams else {path: os.path.getsize(path) for path in self._waiting}
        self.size_hint = None if streams else sum(self._sizes.values())
        self.all_parquet = self._files.all_parquet
        self._finished_bytes = 0
        self._read_bytes = 0.0
        self._file: OpenFile | None = None

    def read(self, rows: int) -> Batch | None:
        chunks: list[FileChunk | Reference] = []
        size, held, room = rows, min(rows, self._held_rows or rows), limits.BLOCK_BYTES
        while rows > 0 and held > 0 and room > 0 and (file := self._current()):
            reader, wanted = file.reader, min(rows, held)
            chunk: FileChunk | Reference | None = None
            if group := reader.group(size):
                if group.start < reader.rows or len(group) > size:
                    wanted = min(wanted, group.stop - reader.rows)
                elif len(group) > rows:
                    break  # the next block has room for it, whole
                else:
                    chunk = reader.refer(min(rows, self._chunk_rows))
            # Equal chunks, so that no worker waits for another at the end of a block.
            remaining_chunks = -(-wanted // self._chunk_rows)
            if chunk is None and (chunk := reader.take(-(-wanted // remaining_chunks))):
                held, room = held - len(chunk), room - chunk.nbytes
            if chunk:
                chunks.append(chunk)
                rows -= len(chunk)
                self._ledger.record(reader)
                self._read_bytes = self._finished_bytes + (file.bytes_read() if self._sizes else 0)
            else:
                self._read_bytes = self._finished_bytes = self._finished_bytes + self._sizes.get(file.path, 0)
                file.close()
                self._file = None
        position, entries = self._position, self._ledger.entries()
        return (
            Batch(chunks, lambda: {**position, "files": [each.document for each in entries]})
            if chunks
            else None
        )

    def progress(self) -> float | None:
        """The fraction read, or None if the total is unknown."""
        return min(self._read_bytes / self.size_hint, 1.0) if self.size_hint else None

    def committed(self, position: Position) -> None:
        """A file needs no word of it."""

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._files.close()

    def _current(self) -> OpenFile | None:
        if self._file is None and self._waiting:
            self._file = self._files.open(self._waiting.popleft())  # held first, for close() after an error
            self._file = self._ledger.resume(self._file, self._files.open)
        return self._file
