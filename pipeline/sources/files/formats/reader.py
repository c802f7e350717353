"""What the readers of all file formats have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from ogam_core.data.columns import Kind, Labels
from ogam_core.data.schema import NO_SCHEMA, Schema
from ogam_core.errors import InputError
from ogam_core.numerics.arrays import Floats

from ....decoding.chunks import Decoded, Record
from ...base import Receipt, Split
from ..positions import FileEntry, PartitionValues, PendingEntry
from .request import ColumnRequest

# A range of a text does not know how many rows come before it, so it numbers its rows from 1 under a name of
# its own. This maps such a name to the file's name and the number of rows before the range.
Renumbering: TypeAlias = dict[str, tuple[str, int]]
# Tells a reader what a split's receipt says.
ReceiptHandler: TypeAlias = Callable[[Receipt], Renumbering]

# Rows at the start of a file from which its habits are judged.
SAMPLE_ROWS = 1000


class EmptyFile(InputError):
    """A file with neither rows nor columns. Among other parts it is no error."""


@dataclass(frozen=True)
class FileChunk(ABC):
    """Consecutive rows of one file, not yet decoded."""

    file: str
    first_row: int  # counted from 0

    def where(self, index: int) -> str:
        """A row's position, for people."""
        return f"{self.file} row {self.first_row + index + 1}"

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def decode(self, columns: Mapping[str, Kind], schema: Schema = NO_SCHEMA) -> Decoded: ...

    @abstractmethod
    def texts(self, names: Sequence[str]) -> dict[str, Labels]:
        """Kept columns, as they are written."""

    @abstractmethod
    def records(self, indices: Sequence[int]) -> list[Record]: ...


class FileReader(ABC):
    """One open file, whose columns have been checked.

    Its rows are either taken here, or passed over as splits that workers read for themselves.
    """

    def __init__(self, name: str, partition: PartitionValues) -> None:
        self.name = name
        self.partition = partition  # columns that the file does not hold, each with its one value
        self.rows = 0  # taken or passed over so far; for a text, an estimate once there are splits

    # Before any row is taken.

    @abstractmethod
    def want(self, request: ColumnRequest) -> None:
        """Find the columns of this request, in place of those of an earlier one."""

    @abstractmethod
    def first_values(self, name: str, kind: Kind) -> Any:
        """Enough of a wanted column to tell what it holds: an Arrow array, or `Labels` for text.

        For a column of numbers, the text is as `Notation.standard` gives it.
        """

    @abstractmethod
    def sample_of_numbers(self, name: str) -> Floats:
        """A wanted column's first numbers, and then its last or its extremes if those are cheap to find."""

    # Reading.

    @abstractmethod
    def take(self, rows: int) -> FileChunk | None:
        """The next rows, at most so many; None at the end."""

    @abstractmethod
    def next_split(self, rows: int) -> Split | None:
        """A split of about so many of the next rows, or of as few as the file allows. None if it has none."""

    @abstractmethod
    def pass_split(self, split: Split) -> ReceiptHandler:
        """Move past the split that `next_split` gave. Its receipt must later be given to the result."""

    @abstractmethod
    def is_at_end(self) -> bool: ...

    @abstractmethod
    def fraction(self) -> float | None:
        """The share of the file that has been read, or None if the position in its bytes tells that."""

    def share_of(self, split: Split) -> float:
        """The most that the split can be of the file."""
        return 1.0

    def rows_before_split(self) -> int | None:
        """How many rows must be taken before another split can start, or None if that is not known."""
        return None

    @property
    def needs_splits(self) -> bool:
        """Whether the remaining rows can be had only as splits."""
        return False

    # Comparing with what a store has read.

    @abstractmethod
    def opening(self, rows: int, width: int | None) -> str:
        """A checksum of the first rows, in the first `width` columns if the format can tell them apart."""

    @abstractmethod
    def first_rows(self, rows: int) -> Iterator[Sequence[Any]]:
        """Rows from the start, as values that are equal where the file's are. No row is taken."""

    @abstractmethod
    def holds(self, entry: FileEntry) -> bool:
        """Whether the file starts with the entry's rows. It may read past them, so ask for shorter first."""

    @abstractmethod
    def reaches(self, rows: int) -> bool:
        """Whether the file has at least so many rows."""

    @abstractmethod
    def skip_to(self, entry: FileEntry) -> bool:
        """Move past the rows of an entry that the file holds. False if it must be opened again for that."""

    @abstractmethod
    def entry_so_far(self) -> PendingEntry:
        """The entry for the rows read so far. It does not depend on how many were taken at a time."""
