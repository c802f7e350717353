"""What the readers of the three file formats have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ogam_core.data.columns import Kind, Labels
from pipeline.decoding.chunks import Decoded, Record
from pipeline.decoding.lines import LineQueue, Lines
from pipeline.sources.base import Reference
from pipeline.sources.files.options import FileOptions


@dataclass(frozen=True)
class Request:
    """What is to be read from a file."""

    columns: Mapping[str, Kind]
    options: FileOptions
    kept: Sequence[str] = ()  # columns wanted as they are written
    keeps_empty_rows: bool = False  # whether ",,," is a row of missing values, and not a blank line


@dataclass(frozen=True)
class FileChunk(ABC):
    file: str
    first_row: int  # counted from 0

    def where(self, index: int) -> str:
        return f"{self.file} row {self.first_row + index + 1}"

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def decode(self, columns: Mapping[str, Kind]) -> Decoded: ...

    @abstractmethod
    def texts(self, names: Sequence[str]) -> dict[str, Labels]:
        """Kept columns, as they are written."""

    @abstractmethod
    def records(self, indices: Sequence[int]) -> list[Record]: ...


class Reader(ABC):
    """One open file, whose columns have been checked."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.rows = 0  # taken so far

    @abstractmethod
    def take(self, rows: int) -> FileChunk | None:
        """The next rows, at most so many; None at the end."""

    @abstractmethod
    def fingerprint(self, ahead: int = 0) -> str:
        """Of the rows taken and `ahead` more. It does not depend on how many were taken at a time."""

    def later_fingerprint(self) -> Callable[[], str]:
        """The fingerprint of the rows taken so far, for asking once the workers have read them."""
        fingerprint = self.fingerprint()
        return lambda: fingerprint

    def group(self, block_rows: int) -> range:
        """The rows of the row group in hand, if workers are to read this file's row groups for themselves."""
        return range(0)

    def refer(self, rows: int) -> Reference:
        """The `group` that starts at the next row, and as many more as keep within `rows`."""
        raise NotImplementedError

    def fraction(self) -> float | None:
        """How much has been taken, if the format knows better than the position in the file does."""
        return None


@dataclass(frozen=True)
class TextChunk(FileChunk):
    lines: Lines

    @property
    def nbytes(self) -> int:
        return len(self.lines.data)

    def __len__(self) -> int:
        return len(self.lines)

    def records(self, indices: Sequence[int]) -> list[Record]:
        return [
            Record(self.where(i), self.lines.record(i).decode(errors="backslashreplace")) for i in indices
        ]


class TextReader(Reader):
    def __init__(self, name: str, queue: LineQueue) -> None:
        super().__init__(name)
        self.queue = queue

    @abstractmethod
    def chunk(self, first_row: int, lines: Lines) -> FileChunk: ...

    def take(self, rows: int) -> FileChunk | None:
        lines = self.queue.take(rows)
        self.rows += len(lines)
        return self.chunk(self.rows - len(lines), lines) if len(lines) else None

    def fingerprint(self, ahead: int = 0) -> str:
        return self.queue.fingerprint(ahead)
