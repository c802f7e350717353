"""The consumer group's offsets, which are written for lag tools and never read."""

import logging
from collections.abc import Mapping
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from .client import Topic
from .fetching import FIXED
from .permissions import may_commit

log = logging.getLogger("ogam.kafka")


class GroupOffsets:
    """Commits positions to the group. It has its own consumer, since a busy one would delay them."""

    def __init__(self, topic: Topic) -> None:
        self._topic, self._group = topic, topic.settings["group.id"]
        self._refused = False
        self._consumer = topic.client(Consumer, {}, on_commit=self._answered, **FIXED)
        if not may_commit(topic, self._group):
            self._answered(KafkaError(KafkaError.GROUP_AUTHORIZATION_FAILED))

    def commit(self, positions: Mapping[int, int]) -> None:
        """Commit without waiting. Whatever fails is committed again after the next checkpoint."""
        if offsets := [TopicPartition(self._topic.name, *each) for each in positions.items()]:
            try:
                self._consumer.commit(offsets=offsets, asynchronous=True)
            except KafkaException as error:
                self._answered(error.args[0])
            self._listen()

    def close(self) -> None:
        self._listen()
        self._consumer.close()

    def _listen(self) -> None:
        while (event := self._consumer.poll(0)) is not None:
            self._answered(event.error())

    def _answered(self, error: KafkaError | None, partitions: Any = ()) -> None:
        codes = {each.code() for each in (error, *(one.error for one in partitions)) if each}
        if KafkaError.GROUP_AUTHORIZATION_FAILED in codes and not self._refused:
            self._refused = True
            log.warning(
                "Kafka does not authorize this user for the group %r, so lag tools will not see this run. "
                "Grant the Read permission on that group, or set group.id. The model is not affected.",
                self._group,
            )
