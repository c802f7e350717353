"""A chunk of Kafka messages: JSON, or Avro or JSON in the Schema Registry's framing."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

from ogam_core.data.columns import Kind
from ogam_core.data.schema import NO_SCHEMA
from ogam_core.data.schema import Schema as ColumnSchema

from .chunks import Decoded, Record
from .framing import Schema, SchemaId, any_framed, factors_by_type, unframed
from .grouping import grouped
from .joined_records import JoinedRecords
from .json_columns import decode_json
from .json_records import Unreadable
from .notation import Notation

# A chunk is long enough at either of these.
GATHERED_MESSAGES = 25_000
GATHERED_BYTES = 4 << 20
# How messages are read when no --na was given.
PLAIN = Notation.of_messages({})


@dataclass(frozen=True)
class Origin:
    """Where each message of a chunk came from."""

    topic: str
    runs: Sequence[tuple[int, Sequence[int]]]  # a partition, and the offsets of the next messages

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(len(offsets) for _, offsets in self.runs)]

    def position(self, index: int) -> str:
        run = bisect_right(self._starts, index) - 1
        partition, offsets = self.runs[run]
        return f"{self.topic}[{partition}] offset {offsets[index - self._starts[run]]}"


@dataclass(frozen=True, repr=False)
class MessageChunk:
    """Messages of one topic, with the schemas that they name."""

    values: Sequence[bytes]  # without tombstones
    origin: Origin
    schemas: Mapping[SchemaId, Schema] = field(default_factory=dict)
    notation: Notation = PLAIN

    def __len__(self) -> int:
        return len(self.values)

    @property
    def nbytes(self) -> int:
        return len(JoinedRecords.of(self.values).data)

    def decode(self, columns: Mapping[str, Kind], schema: ColumnSchema = NO_SCHEMA) -> Decoded:
        if not any_framed(self.values):
            return decode_json(self.values, columns, self.notation, schema=schema)
        documents, faults = [], {}
        for index, value in enumerate(self.values):
            try:
                documents.append(unframed(value, self.schemas, columns))
            except Unreadable as fault:
                documents.append(b"{}")
                faults[index] = str(fault)
        decoded = decode_json(documents, columns, self.notation, schema=schema)
        return Decoded(decoded.columns, decoded.faults | faults)

    def factors_by_type(self, names: Sequence[str]) -> dict[str, bool]:
        """Whether each column is a factor, for those whose type decides it whatever their values."""
        found: dict[str, bool] = {}
        for value in self.values if self.schemas else ():
            with suppress(Unreadable):
                found |= factors_by_type(value, self.schemas, names)
        return found

    def records(self, indices: Sequence[int]) -> list[Record]:
        return [Record(self.origin.position(index), self._text(self.values[index])) for index in indices]

    def _text(self, value: bytes) -> str:
        with suppress(Unreadable):
            value = unframed(value, self.schemas)
        return value.decode(errors="backslashreplace")


def gathered(chunks: Iterable[MessageChunk]) -> Iterator[MessageChunk]:
    """The same messages, joined into chunks that are long enough to be worth sending to a worker."""
    runs = grouped(chunks, lambda chunk: max(len(chunk) / GATHERED_MESSAGES, chunk.nbytes / GATHERED_BYTES))
    return map(_concatenated, runs)


def _concatenated(chunks: Sequence[MessageChunk]) -> MessageChunk:
    return MessageChunk(
        JoinedRecords.concatenate([JoinedRecords.of(each.values) for each in chunks]),
        Origin(chunks[0].origin.topic, [run for each in chunks for run in each.origin.runs]),
        {number: schema for each in chunks for number, schema in each.schemas.items()},
        chunks[0].notation,
    )
