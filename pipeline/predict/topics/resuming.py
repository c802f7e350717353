"""Where a group goes on in each partition."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from confluent_kafka import Consumer, KafkaException, TopicPartition

from ogam_core.errors import InputError

from ...sources.kafka.client import Topic, Unavailable
from ...sources.kafka.extent import Extent, Surveyor
from ...sources.kafka.start import Start
from .failures import failure_of, retry
from .position_backup import PositionBackup, backup_topic
from .route import Route

log = logging.getLogger("ogam.score")


@dataclass(frozen=True)
class Resumed:
    """What a member needs to begin on the partitions that it has been given."""

    positions: dict[int, int]
    keeps_partitions: bool  # both topics have as many, so a reply goes to its message's partition
    backup: PositionBackup | None


class StartingPoints:
    """Finds a partition's position: the group's offset, or else its backup, or else where `start` says."""

    def __init__(self, route: Route, surveyor: Surveyor, start: Start, skip_gaps: bool) -> None:
        self._route, self._skip_gaps = route, skip_gaps
        self._source, self._target = surveyor, Surveyor(route.target)
        self._backup_topic = backup_topic(route)
        source, target = self._source.extent(), self._target.extent()
        self.first_ends = source.ends
        # Only a new group heeds `start`. A partition that is added later is owed from its first message.
        self._firsts: dict[int, int] = {}
        has_replies = target.ends != target.starts
        if (start != "earliest" or has_replies) and self._is_new(source, target):
            if isinstance(start, datetime):
                self._firsts = surveyor.positions_at(start, source)
            elif start == "latest":
                self._firsts = dict(source.ends)
            else:
                log.warning(
                    "The group %r has no positions, so it answers every message, though %r is not empty.",
                    route.group,
                    route.target.name,
                )

    def resume(self, consumer: Consumer, partitions: list[int]) -> Resumed:
        """Call it after taking over the partitions' transactional ids, so that no commit is under way."""
        route, source, target = self._route, self._source.extent(), self._target.extent()
        if not source.ends.keys() >= set(partitions):
            raise Unavailable(f"{route.source.name!r} has lost partitions")
        if not target.ends:
            raise Unavailable(f"the topic {route.target.name!r} does not exist")
        backup = self._backup(source, target)
        known = retry(committed, consumer, route.source, partitions)
        if backup and len(known) < len(partitions):
            dropped = {
                each: at for each, at in backup.read().items() if each in partitions and each not in known
            }
            if dropped:
                log.warning(
                    "Kafka has dropped the offsets of the group %r. Going on from their copy in %s. "
                    "To score everything again, give a new --group.",
                    route.group,
                    backup.topic.name,
                )
            known |= dropped
        positions = {
            each: self._within(
                source, each, known.get(each, max(self._firsts.get(each, 0), source.starts[each]))
            )
            for each in partitions
        }
        return Resumed(positions, len(target.ends) == len(source.ends), backup)

    def _backup(self, source: Extent, target: Extent) -> PositionBackup | None:
        topic = self._backup_topic
        return PositionBackup(topic, self._route, source.id, target.id) if topic else None

    def _is_new(self, source: Extent, target: Extent) -> bool:
        route, backup = self._route, self._backup(source, target)
        # At the other level, this would wait for any transaction that a killed copy has left open.
        fixed: dict[str, Any] = {"group.id": route.group, "isolation.level": "read_uncommitted"}
        with closing(route.source.client(Consumer, **fixed)) as consumer:
            try:
                offsets = retry(committed, consumer, route.source, list(source.ends))
            except KafkaException as failure:
                raise failure_of(route.target, failure.args[0]) from None
        return not offsets and not (backup and backup.read())

    def _within(self, extent: Extent, partition: int, position: int) -> int:
        """The position, if the partition still holds it. Otherwise the nearest one, with --skip-gaps."""
        start, end = extent.starts[partition], extent.ends[partition]
        if not start <= position <= end:
            where = f"partition {partition} of {self._route.source.name!r}"
            cause = (
                f"Up to {start - position:,} messages in {where} expired before they were scored."
                if position < start
                else f"The group has reached position {position:,}, but {where} now ends at {end:,}."
            )
            if not self._skip_gaps:
                raise InputError(f"{cause} Add --skip-gaps to go on, or give a new --group.")
            log.warning("%s Going on, as --skip-gaps asks.", cause)
        return min(max(position, start), end)


def committed(consumer: Consumer, topic: Topic, partitions: Sequence[int], timeout: float) -> dict[int, int]:
    """The group's positions, in those of the partitions where it has one."""
    found = consumer.committed([TopicPartition(topic.name, each) for each in partitions], timeout)
    for each in found:
        if each.error:  # which must not pass for having no position
            raise KafkaException(each.error)
    return {each.partition: each.offset for each in found if each.offset >= 0}
