"""Stretches of a text that workers read for themselves: ranges of bytes, or all of a compressed file."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, BinaryIO, Protocol

from ....decoding.cuts import safe_cut
from ....decoding.lines import LineQueue, Lines
from ...base import PARSING_EFFORT, Split
from ..storage.versions import FileVersion
from .checksums import joined_checksum
from .reader import FileChunk
from .text_stream import TextForm, Window

_CHUNK_ROWS = 1 << 17


class TextFormat(Protocol):
    """What a file's first rows have shown of how to read all of them."""

    @property
    def name(self) -> str: ...

    @property
    def quoting_delimiter(self) -> str | None:
        """The delimiter that follows a quoted field, or None if no field can hold a newline."""

    def records(
        self, pieces: Iterator[bytes], is_start: bool, warn: Callable[[str], None]
    ) -> Iterator[Lines]:
        """Cut decoded text into records. At the start of the file, the header is left out."""

    def chunk(self, first_row: int, lines: Lines, is_last: Callable[[], bool]) -> FileChunk: ...


@dataclass(frozen=True)
class TextTally:
    """The number, size and checksum of some records of a text. It is the receipt of a range."""

    rows: int
    size: int
    checksum: int
    name: str = ""  # under which its chunks have numbered them from 1
    warnings: dict[str, str] = field(default_factory=dict)  # the first on each subject

    def __add__(self, later: "TextTally") -> "TextTally":
        checksum = joined_checksum(self.checksum, later.checksum, later.size)
        return TextTally(self.rows + later.rows, self.size + later.size, checksum)


@dataclass(frozen=True)
class TextRange(Split):
    """The records from the first safe cut at or after byte `start` to the first at or after `stop`."""

    version: FileVersion
    form: TextForm
    format: TextFormat
    start: int
    stop: int
    skipped: int  # records at the start of the file that have been read already
    estimate: int

    effort = PARSING_EFFORT

    def __len__(self) -> int:
        return self.estimate

    def chunks(self) -> Generator[FileChunk, None, TextTally]:
        warnings: dict[str, str] = {}
        version, delimiter = self.version, self.format.quoting_delimiter
        start, stop = (_cut(version, each, delimiter) for each in (self.start, self.stop))
        name = f"{self.format.name} from byte {start}" if start else self.format.name
        with version.opened() as file:
            records = self._records(file, start, stop, warnings)
            queue = LineQueue(records)
            queue.skip(self.skipped)
            queue.restart()

            def is_last() -> bool:
                return not len(queue.peek(1)) and not any(self._records(file, stop, version.size, {}))

            rows = 0
            while len(lines := queue.take(_CHUNK_ROWS)):
                yield replace(self.format.chunk(self.skipped + rows, lines, is_last), file=name)
                rows += len(lines)
        return TextTally(rows, queue.size, queue.checksum, name if start else "", warnings)

    def _records(self, file: BinaryIO, start: int, stop: int, warnings: dict[str, str]) -> Iterator[Lines]:
        def noting(subject: str) -> Callable[[str], Any]:
            return partial(warnings.setdefault, subject)

        pieces = self.form.pieces(Window(file, start, stop), not start, self.format.name, noting("encoding"))
        return self.format.records(pieces, not start, noting("quotes"))


@lru_cache(maxsize=64)
def _cut(version: FileVersion, byte: int, delimiter: str | None) -> int:
    """The first safe cut at or after a byte. It is cached, since one range ends where the next begins."""
    if not 0 < byte < version.size:
        return min(byte, version.size)
    with version.opened() as file:
        return byte - 1 + safe_cut(Window(file, byte - 1, version.size).read, delimiter)


@dataclass(frozen=True)
class TextOrigin:
    """What the coordinator needs in order to plan a text's ranges for the workers."""

    version: FileVersion
    form: TextForm
    rows_per_byte: float  # in its first piece
    can_be_cut: bool
    tell: Callable[[], int]  # how far the coordinator has read
