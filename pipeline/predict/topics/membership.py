"""One member of the consumer group, from joining until it leaves or fails.

Nothing here recovers from a failure. The caller closes this and joins again, from the committed positions.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from ...sources.kafka import fetching
from ...sources.kafka.client import Unavailable
from ...sources.kafka.permissions import raise_if_hopeless
from .failures import InstanceIdTaken, failure_of, refusal_code
from .resuming import Resumed, StartingPoints, committed
from .route import Route
from .transactions import Shorten, TransactionalWriter

log = logging.getLogger("ogam.score")

# A killed copy's partitions wait this long for another. librdkafka's own default is 45 s.
READING = {**fetching.DEFAULTS, "session.timeout.ms": 10_000, "heartbeat.interval.ms": 1000}
# Partitions are all given up before any is given out, which `Membership` relies on.
_EAGER = {"partition.assignment.strategy": "range", "group.protocol": "classic"}
# Polls that are scored at once while there is a backlog, to spread the fixed cost of scoring.
MOST_POLLS = 8
_LEAVE_SECONDS = 2
# After these the consumer no longer knows where it is.
_LOST_PLACE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._MAX_POLL_EXCEEDED)


class Membership:
    """Reads the partitions that the group gives it, and answers them. It raises Refused or Unavailable."""

    def __init__(
        self,
        route: Route,
        instance_id: str,
        starting_points: StartingPoints,
        shorten: Shorten,
        on_commit: Callable[[], None],
        was_refused: bool,
    ) -> None:
        self._route, self._starting_points = route, starting_points
        self._shorten, self._on_commit, self._was_refused = shorten, on_commit, was_refused
        self.positions: dict[int, int] = {}  # in each of its partitions, after what has been answered
        self.has_joined = self._is_closing = False
        self._given: list[int] | None = None  # its partitions, if a poll has just changed them
        self._committed: dict[int, int] = {}  # by this member
        self._resumed = Resumed({}, False, None)
        self._writer: TransactionalWriter | None = None
        self._connection_errors: list[KafkaError] = []
        fixed: dict[str, Any] = {
            **fetching.FIXED,
            **_EAGER,
            "group.id": route.group,
            "group.instance.id": instance_id,
            "error_cb": self._connection_errors.append,
        }
        self._consumer = route.source.client(Consumer, READING, **fixed)
        self._consumer.subscribe(
            [route.source.name], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost
        )

    def read(self) -> fetching.Polled:
        """The next messages, and the errors that the consumer hopes to get over.

        Each message must be answered before `read` is called again.
        """
        runs: list[fetching.Run] = []
        reached: dict[int, int] = {}
        errors: list[KafkaError] = []
        with self._translating_errors():
            for _ in range(MOST_POLLS):
                polled = fetching.poll(self._consumer, fetching.POLL_MESSAGES)
                while self._connection_errors:  # a broker that is away shows when the topic is next surveyed
                    self._raise_if_lasting(self._connection_errors.pop(0))
                for error in polled.errors:
                    self._raise_if_lasting(error)
                errors += polled.errors
                if self._given is not None:
                    # One poll can span a whole rebalance. Since the new partitions are begun only now, all
                    # that was gathered is from the old ones, and their next owners will read it again.
                    self._begin_reading(self._given)
                    return fetching.Polled([], {}, errors)
                runs += polled.runs
                reached |= polled.reached
                if polled.ended or sum(len(run.messages) for run in polled.runs) < fetching.POLL_MESSAGES:
                    break
        return fetching.Polled(runs, reached, errors)

    def answer(self, polled: fetching.Polled, replies: Sequence[bytes]) -> None:
        """Write one reply for each message, and move past the messages."""
        pending = iter(replies)
        for run in polled.runs:
            assert self._writer is not None
            self._writer.write(run, pending, run.partition if self._resumed.keeps_partitions else -1)
        for partition, position in polled.reached.items():
            if partition in self.positions:
                self.positions[partition] = max(position, self.positions[partition])

    def commit(self) -> None:
        """Commit the replies so far. The first commit records every position, even one that has not moved."""
        moved = dict(self.positions.items() - self._committed.items())
        if moved and self._writer:
            copies = self._resumed.backup.messages(moved) if self._resumed.backup else ()
            with self._translating_errors():
                self._writer.commit(moved, self._consumer.consumer_group_metadata(), copies)
            self._committed = dict(self.positions)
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
        self._close_writer()
        with suppress(KafkaException):
            self._consumer.close()

    def _begin_reading(self, partitions: list[int]) -> None:
        source, self._given = self._route.source, None
        if partitions:
            self._writer = TransactionalWriter(self._route, partitions, self._shorten, self._was_refused)
            self._resumed = self._starting_points.resume(self._consumer, partitions)
            self.positions = dict(self._resumed.positions)
            self._consumer.assign([TopicPartition(source.name, *at) for at in self.positions.items()])
            log.info("Scoring partitions of %s: %s.", source.name, ", ".join(map(str, partitions)))

    def _close_writer(self) -> None:
        if self._writer:
            self._writer.close()
            self._writer = None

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
        self._close_writer()
        self._given, self.positions, self._committed = [], {}, {}

    def _lost(self, consumer: Consumer, taken: list[TopicPartition]) -> None:
        consumer.unassign()
        if not self._is_closing:
            raise Unavailable("the group has given this copy's partitions to another")

    def _raise_if_lasting(self, error: KafkaError) -> None:
        """Raise unless the consumer can get over this error by itself."""
        # A fatal error holds its cause only as text.
        if error.code() == KafkaError.FENCED_INSTANCE_ID or "group.instance.id" in error.str():
            raise InstanceIdTaken(error.str())
        raise_if_hopeless(self._route.source, error)
        if error.code() in _LOST_PLACE or refusal_code(error) is not None:
            raise KafkaException(error)

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as failure:
            raise failure_of(self._route.target, failure.args[0]) from None
