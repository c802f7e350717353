"""What Apache Kafka does to a topic: its id, compaction, retention, and its limit on size."""

import json
import time

import pytest
from confluent_kafka import TopicCollection, TopicPartition
from confluent_kafka.admin import OffsetSpec

from benchmarks.processes import PATIENCE, wait_until
from ogam_core.errors import InputError
from pipeline.decoding.chunks import Record
from pipeline.run.dead_letters import open_dead_letter
from pipeline.sources.kafka.client import Topic
from pipeline.sources.kafka.sending import Sender
from tests.pipeline.sources.kafka.reading import drain, fetched, numbered, recreate

DAY = 86_400_000  # milliseconds


def test_a_recreated_topic_is_known_by_its_id_even_if_it_holds_the_same_messages(broker, read):
    def fill():
        producer = broker.producer()
        for message in numbered(10):
            producer.produce(topic, json.dumps(message), timestamp=stamp)
        assert producer.flush(PATIENCE) == 0

    topic, stamp = broker.topic(1), int(1000 * time.time())
    fill()
    position = drain(read(topic))[1]
    described = broker.admin.describe_topics(TopicCollection([topic]))[topic].result(PATIENCE)
    assert position["kafka"][topic]["id"] == str(described.topic_id)
    recreate(broker, topic, 1)
    fill()
    with pytest.raises(InputError, match="created again"):
        read(topic, position)
    assert drain(read(topic, position, skip_gaps=True))[0] == list(range(10))


def send_keyed(broker, topic, keys, first, stamp):
    producer = broker.producer()
    for n, key in enumerate(keys, first):
        producer.produce(topic, json.dumps({"n": n}), str(key), timestamp=stamp)
    assert producer.flush(PATIENCE) == 0


def test_compaction_of_messages_read_and_unread_is_no_gap(broker, open_source, caplog):
    settings = {"cleanup.policy": "compact", "segment.ms": "60000", "min.cleanable.dirty.ratio": "0"}
    topic, now = broker.topic(1, settings=settings), int(1000 * time.time())
    send_keyed(broker, topic, range(100), 0, now - DAY)
    live = [open_source(topic, until_end=False, workers_fetch=each) for each in (False, True)]
    position, _ = (source.read(100).locate([]) for source in live)
    # The keys that were read come twice more. A much later stamp closes the segment, for the cleaner.
    send_keyed(broker, topic, [*range(100), *range(100)], 100, now - DAY)
    send_keyed(broker, topic, ["last"], 300, now)
    kept = list(range(200, 301))
    wait_until(lambda: drain(open_source(topic))[0] == kept, "the cleaner")
    for source, workers_fetch in zip(live, (False, True), strict=True):
        assert drain(open_source(topic, position, workers_fetch=workers_fetch), 30)[0] == kept
        assert sum(map(len, fetched(source.read(201)))) == len(kept)
    assert not caplog.text

    user, login = broker.new_user()
    broker.grant(user, "READ", "TOPIC", topic)
    assert (
        drain(open_source(f"kafka://{broker.listener('LOGIN')}/{topic}", position, settings=login))[0] == kept
    )
    assert "DescribeConfigs" in caplog.text


def first_offset(broker, topic):
    (answer,) = broker.admin.list_offsets({TopicPartition(topic, 0): OffsetSpec.earliest()}).values()
    return answer.result(PATIENCE).offset


@pytest.mark.parametrize("unread", [0, 30])
def test_retention_is_a_gap_only_if_it_takes_unread_messages(broker, read, unread):
    topic = broker.topic(1, settings={"retention.ms": "-1", "segment.ms": "60000"})
    now = int(1000 * time.time())
    send_keyed(broker, topic, range(100), 0, now - 2 * DAY)
    source = read(topic, until_end=False)
    position = source.read(100).locate([])
    send_keyed(broker, topic, range(unread), 100, now - 2 * DAY)
    send_keyed(broker, topic, range(5), 1000, now)
    broker.configure(topic, "retention.ms", DAY)
    wait_until(lambda: first_offset(broker, topic) == 100 + unread, "the old segment to go")
    if unread:
        for going_on in (lambda: source.read(100), lambda: read(topic, position)):
            with pytest.raises(InputError, match=r"30 messages .* expired .* --skip-gaps"):
                going_on()
    assert drain(read(topic, position, skip_gaps=bool(unread)))[0] == list(range(1000, 1005))


def values_in(source):
    return [
        value
        for batch in iter(lambda: source.read(10_000), None)
        for c in fetched(batch)
        for value in c.values
    ]


@pytest.mark.parametrize("limit", [400, 20_000, 3_000_000])
def test_whatever_fits_a_topics_limit_is_sent_and_what_does_not_is_named(broker, open_source, limit):
    topic = broker.topic(1, settings={"max.message.bytes": str(limit)})
    sender = Sender(Topic.parse(broker.url(topic)))
    values = [b"%0100d" % n for n in range(1000)] + [b"x" * (limit - 100)]
    sender.send(values)
    sender.flush()
    assert values_in(open_source(topic)) == values
    with pytest.raises(InputError, match=f"max.message.bytes of '{topic}' allows {limit:,} bytes"):
        sender.send([b"x" * limit]) or sender.flush()


def test_dead_letters_are_cut_to_their_topics_limit(broker, open_source):
    topic = broker.topic(1, settings={"max.message.bytes": "2000"})
    texts = ["short"] * 500 + ["é" * 5000, "\0" * 5000]
    letters = open_dead_letter(broker.url(topic), {})
    letters.write([("bad", Record(f"row {n}", text)) for n, text in enumerate(texts)])
    letters.flush()
    found = list(map(json.loads, values_in(open_source(topic))))
    assert [each.get("truncated", False) for each in found] == [False] * 500 + [True] * 2
    assert all(text.startswith(each["record"]) for text, each in zip(texts, found, strict=True))
    assert min(len(each["record"]) for each in found[-2:]) > 250


@pytest.mark.parametrize("limit", [20_000, 2000])
def test_a_limit_that_may_not_be_seen_is_kept_or_the_way_to_give_it_is_named(broker, limit):
    def send(settings):
        sender = Sender(Topic.parse(f"kafka://{broker.listener('LOGIN')}/{topic}", settings))
        sender.send([b"x" * 100] * 5000)
        sender.flush()

    topic, (user, login) = broker.topic(1, settings={"max.message.bytes": str(limit)}), broker.new_user()
    broker.grant(user, "WRITE", "TOPIC", topic)
    if limit < 16_384:
        with pytest.raises(InputError, match=r"Grant the DescribeConfigs .* message\.max\.bytes"):
            send(login)
        login["message.max.bytes"] = str(limit)
    send(login)
    assert broker.ends(topic)[0] >= 5000
