"""What the coordinator asks of a source of records: the next block, planned as splits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeAlias

from ..decoding.chunks import Chunk

# How far a store has read, as JSON. Each kind of source keeps its own top-level key and passes the
# others on unchanged, so that one store can be fed from files and topics.
Position: TypeAlias = dict[str, Any]
# What reading a split showed that its source needs for the position, such as a count and checksums.
Receipt: TypeAlias = Any

# A record that must be parsed takes about as long as this many rows of Parquet.
PARSING_EFFORT = 4


class SourceError(Exception):
    """The service that holds the input has failed, and the input itself may be sound."""


class Split(ABC):
    """Some consecutive records. It is sent to a worker, which may read it any number of times."""

    effort: ClassVar[int] = 1  # for each record
    is_carried: ClassVar[bool] = False  # whether it holds its records, and not only where they are

    @abstractmethod
    def __len__(self) -> int:
        """The number of its records, or an estimate that depends only on the input. At least 1."""

    @abstractmethod
    def chunks(self) -> Generator[Chunk, None, Receipt]:
        """Yields the records a few at a time, and then returns the receipt."""


@dataclass(frozen=True, repr=False)
class CarriedSplit(Split):
    """A split that holds its records, because only the coordinator could read them."""

    pieces: Sequence[Chunk]

    effort = PARSING_EFFORT
    is_carried = True

    def __len__(self) -> int:
        return sum(map(len, self.pieces))

    def chunks(self) -> Generator[Chunk, None, None]:
        yield from self.pieces


def chunks_of(splits: Sequence[Split], receipts: list[Receipt]) -> Iterator[Chunk]:
    """The records of these splits. As each split ends, its receipt is added to `receipts`."""
    for split in splits:
        receipts.append((yield from split.chunks()))


def short_of_end(rows: int, left: int, last: int) -> int:
    """How many of `rows` to take, so that about `last` of those `left` remain for a block of their own.

    A model's recent figures and alarms come from its last block, which must therefore be short.
    """
    return rows if left <= 2 * last else min(rows, left - last)


@dataclass(frozen=True)
class Batch:
    """The splits of one block."""

    splits: Sequence[Split]  # may be empty, when only the position moved
    # The position just after them, from one receipt for each. It is called once for each batch, in their
    # order, while another thread may be asking the source for later ones.
    locate: Callable[[Sequence[Receipt]], Position]
    fraction: float | None = None  # how much of the input is done after them, where it has a known end
    # Once `locate` has been called, it rewords a text that begins with a record's position. A split may not
    # have known how many rows came before it.
    place: Callable[[str], str] = str

    def __len__(self) -> int:
        return sum(map(len, self.splits))


class Source(Protocol):
    def read(self, rows: int) -> Batch | None:
        """The next block of at most about `rows` records, or None at the end of the stream.

        `rows` may be far more than fit in memory, so a source has its own limit on those that it carries.
        """

    def committed(self, position: Position) -> None:
        """Called once a checkpoint holds everything up to `position`."""

    def close(self) -> None: ...
