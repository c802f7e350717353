"""Checking both topics before anything is scored, and finding where a new group begins."""

from datetime import datetime

from confluent_kafka import Consumer, KafkaException, Producer

from ogam_core.errors import InputError, unknown

from ...sources.kafka.client import CONNECT_SECONDS, Topic, Unavailable
from ...sources.kafka.extent import Extent, Surveyor, require_readable
from ...sources.kafka.permissions import require, require_group
from ...sources.kafka.start import Start
from .membership import PATIENCE_SECONDS, committed


def check_route(source: Topic, target: Topic, group: str) -> None:
    require_readable(source)
    topics = target.survey()
    if source.servers != target.servers and _cluster_of(source) != _cluster_of(target):
        raise InputError(
            f"{source.servers} and {target.servers} are different Kafka clusters, and a transaction cannot "
            "span two. Write the scores to the cluster that is read, and mirror them from there."
        )
    if source.name == target.name:
        raise InputError("--to is the topic that is read, so scores would come round again. Name another.")
    require(target, "Write")
    require_group(source, group)
    if target.name not in topics and not _is_created_on_demand(target):
        others = sorted(name for name in topics if not name.startswith("__"))
        raise InputError(f"{unknown('topic', target.name, others)} Create it, or give another --to.")


def first_positions(
    source: Topic, group: str, start: Start, surveyor: Surveyor, extent: Extent
) -> dict[int, int]:
    """Only a new group heeds `start`. A partition that is added later is owed from its first message."""
    if start == "earliest":
        return {}
    consumer = source.client(Consumer, **{"group.id": group})  # type: ignore[arg-type]
    try:
        if committed(consumer, source, list(extent.ends), PATIENCE_SECONDS):
            return {}
    except KafkaException as error:
        raise Unavailable(source.redact(error.args[0].str())) from None
    finally:
        consumer.close()
    return surveyor.positions_at(start, extent) if isinstance(start, datetime) else dict(extent.ends)


def _cluster_of(topic: Topic) -> object:
    try:
        cluster = topic.client(Producer).list_topics(timeout=CONNECT_SECONDS)
    except KafkaException as error:
        raise InputError(f"Cannot reach {topic.servers}: {topic.redact(error.args[0].str())}.") from None
    # Some brokers all give one id.
    return cluster.cluster_id, {(each.host, each.port) for each in cluster.brokers.values()}


def _is_created_on_demand(topic: Topic) -> bool:
    """A producer's question creates the topic, where the brokers allow that."""
    producer = topic.client(Producer)
    try:
        for _ in range(10):
            if not producer.list_topics(topic.name, CONNECT_SECONDS).topics[topic.name].error:
                return True
            producer.poll(0.3)
    except KafkaException:
        pass
    return False
