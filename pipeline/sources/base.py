"""What the coordinator asks of a source of records."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

from pipeline.decoding.chunks import Chunk

# How far a store has read, as JSON. Each kind of source keeps its own top-level key and passes the
# others on unchanged, so that one store can be fed from files and topics.
Position: TypeAlias = dict[str, Any]


class Reference(ABC):
    """Stands for records that a worker on this machine reads for itself, each time that it needs them."""

    checksums: Any  # None until the records have been read. The source's position needs them.

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]: ...


@dataclass(frozen=True)
class Batch:
    """The records of one block, and the position just after them."""

    chunks: Sequence[Chunk | Reference]  # may be empty, when only the position moved
    locate: Callable[[], Position]  # quick once every reference has its checksums

    @cached_property
    def position(self) -> Position:
        return self.locate()

    def __len__(self) -> int:
        return sum(map(len, self.chunks))


class Source(Protocol):
    def read(self, rows: int) -> Batch | None:
        """The next block of at most `rows` records, or None at the end of the stream."""

    def committed(self, position: Position) -> None:
        """Called once a checkpoint holds everything up to `position`."""

    def close(self) -> None: ...
