"""What CSV and JSON Lines have in common: records that are lines, known by a checksum of their text."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ogam_core.data.columns import Kind, Labels, as_numbers
from ogam_core.data.frames import FIRST_VALUES
from ogam_core.data.numbers import means_missing
from ogam_core.data.schema import NO_SCHEMA, Schema
from ogam_core.numerics.arrays import Floats

from ....decoding.chunks import Decoded, Record
from ....decoding.limits import MIB
from ....decoding.lines import LineQueue, Lines, fingerprint_of
from ....decoding.notation import Notation
from ....decoding.text_columns import typed_column
from ...base import Split
from ..positions import OPENING_ROWS, FileEntry, PartitionValues, PendingEntry
from .reader import SAMPLE_ROWS, FileChunk, FileReader, ReceiptHandler, Renumbering
from .request import ColumnRequest
from .tallies import RunningTotal
from .text_splits import TextFormat, TextOrigin, TextRange, TextTally

RANGE_BYTES = 32 * MIB
# So many rows are looked at without being taken, which a pipe could not undo.
_PEEK_ROWS = 50_000


@dataclass(frozen=True)
class TextChunk(FileChunk):
    """Records of a text, and the values of the wanted columns that its folders stand for."""

    lines: Lines
    constants: PartitionValues  # the wanted columns that folders stand for
    notation: Notation

    @property
    def nbytes(self) -> int:
        return len(self.lines.data)

    def __len__(self) -> int:
        return len(self.lines)

    def decode(self, columns: Mapping[str, Kind], schema: Schema = NO_SCHEMA) -> Decoded:
        stored = {name: kind for name, kind in columns.items() if name not in self.constants}
        decoded = self.decode_stored(stored, schema)
        found, faults = dict(decoded.columns), decoded.faults
        for name in columns.keys() & self.constants.keys():
            notation = Notation(na=self.notation.na, spreadsheet=False).for_column(name, schema)
            found[name], more = typed_column(self._constant(name), name, columns[name], notation, self.where)
            faults = more | faults
        return Decoded({name: found[name] for name in columns}, faults)

    def texts(self, names: Sequence[str]) -> dict[str, Labels]:
        stored = self.stored_texts([name for name in names if name not in self.constants])
        return {name: stored[name] if name in stored else self._constant(name) for name in names}

    @abstractmethod
    def decode_stored(self, columns: Mapping[str, Kind], schema: Schema) -> Decoded:
        """`decode`, for columns that the text itself holds."""

    @abstractmethod
    def stored_texts(self, names: Sequence[str]) -> dict[str, Labels]:
        """`texts`, for columns that the text itself holds."""

    def records(self, indices: Sequence[int]) -> list[Record]:
        return [
            Record(self.where(i), self.lines.record(i).decode(errors="backslashreplace")) for i in indices
        ]

    def _constant(self, name: str) -> Labels:
        return Labels.of([self.constants[name]])[np.zeros(len(self), np.intp)]


class TextReader(FileReader):
    """A reader of records that are lines.

    It takes rows itself until a first split is made. From then on it only plans ranges of bytes.
    """

    constants: PartitionValues
    format: TextFormat

    def __init__(
        self, name: str, partition: PartitionValues, queue: LineQueue, request: ColumnRequest
    ) -> None:
        super().__init__(name, partition)
        self.queue = queue
        self._opening = queue.fingerprint(OPENING_ROWS)
        first = queue.peek(OPENING_ROWS)
        self._opening_rows, self._opening_bytes = len(first), len(first.data)
        self.origin: TextOrigin | None = None  # if workers can open it for themselves
        self._warnings = request.warnings
        self._total: RunningTotal | None = None  # once there are splits
        self._cut = 0  # the byte at which the next one starts

    @abstractmethod
    def notation_of(self, name: str) -> Notation: ...

    @abstractmethod
    def values(self, record: bytes) -> Sequence[Any]:
        """All the fields of a record."""

    def first_values(self, name: str, kind: Kind) -> Labels:
        if name in self.constants:
            return Labels.of([self.constants[name]])
        for rows in (FIRST_VALUES, _PEEK_ROWS):
            if not len(lines := self.queue.peek(rows)):
                return Labels.of([])
            chunk = self.format.chunk(0, lines, lambda: False)
            if kind == "label":
                labels = cast(Labels, chunk.decode({name: kind}).columns[name])
            else:
                labels = self.notation_of(name).standard(chunk.texts([name])[name])
            if not all(map(means_missing, labels.names)):
                break
        return labels

    def sample_of_numbers(self, name: str) -> Floats:
        if self.origin and self.origin.can_be_cut:
            # Its last rows take about as many bytes as its first.
            first, version = self.queue.peek(SAMPLE_ROWS), self.origin.version
            start = max(version.size - len(first.data), len(first.data))
            last = TextRange(version, self.origin.form, self.format, start, version.size, 0, 1).chunks()
            lines = Lines.joined([first, *(each.lines for each in last if isinstance(each, TextChunk))])
        else:  # a short file is seen whole
            lines = self.queue.peek(_PEEK_ROWS)
        if not len(lines):
            return np.zeros(0)
        return as_numbers(self.format.chunk(0, lines, lambda: False).decode({name: "number"}).columns[name])

    def take(self, rows: int) -> FileChunk | None:
        if self.needs_splits:
            return None
        lines = self.queue.take(rows)
        self.rows += len(lines)
        return self.format.chunk(self.rows - len(lines), lines, self.is_at_end) if len(lines) else None

    def next_split(self, rows: int) -> TextRange | None:
        if (origin := self.origin) is None or self.is_at_end():
            return None
        size, density = origin.version.size, origin.rows_per_byte
        step = max(min(int(rows / density), RANGE_BYTES), 1)
        if self.needs_splits:
            start, stop, skipped = self._cut, self._cut + step, 0
        else:
            # The first range passes over the rows that were taken, so it must reach beyond them.
            start, skipped, read = 0, self.rows, origin.tell()
            stop = max(read, int(skipped / density) + step, 4 * self._opening_bytes)
            is_worth_it = size - read > read / 4 if origin.can_be_cut else not skipped
            if not is_worth_it:
                return None
        stop = stop if origin.can_be_cut and size - stop > step / 4 else size
        estimate = max(round((stop - start) * density) - skipped, 1)
        return TextRange(origin.version, origin.form, self.format, start, stop, skipped, estimate)

    def pass_split(self, split: Split) -> ReceiptHandler:
        assert isinstance(split, TextRange)
        if self._total is None:
            self._total = RunningTotal(TextTally(self.rows, self.queue.size, self.queue.checksum))
        total, index, name, warnings = self._total, self._total.add(split), self.name, self._warnings
        self._cut, self.rows = split.stop, max(self.rows + len(split), self._opening_rows)

        def settle(receipt: TextTally) -> Renumbering:
            total.settle(index, receipt)
            for subject, text in receipt.warnings.items():
                warnings.about(name, subject)(text)
            return {receipt.name: (name, total.of_first(index).rows)} if receipt.name else {}

        return settle

    @property
    def needs_splits(self) -> bool:
        return self._total is not None

    def fraction(self) -> float | None:
        return self._cut / self.origin.version.size if self.origin and self.needs_splits else None

    def is_at_end(self) -> bool:
        return self.fraction() == 1 if self.needs_splits else not len(self.queue.peek(1))

    def opening(self, rows: int, width: int | None) -> str:
        return self.queue.fingerprint(rows)

    def holds(self, entry: FileEntry) -> bool:
        ahead = entry.rows - self.rows
        if ahead > _PEEK_ROWS or len(self.queue.peek(ahead)) < ahead:
            self.rows += self.queue.skip(entry.rows - self.rows)
        return self.queue.fingerprint(entry.rows - self.rows) == entry.fingerprint

    def reaches(self, rows: int) -> bool:
        return self.rows >= rows or len(self.queue.peek(rows - self.rows)) == rows - self.rows

    def first_rows(self, rows: int) -> Iterator[Sequence[Any]]:
        return map(self.values, self.queue.peek(rows).records())

    def skip_to(self, entry: FileEntry) -> bool:
        if entry.cut and self.origin and self.origin.can_be_cut:
            size, checksum = (int(each, 16) for each in entry.fingerprint.split("-"))
            self._total = RunningTotal(TextTally(entry.rows, size, checksum))
            self._cut, self.rows = entry.cut, entry.rows
        else:
            self.rows += self.queue.skip(entry.rows - self.rows)
        return self.rows == entry.rows

    def entry_so_far(self) -> PendingEntry:
        opening = self._opening if self.rows >= self._opening_rows else self.queue.fingerprint()
        if (total := self._total) is None:
            return PendingEntry(FileEntry(self.rows, self.queue.fingerprint(), opening))
        count = len(total)

        def totals() -> dict[str, Any]:
            tally = total.of_first(count)
            return {"rows": tally.rows, "fingerprint": fingerprint_of(tally.size, tally.checksum)}

        return PendingEntry(
            FileEntry(self.rows, "", opening, cut=0 if self.is_at_end() else self._cut), totals
        )
