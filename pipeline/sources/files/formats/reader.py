"""What the readers of all file formats have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from ogam_core.data.columns import Kind, Labels
from ogam_core.errors import InputError

from ....decoding.chunks import Decoded, Record
from ...base import Receipt, Split
from ..positions import FileEntry, PartitionValues
from .request import ColumnRequest

# Takes a split's receipt. If its chunks numbered their rows under a name of their own, it gives that name,
# with the file's name and its rows before them.
Arrival: TypeAlias = Callable[[Receipt], dict[str, tuple[str, int]]]


class EmptyFile(InputError):
    """A file with neither rows nor columns. Among other parts it is no error."""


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


class FileReader(ABC):
    """One open file, whose columns have been checked."""

    def __init__(self, name: str, partition: PartitionValues) -> None:
        self.name = name
        self.partition = partition  # columns that the file does not hold, each with its one value
        self.rows = 0  # taken so far; for a text, an estimate once there are splits

    @abstractmethod
    def want(self, request: ColumnRequest) -> None:
        """Find the columns of this request. No row may have been taken."""

    @abstractmethod
    def first_values(self, name: str) -> Any:
        """Enough of a wanted column to tell what it holds: an Arrow array, or `Labels` for text."""

    @abstractmethod
    def take(self, rows: int) -> FileChunk | None:
        """The next rows, at most so many; None at the end."""

    @abstractmethod
    def is_at_end(self) -> bool: ...

    @abstractmethod
    def opening(self, rows: int, width: int | None) -> str:
        """A checksum of the first rows, in the first `width` columns if the format can tell them apart."""

    @abstractmethod
    def holds(self, entry: FileEntry) -> bool:
        """Whether the file starts with the entry's rows. Ask about shorter entries first."""

    @abstractmethod
    def reaches(self, rows: int) -> bool:
        """Whether the file has so many rows."""

    @abstractmethod
    def first_rows(self, rows: int) -> Iterator[Sequence[Any]]:
        """Rows from the start, as values that are equal where the file's are. No row is taken."""

    @abstractmethod
    def skip_to(self, entry: FileEntry) -> bool:
        """Go on after rows that the file is known to hold. False if it must be opened again for that."""

    @abstractmethod
    def later_entry(self) -> Callable[[], FileEntry]:
        """The entry for the rows taken so far, for asking once the workers have read them.

        It does not depend on how many were taken at a time.
        """

    @abstractmethod
    def next_split(self, rows: int) -> Split | None:
        """What comes next, for a worker to read: about so many rows, or as few as the file allows."""

    @abstractmethod
    def refer(self, split: Split) -> Arrival:
        """Go on after the split that `next_split` gave."""

    def share_of(self, split: Split) -> float:
        """How much of the file it is, at most."""
        return 1.0

    def before_split(self) -> int | None:
        """How many rows must be taken before another split can start, if there is such a place."""
        return None

    @property
    def needs_splits(self) -> bool:
        """Whether rows can no longer be taken."""
        return False

    def fraction(self) -> float | None:
        """How much has been taken, if the format knows better than the position in the file does."""
        return None
