"""Taking messages from a consumer, and ranges of positions that a worker fetches for itself."""

import threading
import time
import zlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress, filterfalse, groupby
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from ogam_core.errors import InputError
from pipeline.decoding.joined_records import JoinedRecords
from pipeline.decoding.messages import MessageChunk, Origin, gathered
from pipeline.decoding.registry import SchemaRegistry
from pipeline.sources.kafka.client import Topic, Unavailable

# This many message objects fit in the processor's cache; five times as many take a third longer each.
POLL_MESSAGES = 1000
POLL_SECONDS = 0.05
# A range that yields nothing for this long is handed back, so that no task waits for ever.
STALL_SECONDS = 20.0

DEFAULTS = {
    "group.id": "ogam",
    "isolation.level": "read_committed",
    "fetch.queue.backoff.ms": 10,  # the default, a second, stalls a fast reader whenever its queue fills
    "fetch.wait.max.ms": 100,
    "reconnect.backoff.max.ms": 2000,
}
# Whatever is fetched beyond a range's end is thrown away. The wait must not be shortened to match: some
# brokers, such as Tansu, take it as a deadline, and when busy answer every shorter fetch with nothing.
_RANGE_DEFAULTS = {**DEFAULTS, "queued.min.messages": 20_000}
# Exactly-once rests on these, so a user's settings cannot change them.
FIXED = {"enable.auto.commit": "false", "auto.offset.reset": "error", "enable.partition.eof": "true"}


class Run(NamedTuple):
    """Messages that came from one partition, one after another."""

    partition: int
    offsets: Sequence[int]
    messages: list[Message]  # tombstones included

    def without_tombstones(self) -> "Run":
        keep = [message.value() is not None for message in self.messages]
        return Run(self.partition, list(compress(self.offsets, keep)), list(compress(self.messages, keep)))


@dataclass(frozen=True)
class Polled:
    """What one call to the consumer gave."""

    runs: list[Run]
    reached: dict[int, int]  # partition -> the position after everything seen, transaction markers included
    errors: list[KafkaError]

    def before(self, ends: Mapping[int, int]) -> "Polled":
        """Without whatever lies at or beyond each partition's end."""
        if all(position <= ends[partition] for partition, position in self.reached.items()):
            return self
        runs = [
            Run(partition, offsets[:count], messages[:count])
            for partition, offsets, messages in self.runs
            if (count := bisect_left(offsets, ends[partition]))
        ]
        reached = {partition: min(position, ends[partition]) for partition, position in self.reached.items()}
        return Polled(runs, reached, self.errors)

    def chunk(self, topic: str, registry: SchemaRegistry | None) -> MessageChunk:
        try:
            runs, joined = self.runs, _values(self.runs)
        except TypeError:  # a tombstone's value is None, and looking for one costs half as much as joining
            runs = [run.without_tombstones() for run in self.runs]
            joined = _values(runs)
        schemas = registry.schemas_for(joined) if registry else {}
        return MessageChunk(joined, Origin(topic, [(run.partition, run.offsets) for run in runs]), schemas)


def _values(runs: list[Run]) -> JoinedRecords:
    values: list = []
    for run in runs:
        values += map(Message.value, run.messages)
    return JoinedRecords.of(values)


def poll(consumer: Consumer, limit: int) -> Polled:
    """Up to `limit` messages. The loops over them all run in C."""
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
    if events:
        messages = list(filterfalse(Message.error, messages))
    for partition, run in _by_partition(messages):
        # A partition's messages come in order, so the ends of a run show whether it has gaps.
        offsets: Any = range(run[0].offset() or 0, (run[-1].offset() or 0) + 1)
        if len(offsets) != len(run):
            offsets = list(map(Message.offset, run))
        runs.append(Run(partition, offsets, run))
        reached[partition] = max(reached.get(partition, 0), offsets[-1] + 1)
    return Polled(runs, reached, errors)


def _by_partition(messages: list[Message]) -> Iterable[tuple[Any, list[Message]]]:
    partitions = list(map(Message.partition, messages))
    if messages and partitions.count(partitions[0]) == len(messages):  # the usual case, in half the time
        return [(partitions[0], messages)]
    return ((partition, list(run)) for partition, run in groupby(messages, Message.partition))


def checksum(message: Message) -> int:
    return zlib.crc32(message.value() or b"", message.timestamp()[1] & 0xFFFFFFFF)


class _Gone(Unavailable):
    """The positions expired after the range was planned."""


_threads = threading.local()


def fetch(topic: Topic, partition: int, span: range) -> Iterator[Polled]:
    """The messages at these positions, through a consumer that this thread keeps."""
    if getattr(_threads, "topic", None) != topic:
        _threads.consumer, _threads.topic = topic.client(Consumer, _RANGE_DEFAULTS, **FIXED), topic
    consumer, position = _threads.consumer, span.start
    consumer.assign([TopicPartition(topic.name, partition, position)])
    try:
        deadline = time.monotonic() + STALL_SECONDS
        while position < span.stop:
            polled = poll(consumer, span.stop - position).before({partition: span.stop})
            gone = any(error.code() == KafkaError._AUTO_OFFSET_RESET for error in polled.errors)
            if polled.reached.get(partition, position) > position:
                position, deadline = polled.reached[partition], time.monotonic() + STALL_SECONDS
                yield polled
            elif gone:
                raise _Gone(f"{topic.name}[{partition}] no longer holds position {position:,}")
            elif time.monotonic() > deadline:
                cause = topic.redact(polled.errors[-1].str()) if polled.errors else "the broker sends nothing"
                raise Unavailable(f"cannot fetch {topic.name}[{partition}] at position {position}: {cause}")
    finally:
        consumer.unassign()


@dataclass(frozen=True)
class Range:
    """Stands in for a chunk until a worker fetches it. Its length counts markers and tombstones too."""

    topic: Topic
    partition: int
    span: range
    registry: SchemaRegistry | None

    def __len__(self) -> int:
        return len(self.span)

    def chunks(self) -> Iterator[MessageChunk]:
        try:
            polls = fetch(self.topic, self.partition, self.span)
            yield from gathered(polled.chunk(self.topic.name, self.registry) for polled in polls)
        except _Gone as error:
            raise InputError(f"{error}: it expired before it was read. Run again with --skip-gaps.") from None
