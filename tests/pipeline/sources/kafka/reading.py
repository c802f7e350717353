"""Reading numbered messages from a topic's source, and changing the topic under it."""

import json

from confluent_kafka import TopicPartition

from benchmarks.processes import PATIENCE, wait_until
from pipeline.sources.base import chunks_of


def numbered(*span):
    return [{"n": n} for n in range(*span)]


def fetched(batch):
    return list(chunks_of(batch.splits, []))


def numbers(batch):
    return [json.loads(value)["n"] for chunk in fetched(batch) for value in chunk.values]


def drain(source, rows=1000):
    """Every number up to the end, sorted, and the position there."""
    found, position = [], None
    while (batch := source.read(rows)) is not None:
        assert len(batch) <= rows
        found, position = found + numbers(batch), batch.locate([])
    return sorted(found), position


def take(source, count):
    found = []
    wait_until(lambda: found.extend(numbers(source.read(1000))) or len(found) >= count, "messages")
    return sorted(found)


def first_texts(source, awaited, others=()):
    """The distinct values that a source finds in each column of its first messages."""
    columns = source.first_values(awaited, others)
    return {name: sorted({each.names[code] for code in each.codes}) for name, each in columns.items()}


def recreate(broker, topic, partitions):
    broker.admin.delete_topics([topic])[topic].result(PATIENCE)
    wait_until(lambda: not broker.partitions(topic))
    broker.topic(partitions, topic)


def expire(broker, topic, partition, before):
    for answer in broker.admin.delete_records([TopicPartition(topic, partition, before)]).values():
        answer.result(PATIENCE)
