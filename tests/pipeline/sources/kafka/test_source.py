"""The topic source against a real broker, with the coordinator fetching and with ranges left to workers."""

import json
import logging
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import NewPartitions

from benchmarks.processes import PATIENCE, free_port, wait_until
from ogam_core.errors import InputError
from pipeline.decoding.notation import Notation
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.sources.kafka import client as kafka_client
from pipeline.sources.kafka.client import Topic
from pipeline.sources.kafka.ranges import Range
from pipeline.sources.kafka.source import TopicOptions, TopicSource
from tests.pipeline.sources.files.reading import rows_of
from tests.pipeline.sources.kafka.reading import (
    drain,
    expire,
    fetched,
    first_texts,
    numbered,
    numbers,
    recreate,
    take,
)


def test_resuming_after_any_block_gives_each_message_once(broker, read):
    topic = broker.topic(4)
    broker.send(topic, numbered(1000))
    found, position = [], {"files": "another source's"}
    for rows in (1, 7, 300):
        batch = read(topic, position).read(rows)
        found, position = found + numbers(batch), json.loads(json.dumps(batch.locate([])))
    rest, position = drain(read(topic, position))
    assert sorted(found + rest) == list(range(1000))
    assert position["files"] == "another source's"
    assert drain(read(topic, position)) == ([], None)


def test_until_end_leaves_later_messages_for_the_next_run(broker, read):
    topic = broker.topic(2)
    broker.send(topic, numbered(100))
    source = read(topic)
    broker.send(topic, numbered(100, 150))
    first, position = drain(source, 30)
    assert first == list(range(100))
    assert drain(read(topic, position))[0] == list(range(100, 150))


def test_the_stores_words_for_missing_apply_to_messages(broker, read):
    topic = broker.topic(1)
    broker.send(
        topic, [{"x": -999, "c": "void"}, {"x": "void", "c": "a"}, {"x": "void"}, {"x": 1, "c": -999}]
    )
    source = read(topic, notation=Notation.of_messages({"na": ["-999", "void"]}))
    assert first_texts(source, ["x", "c"]) == {"x": ["1"], "c": ["a"]}
    chunks = [chunk for batch in iter(lambda: source.read(10), None) for chunk in fetched(batch)]
    found = [row for chunk in chunks for row in rows_of(chunk, {"x": "number", "c": "label"})]
    assert found == [(None, None), (None, "a"), (None, None), (1, None)]


def test_tombstones_and_empty_partitions_do_not_hold_up_the_end(broker, read):
    topic = broker.topic(3)
    broker.send(topic, [None, *numbered(10), None], partition=0)
    broker.send(topic, [None, None], partition=1)
    found, position = drain(read(topic))
    assert found == list(range(10))
    assert position["kafka"][topic]["positions"] == {"0": 12, "1": 2, "2": 0}


def test_only_committed_transactions_are_read(broker, read):
    topic = broker.topic(1)

    def begin(*span):
        # A producer for each, because noida-db also hides what a producer commits after it has aborted.
        producer = broker.producer(**{"transactional.id": f"{topic}-{span[0]}"})
        producer.init_transactions(PATIENCE)
        producer.begin_transaction()
        for message in numbered(*span):
            producer.produce(topic, json.dumps(message).encode())
        producer.flush(PATIENCE)
        return producer

    begin(0, 10).commit_transaction(PATIENCE)
    begin(100, 110).abort_transaction(PATIENCE)
    begin(10, 20).commit_transaction(PATIENCE)
    begin(110, 120).abort_transaction(PATIENCE)
    producer = begin(20, 30)
    found, position = drain(read(topic), 7)
    assert found == list(range(20))
    source, offsets = read(topic), []
    while (batch := source.read(1000)) is not None:
        offsets += [at for chunk in fetched(batch) for _, run in chunk.origin.runs for at in run]
    assert offsets == [*range(10), *range(22, 32)]  # each transaction is followed by a marker
    producer.commit_transaction(PATIENCE)
    assert take(read(topic, position, until_end=False), 10) == list(range(20, 30))


def test_an_idle_topic_gives_empty_blocks_and_a_slow_one_short_ones(broker, read):
    topic = broker.topic(2)
    source = read(topic, until_end=False)
    assert len(source.read(1000)) == 0
    broker.send(topic, numbered(3), partition=1)
    assert take(source, 3) == [0, 1, 2]


def test_partitions_added_during_a_run_or_between_runs_are_read_from_their_start(broker, read):
    def grow(count, messages):
        broker.admin.create_partitions([NewPartitions(topic, count)])[topic].result(PATIENCE)
        broker.await_partitions(topic, count)
        broker.send(topic, messages, partition=count - 1)

    topic = broker.topic(1)
    broker.send(topic, numbered(10))
    _, position = drain(read(topic))
    grow(2, numbered(10, 20))
    source = read(topic, position, until_end=False)
    assert take(source, 10) == list(range(10, 20))
    grow(3, numbered(20, 30))
    assert take(source, 10) == list(range(20, 30))


def test_expired_positions_stop_the_run_unless_gaps_are_allowed(broker, read):
    topic = broker.topic(2)
    broker.send(topic, numbered(10))
    _, position = drain(read(topic))
    broker.send(topic, numbered(10, 20), partition=0)
    broker.send(topic, numbered(20, 22), partition=1)
    expire(broker, topic, 0, before=9)
    with pytest.raises(InputError, match=r"4 messages .* expired .* --skip-gaps"):
        read(topic, position)
    assert drain(read(topic, position, skip_gaps=True))[0] == list(range(14, 22))


