"""Fetching given spans of positions, and the splits that a worker fetches for itself."""

import threading
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from ogam_core.errors import InputError

from ...decoding.messages import PLAIN, MessageChunk, gathered
from ...decoding.notation import Notation
from ...decoding.registry import SchemaRegistry
from ..base import PARSING_EFFORT, Split
from .client import Topic, Unavailable
from .fetching import DEFAULTS, FIXED, POLL_MESSAGES, Polled, poll
from .permissions import raise_if_hopeless

# A range that yields nothing for this long is handed back, so that no task waits for ever.
STALL_SECONDS = 20.0

# What a broker is asked for at a time, over all the partitions of a fetch. Whatever arrives from beyond a
# span's end is thrown away, so this is the waste in each block.
LONG_FETCH_BYTES = 4 << 20
# For one partition. A broker sends at least one batch of messages, however small the limit.
SHORT_FETCH_BYTES = 32 << 10


def for_long_spans(partitions: int) -> dict[str, int]:
    """A Fetcher's settings for reading many messages from so many partitions at once."""
    each = max(LONG_FETCH_BYTES // max(partitions, 4), SHORT_FETCH_BYTES)
    return {"queued.min.messages": 50_000, "max.partition.fetch.bytes": each}


FOR_SHORT_SPANS = {"queued.min.messages": 50, "max.partition.fetch.bytes": SHORT_FETCH_BYTES}


class PositionsGone(Unavailable):
    """The partition no longer holds positions that it held when they were asked for."""


class Fetcher:
    """Fetches given spans of a topic's partitions, for one caller at a time."""

    def __init__(
        self, topic: Topic, settings: Mapping[str, int], on_break: Callable[[], None] | None = None
    ) -> None:
        self.topic = topic
        self._consumer = topic.client(Consumer, {**DEFAULTS, **settings}, on_break=on_break, **FIXED)
        self._lock = threading.RLock()
        self._closed = self._knows_leaders = False

    def fetch(
        self, spans: Mapping[int, range], unless: Callable[[], bool] = lambda: False
    ) -> Generator[Polled, None, None]:
        """Yield the messages at these positions. Once `unless` holds, end without the last poll."""
        name, consumer = self.topic.name, self._consumer
        left = {partition: span.start for partition, span in spans.items() if span}
        stops = {partition: span.stop for partition, span in spans.items()}
        if not left:
            return
        with self._lock:
            if self._closed:
                raise Unavailable("the run is ending")
            self._find_leaders()
            consumer.assign([TopicPartition(name, *each) for each in left.items()])
            try:
                deadline, cause = time.monotonic() + STALL_SECONDS, "the broker sends nothing"
                short: set[int] = set()  # the partitions that have ended before their spans do
                while left and not self._closed:
                    # The consumer waits until it has as many as were asked for.
                    wanted = sum(stops[partition] - position for partition, position in left.items())
                    polled = poll(consumer, min(wanted, POLL_MESSAGES)).before(stops)
                    if unless():
                        return
                    moved = {each: at for each, at in polled.reached.items() if at > left.get(each, at)}
                    left |= moved
                    if done := [partition for partition in moved if left[partition] >= stops[partition]]:
                        left = {partition: at for partition, at in left.items() if partition not in done}
                        consumer.incremental_unassign([TopicPartition(name, each) for each in done])
                    short = (short - moved.keys() | polled.ended) & left.keys()
                    if moved:
                        deadline = time.monotonic() + STALL_SECONDS
                        yield polled
                    for error in polled.errors:
                        raise_if_hopeless(self.topic, error)
                        if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # fetching needs no group
                            cause = self.topic.redact(error.str())
                        if left and error.code() == KafkaError._AUTO_OFFSET_RESET:
                            raise PositionsGone(f"{self._places(left)} is no longer in the topic")
                    if time.monotonic() > deadline:
                        self._knows_leaders = False
                        # A new leader may show an earlier end for a moment, so that too had its time.
                        if short:
                            raise PositionsGone(f"{self._places(left)} is now beyond the partition's end")
                        raise Unavailable(f"cannot fetch {self._places(left)}: {cause}")
                if left:
                    raise Unavailable("the run is ending")
            finally:
                consumer.unassign()

    def close(self) -> None:
        self._closed = True
        with self._lock:
            self._consumer.close()

    def _find_leaders(self) -> None:
        """Ask for the topic's metadata. Left to itself, a new consumer waits up to a second to do so."""
        if not self._knows_leaders:
            with suppress(KafkaException):  # the fetch will meet the same outage, and report it
                if error := self._consumer.list_topics(self.topic.name, 1).topics[self.topic.name].error:
                    raise_if_hopeless(self.topic, error)  # the fetch would only stall
                self._knows_leaders = True

    def _places(self, positions: Mapping[int, int]) -> str:
        places = [f"{self.topic.name}[{each}] offset {at}" for each, at in list(positions.items())[:3]]
        return " or ".join(places)


_threads = threading.local()


@dataclass(frozen=True)
class Range(Split):
    """A span of one partition, for a worker to fetch. Its length counts markers and tombstones too."""

    topic: Topic
    partition: int
    span: range
    registry: SchemaRegistry | None
    notation: Notation = PLAIN

    effort = PARSING_EFFORT

    def __len__(self) -> int:
        return len(self.span)

    def chunks(self) -> Generator[MessageChunk, None, None]:
        if not hasattr(_threads, "fetcher") or _threads.fetcher.topic != self.topic:
            _threads.fetcher = Fetcher(self.topic, for_long_spans(1))
        try:
            # Closed here, since an exception's traceback would keep it open into this thread's next fetch.
            with closing(_threads.fetcher.fetch({self.partition: self.span})) as polls:
                yield from gathered(
                    each.chunk(self.topic.name, self.registry, self.notation) for each in polls
                )
        except PositionsGone as error:
            raise InputError(
                f"{error}: it expired or was lost before it was read. Run again with --skip-gaps."
            ) from None
