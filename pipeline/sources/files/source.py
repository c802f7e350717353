"""Files as a source of blocks."""

import os
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from functools import cache
from typing import Any

from ogam_core.data.columns import Kind, Labels
from ogam_core.data.frames import FIRST_VALUES, is_factor, is_time
from ogam_core.data.numbers import means_missing
from ogam_core.errors import InputError
from pipeline.decoding import limits
from pipeline.sources.base import Batch, CarriedSplit, Position, Receipt, Split
from pipeline.sources.files.delta import DeltaCursor, DeltaLog, DeltaPart
from pipeline.sources.files.ledger import FileLedger
from pipeline.sources.files.listing import DeltaFolder, FilePart, expand, table_around
from pipeline.sources.files.opening import OpenFile
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.parquet_chunks import ParquetChunk, RowGroups
from pipeline.sources.files.parquet_file import ParquetReader
from pipeline.sources.files.positions import FileEntry
from pipeline.sources.files.reader import ColumnRequest, EmptyFile, FileChunk

# Enough work to outweigh the 10 to 20 ms that a task costs.
CHUNK_ROWS = 250_000
_MOST_SURVEYED = 100


def _all_of(found: FilePart | DeltaFolder) -> Sequence[FilePart]:
    return DeltaLog(found).current() if isinstance(found, DeltaFolder) else [found]


class Files:
    """Opens files in turn, having checked the columns of all: a bad one is reported before any work."""

    def __init__(
        self,
        paths: Sequence[str],
        request: ColumnRequest,
        choose: Callable[[FilePart | DeltaFolder], Sequence[FilePart]] = _all_of,
        pipes: Mapping[str, OpenFile] | None = None,  # those that are already open
    ) -> None:
        self.request = request
        self.parts: list[FilePart] = []
        self._held = dict(pipes or {})
        self.all_parquet = True
        empty = None
        try:
            chosen = [choose(found) for found in expand(paths)]
            for part in (part for parts in chosen for part in parts):
                try:
                    file = self.open(part)
                except EmptyFile as error:  # among many parts, an empty one is no error
                    empty = error
                    continue
                self.parts.append(part)
                self.all_parquet &= isinstance(file.reader, ParquetReader)
                if part.is_stream or not self._held:
                    self._held[part.path] = file
                else:
                    file.close()
        except BaseException:
            self.close()
            raise
        if empty and not self.parts and all(chosen):
            raise empty

    def open(self, part: FilePart) -> OpenFile:
        return self._held.pop(part.path, None) or OpenFile(part, self.request)

    def chunks(self, rows: int) -> Iterator[FileChunk]:
        """Every row of every file, with no regard to what a store has read."""
        with closing(self):
            for part in self.parts:
                with closing(self.open(part)) as file:
                    while chunk := file.reader.take(rows):
                        yield chunk

    def first_values(self, names: Collection[str]) -> dict[str, list[Any]]:
        """Each column's in each file, until one has a type or there is enough text. No row is taken."""
        found: dict[str, list[Any]] = {name: [] for name in names}
        wanted = dict.fromkeys(names, FIRST_VALUES)
        for part in self.parts[:_MOST_SURVEYED]:
            if not wanted:
                break
            file = self._held.get(part.path) or OpenFile(part, self.request)
            try:
                for name in wanted:
                    found[name].append(values := file.reader.first_values(name))
                    wanted[name] -= _present(values) if isinstance(values, Labels) else FIRST_VALUES
            finally:
                if part.path not in self._held:
                    file.close()
            wanted = {name: count for name, count in wanted.items() if count > 0}
        return found

    def want(self, columns: Mapping[str, Kind]) -> None:
        self.request = replace(self.request, columns=columns)
        for file in self._held.values():
            file.want(self.request)

    def release_pipes(self) -> dict[str, OpenFile]:
        return {part.path: self._held.pop(part.path) for part in self.parts if part.is_stream}

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1].close()


def _present(texts: Labels) -> int:
    present = [not means_missing(name) for name in texts.names]
    return sum(code >= 0 and present[code] for code in texts.codes.tolist())


def _joined(values: Sequence[Any]) -> Any:
    """A column with a type, if there is one, or else all the text."""
    is_typed = values and not isinstance(values[-1], Labels)
    return values[-1] if is_typed else Labels.concatenate([Labels.of([]), *values])


