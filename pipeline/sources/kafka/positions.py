"""How far a store has read a topic, and whether the topic still continues from there."""

import logging
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from ogam_core.errors import InputError
from pipeline.sources.base import Position
from pipeline.sources.kafka.client import CONNECT_SECONDS, Topic, Unavailable
from pipeline.sources.kafka.fetching import checksum, fetch

KEY = "kafka"

log = logging.getLogger("ogam.kafka")


@dataclass(frozen=True)
class Extent:
    """What a topic holds at one moment. A topic that does not exist has no partitions."""

    id: str | None = None  # brokers before Kafka 2.8 give none
    starts: dict[int, int] = field(default_factory=dict)
    ends: dict[int, int] = field(default_factory=dict)  # an open transaction lies beyond the end


class Surveyor:
    """Asks the brokers for a topic's extent. Safe to use from several threads."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._admin = topic.client(AdminClient, {"allow.auto.create.topics": "false"})
        committed = topic.settings.get("isolation.level") != "read_uncommitted"
        self._isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED

    def extent(self) -> Extent:
        name = self._topic.name
        try:
            self._admin.poll(0)  # or its events would pile up
            cluster = self._admin.list_topics(name, timeout=CONNECT_SECONDS)
            if error := cluster.topics[name].error:
                raise KafkaException(error)
            partitions = sorted(cluster.topics[name].partitions)
            return Extent(
                self._id() if cluster.controller_id in cluster.brokers else None,
                self._positions(partitions, OffsetSpec.earliest()),
                self._positions(partitions, OffsetSpec.latest()),
            )
        except KafkaException as error:
            if error.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return Extent()
            raise Unavailable(self._topic.redact(error.args[0].str())) from None

    def _id(self) -> str | None:
        name = self._topic.name
        answer = self._admin.describe_topics(TopicCollection([name]), request_timeout=CONNECT_SECONDS)
        identity = answer[name].result().topic_id
        return str(identity) if identity.get_most_significant_bits() else None

    def _positions(self, partitions: list[int], which: Any) -> dict[int, int]:
        asked = {TopicPartition(self._topic.name, partition): which for partition in partitions}
        answers = self._admin.list_offsets(
            asked, isolation_level=self._isolation, request_timeout=CONNECT_SECONDS
        )
        found = {each.partition: answer.result().offset for each, answer in answers.items()}
        if any(offset < 0 for offset in found.values()):
            raise Unavailable("a partition has no leader yet")
        return found


def positions_in(position: Position, topic: str) -> dict[int, int]:
    saved = position.get(KEY, {}).get(topic, {}).get("positions", {})
    return {int(partition): offset for partition, offset in saved.items()}


class Bookmark:
    """The next position to read in each partition, and what tells this topic from a later one of its name."""

    def __init__(self, topic: Topic, position: Position, skip_gaps: bool) -> None:
        saved = position.get(KEY, {}).get(topic.name, {})
        self._topic, self._others, self._skip_gaps = topic, position, skip_gaps
        self.positions = positions_in(position, topic.name)
        self.id: str | None = saved.get("id")
        # Partition, position and checksum of one message that was read, for brokers that give no id.
        self.mark: list[int] | None = saved.get("mark")

    def position(self) -> Position:
        positions = {str(partition): offset for partition, offset in sorted(self.positions.items())}
        entry = {"positions": positions, "id": self.id, "mark": self.mark}
        return {**self._others, KEY: {**self._others.get(KEY, {}), self._topic.name: entry}}

    def same_topic(self, extent: Extent) -> bool:
        if self.id and extent.id:
            return self.id == extent.id
        if not self.mark:
            return True
        partition, offset, expected = self.mark
        if not extent.starts.get(partition, 0) <= offset < extent.ends.get(partition, 0):
            return True  # expired, which proves nothing; or beyond the end, which `follow` finds
        found = list(fetch(self._topic, partition, range(offset, offset + 1)))
        return all(checksum(run.messages[0]) == expected for polled in found for run in polled.runs)

    def follow(self, extent: Extent) -> None:
        """Make the positions fit the topic as it is now. Raises InputError if rows would be lost unseen."""
        name = self._topic.name
        beyond = [each for each, offset in self.positions.items() if offset > extent.ends.get(each, -1)]
        # With an unchanged id the log was cut back, and its other partitions must not be read twice.
        if not self.same_topic(extent) or (beyond and not (self.id and extent.id)):
            self._gap(
                f"The topic {name!r} is not the one that this store has read: it was deleted and created "
                "again, or this is another Kafka cluster.",
                "read it from its start, as new rows",
            )
            self.positions, self.mark = {}, None
        elif beyond:
            self._gap(
                f"Partition {beyond[0]} of {name!r} now ends before position {self.positions[beyond[0]]:,}, "
                "which this store has reached: the brokers have lost messages.",
                "go on from its present end",
            )
            self.positions.update({each: extent.ends.get(each, 0) for each in beyond})
        if not self.positions:
            self.positions = dict(extent.starts)
        # A partition that was added since is owed from its very first position.
        owed = {partition: self.positions.get(partition, 0) for partition in extent.starts}
        lost = {
            each: extent.starts[each] - offset
            for each, offset in owed.items()
            if offset < extent.starts[each]
        }
        if lost:
            self._gap(
                f"Up to {sum(lost.values()):,} messages of {name!r} expired or were deleted before they were "
                f"read (partitions: {', '.join(map(str, lost))}).",
                "go on without them",
            )
        self.positions = {each: max(offset, extent.starts[each]) for each, offset in owed.items()}
        self.id = extent.id or self.id

    def _gap(self, cause: str, remedy: str) -> None:
        if not self._skip_gaps:
            raise InputError(f"{cause} Add --skip-gaps to {remedy}, or start a new store.")
        log.warning("%s As --skip-gaps asks, ogam will %s.", cause, remedy)
