"""One spell in the consumer group: read some partitions, and write to another topic in transactions.

A transaction holds the replies and the positions that they reach, so either both count or neither does.
Each partition has a transactional id. Whoever is given a partition takes over its id first, which aborts what
a killed owner left open and fences off one that still runs. It then writes under the lowest of its ids.

Nothing here recovers from a failure. The caller closes this and joins again, from the committed positions.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import repeat
from time import monotonic
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from ogam_core.errors import InputError

from ...decoding.framing import HEADER
from ...sources.kafka import fetching
from ...sources.kafka.client import Topic, Unavailable
from ...sources.kafka.extent import Surveyor
from ...sources.kafka.permissions import explained, raise_if_hopeless

log = logging.getLogger("ogam.score")

# A killed copy's partitions wait this long for another. librdkafka's own default is 45 s.
READING = {**fetching.DEFAULTS, "session.timeout.ms": 10_000, "heartbeat.interval.ms": 1000}
WRITING = {
    "partitioner": "murmur2_random",  # as Java's clients place a key
    "transaction.timeout.ms": 30_000,
    "socket.nagle.disable": True,
    "reconnect.backoff.max.ms": 2000,
}
# Partitions are all given up before any is given out, which `Membership` relies on.
_EAGER = {"partition.assignment.strategy": "range", "group.protocol": "classic"}
# Transactions are short, and that bounds the queue.
_UNBOUNDED = {"queue.buffering.max.messages": 0, "queue.buffering.max.kbytes": 2**31 - 1}
# Polls that are scored at once while there is a backlog, to spread the fixed cost of scoring.
MOST_POLLS = 8
# A call to the brokers is tried for this long, a second at a time so that signals are heard.
PATIENCE_SECONDS = 20
_TAKEOVERS_AT_ONCE = 16
_LEAVE_SECONDS = 2
_REFUSED_FOR_GOOD = {
    KafkaError.MSG_SIZE_TOO_LARGE: "Raise the topic's limit on message size, or keep fewer fields",
    KafkaError.INVALID_RECORD: "A compacted topic takes only messages with keys",
    KafkaError.INVALID_SESSION_TIMEOUT: "Set session.timeout.ms to a value that the brokers allow",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: "Set transaction.timeout.ms to a value that the brokers allow",
    KafkaError._UNSUPPORTED_FEATURE: "`ogam score` needs the transactions of Kafka 2.5 or later",
}


@dataclass(frozen=True)
class Route:
    source: Topic
    target: Topic
    group: str
    skip_gaps: bool
    firsts: Mapping[int, int]  # where a partition is begun if the group has no position in it; by default 0


class InstanceIdTaken(Unavailable):
    """Another copy has joined under this one's name, as one on a host of the same name would."""


