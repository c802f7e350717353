"""Files as a source of blocks."""

import os
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from functools import cache
from typing import Any

from ogam_core.data.columns import Kind
from ogam_core.errors import InputError

from ..base import Batch, Position, Receipt
from .formats.parquet_file import ParquetReader
from .formats.request import ColumnRequest
from .identity.delta import DeltaCursor, DeltaPart, DeltaReading
from .identity.ledger import FileLedger
from .opening import OpenFile
from .options import FileOptions
from .ordering import TimeOrder
from .parts import Files
from .planning import CHUNK_ROWS, BlockPlan, PlanLimits
from .positions import FileEntry
from .storage.file_systems import size_in
from .storage.listing import DeltaFolder, FilePart, table_around


class FileSource:
    """The rows of some files that are not yet in a store. Blocks close by size alone, and span files.

    A block carries at most `held_rows`, and beyond those it only says where its rows are. `first_columns` are
    the model's under the names that the store began with. With a `time` column, the files are read in its
    order.
    """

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
        shares_disk: bool = True,
        time: str | None = None,
    ) -> None:
        self._paths, self._first_columns = paths, first_columns or columns
        self._time = time
        self._request = ColumnRequest(dict(columns), options, former_names=former_names or {})
        self._limits = PlanLimits(chunk_rows, held_rows, shares_disk, 0)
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
        self._ledger = FileLedger(position.get("files", []), self._first_columns)
        self._cursors: dict[str, dict[str, Any]] = dict(position.get("delta", {}))
        self._given = dict(self._cursors)  # as the last batch had them
        self._ends: dict[str, DeltaCursor] = {}
        order = TimeOrder(self._time)
        self._files = Files(self._paths, self._request, self._unread, pipes, order.inspect)
        self._files.reorder(order.sorted(self._files.parts))
        self._ledger.report_unnamed()
        self._waiting = deque(self._files.parts)
        streams = any(part.is_stream for part in self._waiting)
        self._sizes = (
            {} if streams else {each.path: size_in(each.system.stamp(each.path)) for each in self._waiting}
        )
        self.size_hint = None if streams else sum(self._sizes.values())
        self._limits = replace(self._limits, input_bytes=self.size_hint or 0)
        self.all_parquet = self._files.all_parquet

    def first_values(self, names: Collection[str]) -> dict[str, list[Any]]:
        """Samples of wanted columns, one from each of the first few files. Ask before the first `read`."""
        return self._files.first_values(names)

    def want(self, columns: Mapping[str, Kind]) -> None:
        """Read the columns as these kinds. Say so before the first `read`."""
        self._files.want(columns)

    def read(self, rows: int) -> Batch | None:
        plan = BlockPlan(rows, self._limits)
        while not plan.is_full and (file := self._current()):
            before = len(plan.splits)
            plan.fill_from(file)
            if len(plan.splits) > before:
                self._record(file)
            if plan.is_full:
                self._read_bytes = self._finished_bytes + (file.bytes_read() if self._sizes else 0)
            else:
                self._finished_bytes += self._sizes.get(file.part.path, 0)
                self._read_bytes = self._finished_bytes
                file.close()
                self._file = None
        if self._file is None and not self._waiting:
            self._ledger.report_unnamed()
            self._cursors |= {table: asdict(end) for table, end in self._ends.items()}
        return self._batch(plan)

    def progress(self) -> float | None:
        """The fraction read, or None if the total is unknown."""
        return min(self._read_bytes / self.size_hint, 1.0) if self.size_hint else None

    def committed(self, position: Position) -> None:
        """Nothing to do: unlike a topic, a file keeps no position of its own."""

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._files.close()

    def _unread(self, found: FilePart | DeltaFolder) -> Sequence[FilePart]:
        """The files to open for this file or table: none if the store is known to have all its rows."""
        if isinstance(found, DeltaFolder):
            table = DeltaReading(found)
            if table.id in self._ends:  # a copy of one that this run already reads
                return []
            self._ends[table.id] = table.end
            entries = [each.entry for each in self._ledger.entries()]
            return table.unread(self._cursors, entries, self._holds, self._request.options.replaced)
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

    def _batch(self, plan: BlockPlan) -> Batch | None:
        """The planned block, or None if it has no rows and leaves the position as it was."""
        if not (plan.splits or self._ledger.upgraded or self._cursors != self._given):
            return None
        self._given, self._ledger.upgraded = dict(self._cursors), False
        position = self._position | ({"delta": self._given} if self._given else {})
        entries = self._ledger.entries()

        def locate(receipts: Sequence[Receipt]) -> Position:
            plan.settle(receipts)
            return position | {"files": [each.document for each in entries]}

        return Batch(plan.splits, locate, self.progress(), plan.place)

    def _record(self, file: OpenFile) -> None:
        part, reader = file.part, file.reader
        if isinstance(part, DeltaPart):
            cursor = part.end if reader.is_at_end() else replace(part.start, rows=reader.rows)
            self._cursors[part.table] = asdict(cursor)
        else:
            self._ledger.record(file)

    def _current(self) -> OpenFile | None:
        """The file being read, or else the next one, moved past the rows that the store has."""
        if self._file is None and self._waiting:
            self._file = file = self._files.open(self._waiting.popleft())  # held, for close() after an error
            if isinstance(file.part, DeltaPart) and isinstance(file.reader, ParquetReader):
                file.reader.skip_unchecked(file.part.start.rows)
            else:
                self._file = self._ledger.resume(file)
        return self._file
