"""Taking messages from a consumer."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, filterfalse, groupby
from operator import methodcaller
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, Message

from ...decoding.framing import framed
from ...decoding.joined_records import JoinedRecords
from ...decoding.messages import PLAIN, MessageChunk, Origin
from ...decoding.notation import Notation
from ...decoding.registry import SchemaRegistry
from .client import RegistryUnavailable

# This many message objects fit in the processor's cache; five times as many take a third longer each.
POLL_MESSAGES = 1000
POLL_SECONDS = 0.05

DEFAULTS = {
    "group.id": "ogam",
    "isolation.level": "read_committed",
    "fetch.queue.backoff.ms": 10,  # the default, a second, stalls a fast reader whenever its queue fills
    "fetch.wait.max.ms": 100,
    "reconnect.backoff.max.ms": 2000,
}
# Exactly-once rests on these, so a user's settings cannot change them.
FIXED = {"enable.auto.commit": "false", "auto.offset.reset": "error", "enable.partition.eof": "true"}

# On a bad name the client returns a result with an exception set. Python checks for that in a call from C,
# but not in a plain call that it has optimised.
_headers = methodcaller("headers")


class Run(NamedTuple):
    """Messages that came from one partition, one after another."""

    partition: int
    offsets: Sequence[int]
    messages: list[Message]  # tombstones included

    def part(self, which: slice) -> "Run":
        return Run(self.partition, self.offsets[which], self.messages[which])

    def without_tombstones(self) -> "Run":
        keep = [message.value() is not None for message in self.messages]
        return Run(self.partition, list(compress(self.offsets, keep)), list(compress(self.messages, keep)))


@dataclass(frozen=True)
class Polled:
    """What one call to the consumer gave."""

    runs: list[Run]
    reached: dict[int, int]  # partition -> the position after everything seen, transaction markers included
    errors: list[KafkaError]
    ended: frozenset[int] = frozenset()  # the partitions whose end was met

    def before(self, ends: Mapping[int, int]) -> "Polled":
        """The same, without whatever lies at or beyond each partition's end."""
        if all(position <= ends[partition] for partition, position in self.reached.items()):
            return self
        runs = [
            run.part(slice(count))
            for run in self.runs
            if (count := bisect_left(run.offsets, ends[run.partition]))
        ]
        reached = {partition: min(position, ends[partition]) for partition, position in self.reached.items()}
        return Polled(runs, reached, self.errors, self.ended)

    def since(self, starts: Mapping[int, int]) -> "Polled":
        """The same, without the messages that lie before each partition's start."""
        if all(run.offsets[0] >= starts[run.partition] for run in self.runs):
            return self
        runs = (run.part(slice(bisect_left(run.offsets, starts[run.partition]), None)) for run in self.runs)
        return replace(self, runs=[run for run in runs if run.messages])

    def chunk(self, topic: str, registry: SchemaRegistry | None, notation: Notation = PLAIN) -> MessageChunk:
        return chunk_of(self.runs, topic, registry, notation)


def chunk_of(
    runs: list[Run], topic: str, registry: SchemaRegistry | None, notation: Notation
) -> MessageChunk:
    """The messages, except tombstones, ready to be decoded. Raises Unavailable while the registry is away."""
    try:
        joined = _values(runs, registry is not None)
    except TypeError:  # a tombstone's value is None, and looking for one costs half as much as joining
        runs = [run.without_tombstones() for run in runs]
        joined = _values(runs, registry is not None)
    try:
        schemas = registry.schemas_for(joined, topic) if registry else {}
    except ConnectionError as error:
        raise RegistryUnavailable(str(error)) from None
    origin = Origin(topic, [(run.partition, run.offsets) for run in runs])
    return MessageChunk(joined, origin, schemas, notation)


def _values(runs: list[Run], has_registry: bool) -> JoinedRecords:
    values: list = []
    for _, _, messages in runs:
        # Without a registry a schema's id only explains a rejection, so one message's headers are enough.
        if has_registry or (messages and _framed(messages[0]) != messages[0].value()):
            values += map(_framed, messages)
        else:
            values += map(Message.value, messages)
    return JoinedRecords.of(values)


def _framed(message: Message) -> bytes | None:
    headers = headers_of(message)
    return framed(message.value(), headers) if headers else message.value()


def headers_of(message: Message) -> Any:
    """The message's headers; None if it has none, or if a name is not UTF-8, which the client needs."""
    try:
        return _headers(message)
    except (UnicodeError, SystemError):
        message.set_headers([])  # it keeps a half-made list, and reading that would crash the process
        return None


def poll(consumer: Consumer, limit: int) -> Polled:
    """Take up to `limit` messages, grouped into runs. For speed, every loop over them runs in C."""
    messages = consumer.consume(min(limit, POLL_MESSAGES), POLL_SECONDS)
    reached: dict[int, int] = {}
    errors, runs = [], []
    events = list(filter(Message.error, messages))
    for event in events:
        error = event.error()
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:
            reached[event.partition() or 0] = event.offset() or 0
        else:
            errors.append(error)
    ended = frozenset(reached)
    if events:
        messages = list(filterfalse(Message.error, messages))
    for partition, run in _by_partition(messages):
        # A partition's messages come in order, so the ends of a run show whether it has gaps.
        offsets: Any = range(run[0].offset() or 0, (run[-1].offset() or 0) + 1)
        if len(offsets) != len(run):
            offsets = list(map(Message.offset, run))
        runs.append(Run(partition, offsets, run))
        reached[partition] = max(reached.get(partition, 0), offsets[-1] + 1)
    return Polled(runs, reached, errors, ended)


def _by_partition(messages: list[Message]) -> Iterable[tuple[Any, list[Message]]]:
    partitions = list(map(Message.partition, messages))
    if messages and partitions.count(partitions[0]) == len(messages):  # the usual case, in half the time
        return [(partitions[0], messages)]
    return ((partition, list(run)) for partition, run in groupby(messages, Message.partition))