class Membership:
    def __init__(
        self, route: Route, instance_id: str, surveyor: Surveyor, on_commit: Callable[[], None]
    ) -> None:
        self._route, self._surveyor, self._on_commit = route, surveyor, on_commit
        self.positions: dict[int, int] = {}  # in each of its partitions, after what has been answered
        self.has_joined = False
        self._given: list[int] | None = None  # its partitions, if a poll has just changed them
        self._committed: dict[int, int] = {}
        self._producer: Any = None
        self._undelivered: KafkaError | None = None
        self._is_open = self._is_closing = self._mirrors = False
        fixed: dict[str, Any] = {
            **fetching.FIXED,
            **_EAGER,
            "group.id": route.group,
            "group.instance.id": instance_id,
        }
        self._consumer = route.source.client(Consumer, READING, **fixed)
        self._consumer.subscribe(
            [route.source.name], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost
        )

    def read(self) -> fetching.Polled:
        """The next messages, if any. Each must be answered before `read` is called again."""
        runs: list[fetching.Run] = []
        reached: dict[int, int] = {}
        with self._failing():
            for _ in range(MOST_POLLS):
                polled = fetching.poll(self._consumer, fetching.POLL_MESSAGES)
                if self._given is not None:
                    # One poll can span a whole rebalance. Since the new partitions are begun only now, all
                    # that was gathered is from the old ones, and their next owners will read it again.
                    self._begin_reading(self._given)
                    return fetching.Polled([], {}, [])
                for error in polled.errors:
                    self._heed(error)
                runs += polled.runs
                reached |= polled.reached
                if polled.ended or _count(polled) < fetching.POLL_MESSAGES:
                    break
        return fetching.Polled(runs, reached, [])

    def answer(self, polled: fetching.Polled, replies: Sequence[bytes]) -> None:
        """Write one reply for each message, under its key and with its headers."""
        pending = iter(replies)
        with self._failing():
            for partition, _, messages in polled.runs:
                self._begin()
                places = repeat(self._route.target.name, len(messages))
                keys = map(Message.key, messages)
                each = (places, pending, keys, repeat(partition if self._mirrors else -1))
                headers = list(map(fetching.headers_of, messages))
                if any(headers):
                    for *parts, given in zip(*each, headers, strict=False):
                        # A reply is plain JSON, whatever schema the message had.
                        self._producer.produce(*parts, headers=[h for h in given or () if h[0] != HEADER])
                else:
                    deque(map(self._producer.produce, *each), 0)
        for partition, position in polled.reached.items():
            if partition in self.positions:
                self.positions[partition] = max(position, self.positions[partition])

    def commit(self) -> None:
        name = self._route.source.name
        moved = [TopicPartition(name, *at) for at in self.positions.items() - self._committed.items()]
        if moved:
            with self._failing():
                self._begin()
                group = self._consumer.consumer_group_metadata()
                _patiently(self._producer.send_offsets_to_transaction, moved, group)
                _patiently(self._producer.commit_transaction)
            self._is_open, self._committed = False, dict(self.positions)
            self._on_commit()

    def group_has_reached(self, ends: Mapping[int, int]) -> bool:
        """Whether the group, this member or another, has committed these positions."""
        others = [each for each in ends if each not in self.positions]
        if any(self._committed.get(each, -1) < ends[each] for each in ends.keys() - others):
            return False
        try:
            found = committed(self._consumer, self._route.source, others, 1) if others else {}
        except KafkaException:  # a transaction of theirs is open
            return False
        return all(found.get(each, -1) >= ends[each] for each in others)

    def leave(self) -> None:
        """Hand the partitions on now. Merely closing would keep them until the session timed out."""
        self._is_closing, deadline = True, monotonic() + _LEAVE_SECONDS
        with suppress(KafkaException):
            self._consumer.unsubscribe()
            while self.has_joined and self._consumer.memberid() and monotonic() < deadline:
                self._consumer.poll(0.02)

    def close(self) -> None:
        self._is_closing = True
        if self._is_open:
            with suppress(KafkaException):  # or readers would wait for it to time out
                self._producer.abort_transaction(2)
        with suppress(KafkaException):
            self._consumer.close()
        self._producer = None

    def _begin(self) -> None:
        if not self._is_open:
            self._producer.begin_transaction()
            self._is_open = True

    def _begin_reading(self, partitions: list[int]) -> None:
        source, self._given = self._route.source, None
        if partitions:
            with ThreadPoolExecutor(_TAKEOVERS_AT_ONCE) as pool:
                lowest = pool.submit(self._take_over, partitions[0])
                deque(pool.map(self._take_over, partitions[1:]), 0)
                self._producer = lowest.result()
            self._committed = _patiently(committed, self._consumer, source, partitions)
            self.positions = self._resumed(partitions)
            self._consumer.assign([TopicPartition(source.name, *at) for at in self.positions.items()])
            log.info("Scoring partitions of %s: %s.", source.name, ", ".join(map(str, partitions)))

    def _take_over(self, partition: int) -> Producer:
        route = self._route
        fixed: dict[str, Any] = {
            **_UNBOUNDED,
            "transactional.id": f"{route.group}.{route.source.name}.{partition}",
            "delivery.report.only.error": True,
            "on_delivery": self._not_delivered,
        }
        producer = route.target.client(Producer, WRITING, **fixed)
        producer.list_topics(route.target.name, PATIENCE_SECONDS)  # connects; it would wait half a second
        _patiently(producer.init_transactions)
        return producer

    def _resumed(self, partitions: list[int]) -> dict[int, int]:
        route, extent = self._route, self._surveyor.extent()
        if not extent.ends.keys() >= set(partitions):
            raise Unavailable(f"{route.source.name!r} has lost partitions")
        targets = self._producer.list_topics(route.target.name, PATIENCE_SECONDS).topics[route.target.name]
        self._mirrors = len(targets.partitions) == len(extent.ends)
        positions = {}
        for each in partitions:
            start, end = extent.starts[each], extent.ends[each]
            at = self._committed.get(each, max(route.firsts.get(each, 0), start))
            if not start <= at <= end:
                where = f"partition {each} of {route.source.name!r}"
                cause = (
                    f"Up to {start - at:,} messages in {where} expired before they were scored."
                    if at < start
                    else f"The group has reached position {at:,}, but {where} now ends at {end:,}."
                )
                if not route.skip_gaps:
                    raise InputError(f"{cause} Add --skip-gaps to go on, or give a new --group.")
                log.warning("%s Going on, as --skip-gaps asks.", cause)
            positions[each] = min(max(at, start), end)
        return positions

    def _assigned(self, consumer: Consumer, given: list[TopicPartition]) -> None:
        consumer.assign([])
        self._given, self.has_joined = sorted(each.partition for each in given), True
        if not given:
            log.info("The group's other copies have every partition. This one stands by.")

    def _revoked(self, consumer: Consumer, taken: list[TopicPartition]) -> None:
        try:
            if not self._is_closing:
                self.commit()  # now, since the group moves on as soon as the partitions are let go
        finally:
            consumer.unassign()
        self._given, self.positions, self._committed, self._producer = [], {}, {}, None

    def _lost(self, consumer: Consumer, taken: list[TopicPartition]) -> None:
        consumer.unassign()
        if not self._is_closing:
            raise Unavailable("the group has given this copy's partitions to another")

    def _not_delivered(self, error: KafkaError | None, message: Message) -> None:
        self._undelivered = self._undelivered or error

    def _heed(self, error: KafkaError) -> None:
        # A fatal error holds its cause only as text.
        if error.code() == KafkaError.FENCED_INSTANCE_ID or "group.instance.id" in error.str():
            raise InstanceIdTaken(error.str())
        raise_if_hopeless(self._route.source, error)
        lost_place = error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._MAX_POLL_EXCEEDED)
        if lost_place or error.code() in _REFUSED_FOR_GOOD or explained(self._route.source, error):
            raise KafkaException(error)

    @contextmanager
    def _failing(self) -> Iterator[None]:
        """Kafka's errors become InputError if trying again cannot help, and otherwise Unavailable."""
        try:
            yield
        except KafkaException as failure:
            with suppress(KafkaException):
                if self._producer is not None:
                    self._producer.poll(0)  # a message that was refused says more than the calls after it
            target = self._route.target
            for error in filter(None, (self._undelivered, failure.args[0])):
                if advice := explained(target, error, "Write"):
                    raise InputError(advice) from None
                if advice := _REFUSED_FOR_GOOD.get(error.code()):
                    raise InputError(f"Kafka refuses: {target.redact(error.str())}. {advice}.") from None
            raise Unavailable(target.redact(failure.args[0].str())) from None


def committed(consumer: Consumer, topic: Topic, partitions: Sequence[int], timeout: float) -> dict[int, int]:
    """The group's positions, in those of the partitions where it has one."""
    found = consumer.committed([TopicPartition(topic.name, each) for each in partitions], timeout)
    for each in found:
        if each.error:  # which must not pass for having no position
            raise KafkaException(each.error)
    return {each.partition: each.offset for each in found if each.offset >= 0}


def _count(polled: fetching.Polled) -> int:
    return sum(len(run.messages) for run in polled.runs)


def _patiently(call: Callable[..., Any], *arguments: Any) -> Any:
    deadline = monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return call(*arguments, 1.0)
        except KafkaException as failure:
            error = failure.args[0]
            is_slow = error.retriable() or error.code() == KafkaError._TIMED_OUT
            if not is_slow or error.txn_requires_abort() or monotonic() > deadline:
                raise
