"""One block of files: which stretches the workers read for themselves, and which the coordinator carries."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ogam_core.errors import InputError

from ...decoding import limits
from ..base import CarriedSplit, Receipt, Split, chunks_of
from .formats.parquet_chunks import ParquetChunk
from .formats.reader import Arrival, FileChunk
from .formats.text_splits import TextRange
from .opening import OpenFile

# Enough work to outweigh the 10 to 20 ms that a task costs.
CHUNK_ROWS = 250_000
# A shorter block is read by the coordinator, which can count its rows exactly.
FEWEST_SHARED = 100_000
# A long block has at least so many splits, where its files allow.
FEWEST_SPLITS = 16
# One worker reads a split from end to end. So beyond so many rows it must be a small share of the input, and
# otherwise the coordinator reads it and hands it round.
LONGEST_SPLIT, LARGEST_SHARE = 1 << 22, 1 / 8

_ROW = re.compile(r" row (\d+)")


@dataclass(frozen=True)
class PlanLimits:
    chunk_rows: int
    held_rows: int | None  # the most that a block carries as text, or as parts of row groups
    shares_disk: bool  # whether workers see the coordinator's files
    input_bytes: int


class BlockPlan:
    def __init__(self, rows: int, bounds: PlanLimits) -> None:
        self.splits: list[Split] = []
        self._size, self._bounds = rows, bounds
        self._rows, self._held, self._bytes = rows, min(rows, bounds.held_rows or rows), limits.BLOCK_BYTES
        self._arrivals: dict[int, tuple[Arrival, Receipt]] = {}  # by split, with the receipt if it is carried
        self._renamed: dict[str, tuple[str, int]] = {}

    @property
    def is_full(self) -> bool:
        return min(self._rows, self._held, self._bytes) <= 0

    def fill_from(self, file: OpenFile) -> None:
        """Until the block is full or the file has ended."""
        while not (self.is_full or file.reader.is_at_end()):
            is_shared = self._bounds.shares_disk or file.part.is_remote
            split = self._proposed(file, is_shared)
            if split is None:
                self._take(file)
            elif self.splits and len(split) > self._room(split, is_shared):
                self._rows = 0  # the next block has room for it, whole
            else:
                self._refer(file, split, is_shared)

    def settle(self, receipts: Sequence[Receipt]) -> None:
        for index, (arrival, own) in self._arrivals.items():
            self._renamed |= arrival(receipts[index] if own is None else own)

    def place(self, text: str) -> str:
        """A record's position, with its row counted from the start of its file."""
        for row in _ROW.finditer(text) if self._renamed else ():
            if found := self._renamed.get(text[: row.start()]):
                return f"{found[0]} row {found[1] + int(row[1])}{text[row.end() :]}"
        return text

    def _proposed(self, file: OpenFile, is_shared: bool) -> Split | None:
        reader, size = file.reader, self._size
        if size < FEWEST_SHARED and not reader.needs_splits:
            return None
        usual = min(self._bounds.chunk_rows, size)
        step = max(usual, size // FEWEST_SPLITS) if is_shared else usual
        split = reader.next_split(max(min(step, self._rows), usual // 2))
        if split is None or reader.needs_splits:
            return split
        is_uncut = isinstance(split, TextRange) and not split.form.can_start_anywhere
        if len(split) > size or (is_uncut and not is_shared):
            return None
        if len(split) <= LONGEST_SPLIT:
            return split
        share = file.size * reader.share_of(split) / max(self._bounds.input_bytes, 1)
        return split if is_shared and (len(split) <= step or share <= LARGEST_SHARE) else None

    def _room(self, split: Split, is_shared: bool) -> int:
        return self._rows if is_shared or not isinstance(split, TextRange) else min(self._rows, self._held)

    def _refer(self, file: OpenFile, split: Split, is_shared: bool) -> None:
        arrival, receipts = file.reader.refer(split), list[Receipt]()
        self._rows -= len(split)
        if not is_shared:  # cut as for workers, so that the model is the same wherever they are
            pieces = [each for each in chunks_of([split], receipts) if isinstance(each, FileChunk)]
            self._held -= len(split) * isinstance(split, TextRange)
            self._bytes -= sum(each.nbytes for each in pieces)
            split = CarriedSplit(pieces)
        self._arrivals[len(self.splits)] = arrival, receipts[0] if receipts else None
        self.splits.append(split)

    def _take(self, file: OpenFile) -> None:
        reader, wanted = file.reader, min(self._rows, self._held)
        if self._size >= FEWEST_SHARED:
            wanted = min(wanted, reader.before_split() or wanted)
        # Equal chunks, so that no worker waits for another at the end of a block.
        chunks = -(-wanted // self._bounds.chunk_rows)
        chunk = reader.take(-(-wanted // chunks))
        if chunk is None:
            raise InputError(f"{reader.name} is damaged: it has fewer rows than its index says.")
        self._rows, self._held = self._rows - len(chunk), self._held - len(chunk)
        self._bytes -= chunk.nbytes
        self.splits.append(CarriedSplit(list(chunk.chunks()) if isinstance(chunk, ParquetChunk) else [chunk]))
