"""What CSV and JSON Lines have in common: records that are lines, known by a checksum of their text."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ogam_core.data.columns import Kind, Labels
from ogam_core.data.frames import FIRST_VALUES
from ogam_core.data.numbers import means_missing
from pipeline.decoding.chunks import Decoded, Record
from pipeline.decoding.lines import LineQueue, Lines
from pipeline.decoding.notation import Notation
from pipeline.decoding.text_columns import typed_column
from pipeline.sources.files.positions import OPENING_ROWS, FileEntry, PartitionValues
from pipeline.sources.files.reader import FileChunk, FileReader

_SKIP_ROWS = 250_000
# So many rows are looked at without being taken, which a pipe could not undo.
_PEEK_ROWS = 50_000


@dataclass(frozen=True)
class TextChunk(FileChunk):
    lines: Lines
    constants: PartitionValues  # the wanted columns that folders stand for
    notation: Notation

    @property
    def nbytes(self) -> int:
        return len(self.lines.data)

    def __len__(self) -> int:
        return len(self.lines)

    def decode(self, columns: Mapping[str, Kind]) -> Decoded:
        decoded = self.decode_stored({k: kind for k, kind in columns.items() if k not in self.constants})
        found, faults = dict(decoded.columns), decoded.faults
        for name in columns.keys() & self.constants.keys():
            notation = Notation(na=self.notation.na, spreadsheet=False)
            found[name], more = typed_column(self._constant(name), name, columns[name], notation, self.where)
            faults = more | faults
        return Decoded({name: found[name] for name in columns}, faults)

    def texts(self, names: Sequence[str]) -> dict[str, Labels]:
        stored = self.stored_texts([name for name in names if name not in self.constants])
        return {name: stored[name] if name in stored else self._constant(name) for name in names}

    @abstractmethod
    def decode_stored(self, columns: Mapping[str, Kind]) -> Decoded: ...

    @abstractmethod
    def stored_texts(self, names: Sequence[str]) -> dict[str, Labels]: ...

    def records(self, indices: Sequence[int]) -> list[Record]:
        return [
            Record(self.where(i), self.lines.record(i).decode(errors="backslashreplace")) for i in indices
        ]

    def _constant(self, name: str) -> Labels:
        return Labels.of([self.constants[name]])[np.zeros(len(self), np.intp)]


class TextReader(FileReader):
    constants: PartitionValues

    def __init__(self, name: str, partition: PartitionValues, queue: LineQueue) -> None:
        super().__init__(name, partition)
        self.queue = queue
        self._opening = queue.fingerprint(OPENING_ROWS)

    @abstractmethod
    def chunk(self, first_row: int, lines: Lines) -> TextChunk: ...

    @abstractmethod
    def notation_of(self, name: str) -> Notation: ...

    @abstractmethod
    def values(self, record: bytes) -> Sequence[Any]:
        """All the fields of a record."""

    def first_values(self, name: str) -> Labels:
        if name in self.constants:
            return Labels.of([self.constants[name]])
        for rows in (FIRST_VALUES, _PEEK_ROWS):
            if not len(lines := self.queue.peek(rows)):
                return Labels.of([])
            labels = self.chunk(0, lines).stored_texts([name])[name]
            labels = Labels(labels.codes, self.notation_of(name).standard(labels.names))
            if not all(map(means_missing, labels.names)):
                break
        return labels

    def take(self, rows: int) -> FileChunk | None:
        lines = self.queue.take(rows)
        self.rows += len(lines)
        return self.chunk(self.rows - len(lines), lines) if len(lines) else None

    def is_at_end(self) -> bool:
        return not len(self.queue.peek(1))

    def opening(self, rows: int, width: int | None) -> str:
        return self.queue.fingerprint(rows)

    def holds(self, entry: FileEntry) -> bool:
        ahead = entry.rows - self.rows
        if ahead > _PEEK_ROWS or len(self.queue.peek(ahead)) < ahead:
            self._skip(entry.rows)
        return self.queue.fingerprint(entry.rows - self.rows) == entry.fingerprint

    def reaches(self, rows: int) -> bool:
        return self.rows >= rows or len(self.queue.peek(rows - self.rows)) == rows - self.rows

    def first_rows(self, rows: int) -> Iterator[Sequence[Any]]:
        return map(self.values, self.queue.peek(rows).records())

    def skip_to(self, entry: FileEntry) -> bool:
        self._skip(entry.rows)
        return self.rows == entry.rows

    def later_entry(self) -> Callable[[], FileEntry]:
        fingerprint = self.queue.fingerprint()
        entry = FileEntry(self.rows, fingerprint, fingerprint if self.rows < OPENING_ROWS else self._opening)
        return lambda: entry

    def _skip(self, rows: int) -> None:
        while self.rows < rows and (count := len(self.queue.take(min(rows - self.rows, _SKIP_ROWS)))):
            self.rows += count
