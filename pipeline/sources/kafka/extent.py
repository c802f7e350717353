"""What the brokers say that a topic holds."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec, ResourceType

from ogam_core.errors import unknown

from .client import CONNECT_SECONDS, Topic, Unavailable
from .permissions import refusal, require


@dataclass(frozen=True)
class Extent:
    """What a topic holds at one moment. A topic that does not exist has no partitions."""

    id: str | None = None  # brokers before Kafka 2.8 give none
    starts: dict[int, int] = field(default_factory=dict)
    ends: dict[int, int] = field(default_factory=dict)  # an open transaction lies beyond the end

    def holds(self, partition: int, offset: int) -> bool:
        return self.starts.get(partition, 0) <= offset < self.ends.get(partition, 0)


def require_readable(topic: Topic) -> None:
    """Raise InputError unless the brokers answer, have the topic, and do not refuse it."""
    topics = topic.survey()
    require(topic, "Read")  # first, since a topic that this user may not describe is not listed
    if topic.name not in topics:
        raise unknown("topic", topic.name, sorted(name for name in topics if not name.startswith("__")))


class Surveyor:
    """Asks the brokers about a topic. Safe to use from several threads."""

    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._causes: deque[str] = deque(maxlen=1)  # a failed request does not say why the connection failed
        self._admin = topic.client(
            AdminClient, {"allow.auto.create.topics": "false"}, error_cb=partial(_note, self._causes)
        )
        committed = topic.settings.get("isolation.level") != "read_uncommitted"
        self._isolation = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED

    def extent(self) -> Extent:
        name = self._topic.name
        with self._asking():
            cluster = self._admin.list_topics(name, timeout=CONNECT_SECONDS)
            found = cluster.topics[name]
            if found.error and found.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return Extent()
            if found.error:
                raise KafkaException(found.error)
            partitions = sorted(found.partitions)
            if leaderless := [each for each in partitions if found.partitions[each].leader < 0]:
                raise Unavailable(f"partition {leaderless[0]} of {name!r} has no leader")
            identity = self._id() if cluster.controller_id in cluster.brokers else None
            starts = self._positions(partitions, OffsetSpec.earliest())
            ends = self._positions(partitions, OffsetSpec.latest())
        if min([*starts.values(), *ends.values()], default=0) < 0:
            raise Unavailable(f"a partition of {name!r} has no leader")
        return Extent(identity, starts, ends)

    def positions_at(self, moment: datetime, extent: Extent) -> dict[int, int]:
        """In each partition, the first message stamped at or after `moment`; or else the extent's end."""
        milliseconds = max(math.ceil(round(moment.timestamp() * 1000, 3)), 0)  # below 0 they are codes
        with self._asking():
            found = self._positions(list(extent.ends), OffsetSpec.for_timestamp(milliseconds))
        return {
            each: end if found[each] < 0 else min(max(found[each], extent.starts[each]), end)
            for each, end in extent.ends.items()
        }

    def is_compacted(self) -> bool | None:
        """Whether the topic keeps only each key's last message; None if the brokers will not say."""
        policy = self.setting("cleanup.policy")
        return "compact" in policy if policy else None

    def setting(self, name: str) -> str | None:
        """The value of one of the topic's settings; None if the brokers will not say."""
        asked = ConfigResource(ResourceType.TOPIC, self._topic.name)
        try:
            cluster = self._admin.list_topics(self._topic.name, timeout=CONNECT_SECONDS)
            if cluster.controller_id not in cluster.brokers:  # the question would wait for one
                return None
            settings = self._admin.describe_configs([asked], request_timeout=CONNECT_SECONDS)[asked].result()
        except KafkaException:
            return None
        return settings[name].value if name in settings else None

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            self._admin.poll(0)  # or its events would pile up
            self._causes.clear()
            yield
        except KafkaException as error:
            if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise refusal(self._topic, "Read") from None
            self._admin.poll(0)
            cause = next(iter(self._causes.copy()), error.args[0].str())
            raise Unavailable(self._topic.redact(cause)) from None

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
        return {each.partition: answer.result().offset for each, answer in answers.items()}


def _note(causes: deque[str], error: KafkaError) -> None:
    if error.code() != KafkaError._ALL_BROKERS_DOWN:
        causes.append(error.str())
