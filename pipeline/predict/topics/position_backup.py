"""A copy of each group's positions, in a compacted topic.

Kafka drops the offsets of a group that has had no member for a week. The group then looks new, and would
answer every message again. The copy is written in the same transactions as the offsets, and does not expire.
"""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import msgspec
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from ogam_core.errors import InputError

from ...sources.kafka import fetching
from ...sources.kafka.client import CONNECT_SECONDS, Topic, Unavailable
from ...sources.kafka.extent import Surveyor
from ...sources.kafka.permissions import require
from .failures import PATIENCE_SECONDS, refusal_code
from .route import Route

log = logging.getLogger("ogam.score")

TOPIC = "_ogam_score_positions"
# Kafka never compacts the segment that is being written, so a small one keeps the topic quick to read.
_CONFIG = {"cleanup.policy": "compact", "segment.bytes": str(16 << 20)}


def backup_topic(route: Route) -> Topic | None:
    """The topic, which is created if need be. None, with a warning, if this user cannot have it."""
    topic = replace(route.source, name=TOPIC)
    try:
        _create(topic)
        require(topic, "Read")
        require(topic, "Write")
    except InputError as error:
        log.warning(
            "%s Without that topic, `ogam score` answers every message again if it is stopped for so long "
            "that Kafka drops its group's offsets (7 days by default).",
            error,
        )
        return None
    return topic


@dataclass(frozen=True)
class PositionBackup:
    """One group's positions. A topic that is deleted and made again has a new id, and so starts afresh."""

    topic: Topic
    route: Route
    source_id: str | None
    target_id: str | None

    def messages(self, positions: Mapping[int, int]) -> Iterator[tuple[str, bytes, bytes]]:
        """The (topic, key, value) of each message that records these positions."""
        for partition, position in positions.items():
            yield TOPIC, b"%s%d]" % (self._key_prefix, partition), b"%d" % position

    def read(self) -> dict[int, int]:
        """The last committed position in each partition that has one. Raises Unavailable."""
        extent, prefix, found = Surveyor(self.topic).extent(), self._key_prefix, {}
        unread = {each: end for each, end in extent.ends.items() if end > extent.starts[each]}
        if not unread:
            return {}
        fixed: dict[str, Any] = {
            **fetching.FIXED,
            "group.id": self.route.group,
            "isolation.level": "read_committed",
        }
        with closing(self.topic.client(Consumer, fetching.DEFAULTS, **fixed)) as consumer:
            consumer.assign([TopicPartition(TOPIC, each, extent.starts[each]) for each in unread])
            deadline = time.monotonic() + PATIENCE_SECONDS
            while unread:
                polled = fetching.poll(consumer, fetching.POLL_MESSAGES)
                if polled.reached:
                    deadline = time.monotonic() + PATIENCE_SECONDS
                if polled.errors or time.monotonic() > deadline:
                    cause = polled.errors[0].str() if polled.errors else "no answer"
                    raise Unavailable(f"cannot read {TOPIC}: {self.topic.redact(cause)}")
                for message in (each for run in polled.runs for each in run.messages):
                    if (key := message.key() or b"").startswith(prefix):
                        found[int(key[len(prefix) : -1])] = message.value()
                unread = {
                    each: end
                    for each, end in unread.items()
                    if each not in polled.ended and polled.reached.get(each, 0) < end
                }
        return {partition: int(value) for partition, value in found.items() if value is not None}

    @property
    def _key_prefix(self) -> bytes:
        """A key is a JSON list. This is all of it before the partition."""
        route = self.route
        names = [route.group, route.source.name, self.source_id, route.target.name, self.target_id]
        return msgspec.json.encode(names)[:-1] + b","


def _create(topic: Topic) -> None:
    admin = topic.client(AdminClient, {"allow.auto.create.topics": "false"})
    try:
        cluster = admin.list_topics(TOPIC, timeout=CONNECT_SECONDS)
        if not cluster.topics[TOPIC].error:
            return
        if cluster.controller_id not in cluster.brokers:
            raise InputError(f"Cannot create the topic {TOPIC}: the cluster names no controller.")
        wanted = NewTopic(TOPIC, num_partitions=1, config=_CONFIG)
        admin.create_topics([wanted], request_timeout=CONNECT_SECONDS)[TOPIC].result()
    except KafkaException as failure:
        error = failure.args[0]
        if error.code() == KafkaError.TOPIC_ALREADY_EXISTS:
            return
        cause = topic.redact(error.str()).rstrip(".")
        if refusal_code(error) is None:
            raise Unavailable(cause) from None
        raise InputError(
            f"Cannot create the topic {TOPIC}: {cause}. Create it with cleanup.policy=compact, and let this "
            "user read and write it."
        ) from None