def test_messages_that_expire_after_their_range_was_planned_are_not_skipped_in_silence(broker):
    topic = broker.topic(1)
    broker.send(topic, numbered(10))
    expire(broker, topic, 0, before=5)
    with pytest.raises(InputError, match="--skip-gaps"):
        list(Range(Topic.parse(broker.url(topic)), 0, range(10), None).chunks())


def test_a_new_store_begins_at_the_earliest_message_kept(broker, read):
    topic = broker.topic(1)
    broker.send(topic, numbered(10))
    expire(broker, topic, 0, before=6)
    assert drain(read(topic))[0] == [6, 7, 8, 9]


@pytest.mark.parametrize("count", [4, 50], ids=["shorter", "longer"])
def test_a_recreated_topic_is_noticed_and_read_from_its_start_if_allowed(broker, read, count):
    topic = broker.topic(2)
    broker.send(topic, numbered(20))
    _, position = drain(read(topic))
    recreate(broker, topic, 2)
    broker.send(topic, numbered(100, 100 + count))
    with pytest.raises(InputError, match=r"deleted and created again.* --skip-gaps"):
        read(topic, position)
    assert drain(read(topic, position, skip_gaps=True))[0] == list(range(100, 100 + count))


def test_a_topic_deleted_during_a_run_stops_it_and_is_not_created_again(broker, read, monkeypatch):
    monkeypatch.setattr("pipeline.sources.kafka.source.MISSING_SECONDS", 0.5)
    topic = broker.topic(1)
    broker.send(topic, numbered(20))
    source = read(topic, until_end=False)
    take(source, 20)
    broker.admin.delete_topics([topic])[topic].result(PATIENCE)
    with pytest.raises(InputError, match="deleted"):
        take(source, 1)
    assert not broker.partitions(topic)


def test_lag_and_group_offsets_follow_the_model(broker, read):
    topic, figures = broker.topic(2), RunFigures(None)
    broker.send(topic, numbered(10))
    source = read(topic, figures=figures, group=topic)
    assert figures.lag == {0: 5, 1: 5}
    _, position = drain(source)
    source.merged(position)
    source.committed(position)
    broker.send(topic, numbered(3), partition=1)
    wait_until(lambda: figures.lag == {0: 0, 1: 3}, "the lag")

    tool = Consumer({"bootstrap.servers": broker.address, "group.id": topic})
    asked = [TopicPartition(topic, 0), TopicPartition(topic, 1)]
    wait_until(lambda: [each.offset for each in tool.committed(asked, PATIENCE)] == [5, 5], "group offsets")
    tool.close()


def test_committing_does_not_wait_for_a_read_in_progress(broker):
    topic, stop = Topic.parse(broker.url(broker.topic(1))), Stop()
    source = TopicSource(topic, {}, TopicOptions(block_seconds=PATIENCE), RunFigures(None), stop)
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(source.read, 10)
        for _ in range(200):
            source.committed({"kafka": {topic.name: {"positions": {"0": 0}}}})
            time.sleep(0.001)
        assert not reading.done()
        stop.requested = True
    source.close()


def open_topic(url, **settings):
    return TopicSource(Topic.parse(url, settings), {}, TopicOptions(), RunFigures(None), Stop())


def test_a_missing_topic_is_refused_with_the_nearest_name_and_not_created(broker):
    topic = broker.topic(1)
    with pytest.raises(InputError, match=f"Did you mean '{topic}'"):
        open_topic(broker.url(topic + "x"))
    assert not broker.partitions(topic + "x")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"auto.offset.reset": "latest"}, "--skip-gaps"),
        ({"enable.auto.commit": "true"}, "sets the Kafka setting"),
        ({"no.such.setting": "1"}, "no.such.setting"),
    ],
)
def test_unusable_settings_are_refused(broker, settings, message):
    with pytest.raises(InputError, match=message):
        open_topic(broker.url(broker.topic(1)), **settings)


@pytest.mark.parametrize(
    "url", ["kafka://host:9092", "kafka:///topic", "kafka://host/a b", "kafka://me:hunter2@h/t"]
)
def test_a_malformed_address_is_refused_without_showing_a_password(url):
    with pytest.raises(InputError) as refusal:
        Topic.parse(url)
    assert "hunter2" not in str(refusal.value)


def test_secrets_stay_out_of_errors_logs_and_reprs(monkeypatch, caplog):
    monkeypatch.setattr(kafka_client, "CONNECT_SECONDS", 0.5)
    caplog.set_level(logging.DEBUG, "ogam")
    # The client id stands for any place where librdkafka would echo the secret.
    settings = {"security.protocol": "sasl_plaintext", "sasl.mechanisms": "PLAIN", "debug": "all"}
    settings |= {"sasl.username": "me", "sasl.password": "hunter2", "client.id": "hunter2"}
    url = f"kafka://127.0.0.1:{free_port()}/topic"
    with pytest.raises(InputError, match="Cannot reach Kafka") as refusal:
        open_topic(url, **settings)
    assert "[secret]" in caplog.text
    assert "hunter2" not in caplog.text + str(refusal.value) + repr(Topic.parse(url, settings))
