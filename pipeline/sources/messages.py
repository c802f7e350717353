"""A chunk of Kafka messages: JSON, or Avro or JSON in the Schema Registry's framing."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pickle import PickleBuffer
from typing import Any

import msgspec

from ogam_core.columns import Kind
from pipeline.sources.base import Decoded, Record
from pipeline.sources.framing import Schema, any_framed, unframed
from pipeline.sources.json_records import Unreadable, decode_json


@dataclass(frozen=True)
class Origin:
    """Where each message of a chunk came from."""

    topic: str
    partitions: Sequence[int]
    offsets: Sequence[int]

    def position(self, index: int) -> str:
        return f"{self.topic}[{self.partitions[index]}] offset {self.offsets[index]}"


@dataclass(frozen=True)
class MessageChunk:
    values: list[bytes]  # without tombstones
    origin: Origin
    schemas: Mapping[int, Schema] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # Pickle would memoise every message; one buffer is several times quicker, and travels uncopied.
        packed = msgspec.msgpack.encode(self.values)
        return _unpacked, (PickleBuffer(packed) if protocol >= 5 else packed, self.origin, dict(self.schemas))

    def decode(self, columns: Mapping[str, Kind]) -> Decoded:
        if not any_framed(self.values):
            return decode_json(self.values, columns)
        documents, faults = [], {}
        for index, value in enumerate(self.values):
            try:
                documents.append(unframed(value, self.schemas))
            except Unreadable as fault:
                documents.append(b"{}")
                faults[index] = str(fault)
        decoded = decode_json(documents, columns)
        return Decoded(decoded.columns, decoded.faults | faults)

    def records(self, indices: Sequence[int]) -> list[Record]:
        return [Record(self.origin.position(index), self._text(self.values[index])) for index in indices]

    def _text(self, value: bytes) -> str:
        with suppress(Unreadable):
            value = unframed(value, self.schemas)
        return value.decode(errors="backslashreplace")


def _unpacked(packed: Any, origin: Origin, schemas: Mapping[int, Schema]) -> MessageChunk:
    return MessageChunk(msgspec.msgpack.decode(packed, type=list[bytes]), origin, schemas)