class FileSource:
    """The rows of some files that are not yet in a store. Blocks close by size alone, and span files.

    A block holds at most `held_rows`. Beyond those it can only refer to row groups. `first_columns` are the
    model's under the names that the store began with, which entries of format 1 depend on.
    """

    workers_read = True  # whether the workers can open these files

    def __init__(
        self,
        paths: Sequence[str],
        columns: Mapping[str, Kind],
        position: Position,
        options: FileOptions,
        chunk_rows: int = CHUNK_ROWS,
        held_rows: int | None = None,
        first_columns: Mapping[str, Kind] | None = None,
        former_names: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._paths, self._first_columns = paths, first_columns or columns
        self._request = ColumnRequest(dict(columns), options, former_names=former_names or {})
        self._chunk_rows, self._held_rows = chunk_rows, held_rows
        self._table_around = cache(lambda folder, system: table_around(os.path.join(folder, "part"), system))
        self._finished_bytes = 0
        self._read_bytes = 0.0
        self._file: OpenFile | None = None
        self._start(position, {})

    def resume_from(self, position: Position) -> None:
        """Take another position, before the first `read`. A pipe stays open, and loses no row."""
        pipes, self._request = self._files.release_pipes(), self._files.request
        self._files.close()
        self._start(position, pipes)

    def _start(self, position: Position, pipes: Mapping[str, OpenFile]) -> None:
        self._position = position
        self._ledger = FileLedger(position.get("files", []), self._request.options, self._first_columns)
        self._cursors: dict[str, dict[str, Any]] = dict(position.get("delta", {}))
        self._given = dict(self._cursors)  # as the last batch had them
        self._ends: dict[str, DeltaCursor] = {}
        self._files = Files(self._paths, self._request, self._unread, pipes)
        self._waiting = deque(self._files.parts)
        streams = any(part.is_stream for part in self._waiting)
        self._sizes = {} if streams else {part.path: part.system.size(part.path) for part in self._waiting}
        self.size_hint = None if streams else sum(self._sizes.values())
        self.all_parquet = self._files.all_parquet

    def survey(self, candidates: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Which of these bare columns are factors, and which of all the columns of numbers hold times.

        Ask before the first `read`. The factors are then read as labels.
        """
        columns = self._files.request.columns
        values = self._files.first_values([name for name, kind in columns.items() if kind == "number"])
        factors = tuple(name for name in candidates if name not in values or is_factor(_joined(values[name])))
        self._files.want({name: "label" if name in factors else kind for name, kind in columns.items()})
        # One file of times is enough: the others may hold them as milliseconds.
        times = (name for name in values if name not in factors and any(map(is_time, values[name])))
        return factors, tuple(times)

    def read(self, rows: int) -> Batch | None:
        chunks: list[FileChunk | Split] = []
        size, held, room = rows, min(rows, self._held_rows or rows), limits.BLOCK_BYTES
        while rows > 0 and held > 0 and room > 0 and (file := self._current()):
            reader, wanted = file.reader, min(rows, held)
            chunk: FileChunk | Split | None = None
            if self.workers_read and (group := reader.group(size)):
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
                self._record(file)
                self._read_bytes = self._finished_bytes + (file.bytes_read() if self._sizes else 0)
            else:
                self._finished_bytes += self._sizes.get(file.part.path, 0)
                self._read_bytes = self._finished_bytes
                file.close()
                self._file = None
        if self._file is None and not self._waiting:
            self._cursors |= {table: asdict(end) for table, end in self._ends.items()}
        return self._batch(chunks)

    def progress(self) -> float | None:
        """The fraction read, or None if the total is unknown."""
        return min(self._read_bytes / self.size_hint, 1.0) if self.size_hint else None

    def committed(self, position: Position) -> None:
        """A file needs no word of it."""

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._files.close()

    def _unread(self, found: FilePart | DeltaFolder) -> Sequence[FilePart]:
        if isinstance(found, DeltaFolder):
            table = DeltaLog(found)
            if table.id in self._ends:  # a copy of one that this run already reads
                return []
            self._ends[table.id] = table.end
            return table.unread(
                self._cursors, self._ledger.entries(), self._holds, self._request.options.replaced
            )
        if self._ledger.has_all_of(found):
            return []
        if not found.is_stream and (
            around := self._table_around(os.path.dirname(found.real_path), found.system)
        ):
            raise InputError(
                f"{found.path} is one file of the {around[0]} table {around[1]}, and may hold deleted rows. "
                "Give the table's folder as the source, or copy the file out of it."
            )
        return [found]

    def _holds(self, part: FilePart, entry: FileEntry) -> bool:
        with closing(OpenFile(part, replace(self._request, columns={}))) as file:
            return self._ledger.holds(file, entry)

    def _batch(self, chunks: list[FileChunk | Split]) -> Batch | None:
        if not (chunks or self._ledger.upgraded or self._cursors != self._given):
            return None
        self._given, self._ledger.upgraded = dict(self._cursors), False
        position = self._position | ({"delta": self._given} if self._given else {})
        documents = self._ledger.later_documents()

        def locate(receipts: Sequence[Receipt]) -> Position:
            for each, receipt in zip(chunks, receipts, strict=True):
                if isinstance(each, RowGroups):
                    each.checksums = receipt
            return position | {"files": documents()}

        splits = [
            each
            if isinstance(each, Split)
            else CarriedSplit(list(each.chunks()) if isinstance(each, ParquetChunk) else [each])
            for each in chunks
        ]
        return Batch(splits, locate, self.progress())

    def _record(self, file: OpenFile) -> None:
        part, reader = file.part, file.reader
        if isinstance(part, DeltaPart):
            cursor = part.end if reader.is_at_end() else replace(part.start, rows=reader.rows)
            self._cursors[part.table] = asdict(cursor)
        else:
            self._ledger.record(file)

    def _current(self) -> OpenFile | None:
        if self._file is None and self._waiting:
            self._file = file = self._files.open(self._waiting.popleft())  # held, for close() after an error
            if isinstance(file.part, DeltaPart) and isinstance(file.reader, ParquetReader):
                file.reader.skip_unchecked(file.part.start.rows)
            else:
                self._file = self._ledger.resume(file)
        return self._file
