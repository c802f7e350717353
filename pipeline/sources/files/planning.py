"""One block of files: which stretches the workers read for themselves, and which the coordinator carries."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ogam_core.errors import InputError

from ...decoding import limits
from ..base import CarriedSplit, Receipt, Split, chunks_of
from .formats.parquet_chunks import ParquetChunk
from .formats.reader import FileChunk, ReceiptHandler, Renumbering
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
    """The splits of one block of about so many rows, gathered from one file after another."""

    def __init__(self, rows: int, bounds: PlanLimits) -> None:
        self.splits: list[Split] = []
        self._size, self._bounds = rows, bounds
        self._rows, self._held, self._bytes = rows, min(rows, bounds.held_rows or rows), limits.BLOCK_BYTES
        # By the split's index. The receipt is there already if the coordinator has read the split.
        self._handlers: dict[int, tuple[ReceiptHandler, Receipt]] = {}
        self._renumbering: Renumbering = {}

    @property
    def is_full(self) -> bool:
        return min(self._rows, self._held, self._bytes) <= 0

    def fill_from(self, file: OpenFile) -> None:
        """Add the file's next rows, until the block is full or the file has ended."""
        while not (self.is_full or file.reader.is_at_end()):
            is_shared = self._bounds.shares_disk or file.part.is_remote
            split = self._proposed(file, is_shared)
            if split is None:
                self._add_chunk(file)
            elif self.splits and len(split) > self._room(split, is_shared):
                self._rows = 0  # the next block has room for it, whole
            else:
                self._add_split(file, split, is_shared)

    def settle(self, receipts: Sequence[Receipt]) -> None:
        """Give each file's reader the receipts of its splits."""
        for index, (handler, own) in self._handlers.items():
            self._renumbering |= handler(receipts[index] if own is None else own)

    def place(self, text: str) -> str:
        """Reword a record's position so that its row is counted from the start of its file."""
        for row in _ROW.finditer(text) if self._renumbering else ():
            if found := self._renumbering.get(text[: row.start()]):
                return f"{found[0]} row {found[1] + int(row[1])}{text[row.end() :]}"
        return text

    def _proposed(self, file: OpenFile, is_shared: bool) -> Split | None:
        """The file's next split, or None if the coordinator had better read the next rows itself."""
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
        """How many rows of such a split the block can still take."""
        return self._rows if is_shared or not isinstance(split, TextRange) else min(self._rows, self._held)

    def _add_split(self, file: OpenFile, split: Split, is_shared: bool) -> None:
        """Add a split. The coordinator reads it here if the workers cannot see the file."""
        handler, receipts = file.reader.pass_split(split), list[Receipt]()
        self._rows -= len(split)
        if not is_shared:  # cut as for workers, so that the model is the same wherever they are
            pieces = [each for each in chunks_of([split], receipts) if isinstance(each, FileChunk)]
            self._held -= len(split) * isinstance(split, TextRange)
            self._bytes -= sum(each.nbytes for each in pieces)
            split = CarriedSplit(pieces)
        self._handlers[len(self.splits)] = handler, receipts[0] if receipts else None
        self.splits.append(split)

    def _add_chunk(self, file: OpenFile) -> None:
        """Add rows that the coordinator reads itself."""
        reader, wanted = file.reader, min(self._rows, self._held)
        if self._size >= FEWEST_SHARED:
            wanted = min(wanted, reader.rows_before_split() or wanted)
        # Equal chunks, so that no worker waits for another at the end of a block.
        chunks = -(-wanted // self._bounds.chunk_rows)
        chunk = reader.take(-(-wanted // chunks))
        if chunk is None:
            raise InputError(f"{reader.name} is damaged: it has fewer rows than its index says.")
        self._rows, self._held = self._rows - len(chunk), self._held - len(chunk)
        self._bytes -= chunk.nbytes
        self.splits.append(CarriedSplit(list(chunk.chunks()) if isinstance(chunk, ParquetChunk) else [chunk]))
