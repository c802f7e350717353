"""Writing replies in Kafka transactions.

A transaction holds the replies and the positions that they reach, so either both count or neither does.
Each partition that is read has a transactional id. Whoever is given a partition takes over its id first,
which aborts what a killed owner left open and fences off one that still runs. It then writes under the
lowest of its ids.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer, TopicPartition

from ...decoding.framing import HEADER
from ...sources.kafka.fetching import Run, headers_of
from ...sources.kafka.size_limits import SizeLimit
from .failures import PATIENCE_SECONDS, failure_of, retry
from .route import Route

WRITING = {
    "partitioner": "murmur2_random",  # as Java's clients place a key
    "transaction.timeout.ms": 30_000,
    "socket.nagle.disable": True,
    "reconnect.backoff.max.ms": 2000,
}
# Writing waits while this many replies are unsent, or a slow topic could not take a transaction's in time.
_MOST_QUEUED = 50_000
# That bounds the queue, so the client need not.
_UNBOUNDED = {"queue.buffering.max.messages": 0, "queue.buffering.max.kbytes": 2**31 - 1}
_TAKEOVERS_AT_ONCE = 16
_ABORT_SECONDS = 2
# What the client reports for the messages that it drops because another has failed.
_PURGED = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT)

# From a reply that is too large, and its message's position, to a short one that says so.
Shorten = Callable[[bytes, str], bytes]


class TransactionalWriter:
    """Writes the replies to some partitions' messages. Its methods raise Refused or Unavailable."""

    def __init__(self, route: Route, partitions: Sequence[int], shorten: Shorten, was_refused: bool) -> None:
        self._route, self._shorten = route, shorten
        self._limit = SizeLimit.of(route.target)
        # Small batches are slow, and a refused transaction loses nothing. So a limit that cannot be seen is
        # taken to be Kafka's default until something has been refused.
        self._sizes = replace(self._limit, is_known=self._limit.is_known or not was_refused).settings()
        self._undelivered: dict[int, tuple[str, KafkaError]] = {}  # by code, the first one's topic and error
        self._producer: Any = None
        self._is_open = False
        with self._translating_errors(), ThreadPoolExecutor(_TAKEOVERS_AT_ONCE) as pool:
            lowest = pool.submit(self._take_over, partitions[0])
            deque(pool.map(self._take_over, partitions[1:]), 0)
            self._producer = lowest.result()

    def write(self, run: Run, replies: Iterator[bytes], partition: int) -> None:
        """Write the next reply for each message, under its key and with its headers.

        With `partition` -1, a reply's key chooses its partition.
        """
        produce, topic = self._producer.produce, self._route.target.name
        with self._translating_errors():
            self._begin()
            for message, reply, headers in zip(
                run.messages, replies, map(headers_of, run.messages), strict=False
            ):
                try:
                    if headers:
                        produce(topic, reply, message.key(), partition, headers=_copied(headers))
                    else:
                        produce(topic, reply, message.key(), partition)
                except KafkaException as failure:
                    if failure.args[0].code() != KafkaError.MSG_SIZE_TOO_LARGE:
                        raise
                    self._write_short(message, reply, _copied(headers or ()), partition)
            while len(self._producer) > _MOST_QUEUED:
                self._producer.poll(0.005)

    def commit(
        self, positions: Mapping[int, int], group_metadata: Any, more: Iterable[tuple[str, bytes, bytes]]
    ) -> None:
        """Commit the replies, the group's new positions, and `more` messages as (topic, key, value)."""
        offsets = [TopicPartition(self._route.source.name, *each) for each in positions.items()]
        with self._translating_errors():
            self._begin()
            for topic, key, value in more:
                self._producer.produce(topic, value, key)
            retry(self._producer.send_offsets_to_transaction, offsets, group_metadata)
            retry(self._producer.commit_transaction)
        self._is_open = False

    def close(self) -> None:
        if self._is_open:
            with suppress(KafkaException):  # or readers would wait for it to time out
                self._producer.abort_transaction(_ABORT_SECONDS)
        self._producer, self._is_open = None, False

    def _take_over(self, partition: int) -> Producer:
        route = self._route
        fixed: dict[str, Any] = {
            **_UNBOUNDED,
            **self._sizes,
            "transactional.id": f"{route.group}.{route.source.name}.{partition}",
            "delivery.report.only.error": True,
            "on_delivery": self._note_undelivered,
        }
        producer = route.target.client(Producer, WRITING, **fixed)
        producer.list_topics(route.target.name, PATIENCE_SECONDS)  # connects; it would wait half a second
        retry(producer.init_transactions)
        return producer

    def _begin(self) -> None:
        if not self._is_open:
            self._producer.begin_transaction()
            self._is_open = True

    def _write_short(self, message: Message, reply: bytes, headers: list[Any], partition: int) -> None:
        """Answer a message whose reply the topic would not take, keeping its key and headers if they fit."""
        position = f"{self._route.source.name}[{message.partition()}] offset {message.offset()}"
        short, topic = self._shorten(reply, position), self._route.target.name
        for key, kept in ((message.key(), headers), (message.key(), [])):
            try:
                return self._producer.produce(topic, short, key, partition, headers=kept)
            except KafkaException as failure:
                if failure.args[0].code() != KafkaError.MSG_SIZE_TOO_LARGE:
                    raise
        self._producer.produce(topic, short, position, partition)  # a compacted topic needs some key

    def _note_undelivered(self, error: KafkaError | None, message: Message) -> None:
        if error and error.code() not in _PURGED:
            self._undelivered.setdefault(error.code(), (message.topic() or "", error))

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as failure:
            # A message that was refused says more than the calls that fail after it.
            errors = [failure.args[0]]
            try:
                if self._producer is not None:
                    self._producer.flush(_ABORT_SECONDS)
            except KafkaException as later:
                errors.append(later.args[0])
            topic, undelivered = self._route.target, list(self._undelivered.values())
            if undelivered:
                topic = replace(topic, name=undelivered[0][0])
            errors = [*(error for _, error in undelivered), *errors]
            raise failure_of(topic, *errors, size_advice=self._limit.advice()) from None


def _copied(headers: Iterable[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """A message's headers without its schema's id, since a reply is plain JSON."""
    return [each for each in headers if each[0] != HEADER]
