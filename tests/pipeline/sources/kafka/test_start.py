"""Where a store begins in a topic, moving it on, and what its first messages say about bare columns."""

import json
import logging
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, time, timedelta

import pytest

from benchmarks.processes import PATIENCE, wait_until
from ogam_core.errors import InputError
from pipeline.process.stopping import Interrupted, Stop
from pipeline.sources.kafka.client import Topic
from pipeline.sources.kafka.moving import moved
from pipeline.sources.kafka.start import parse_start
from tests.pipeline.sources.kafka.reading import drain, expire, first_texts, numbered, take

# Recent, since a broker deletes messages by the age of their stamps.
DAY = date.today() - timedelta(2)
NOON = datetime.combine(DAY, time(12), UTC)


@pytest.fixture
def timed(broker):
    """Message n is stamped n minutes after noon. Partition 0 has the even ones, 1 the odd, and 2 none."""
    topic, producer = broker.topic(3), broker.producer()
    for n in range(20):
        stamp = int(NOON.timestamp() + 60 * n) * 1000
        producer.produce(topic, json.dumps({"n": n}).encode(), partition=n % 2, timestamp=stamp)
    producer.flush(PATIENCE)
    return topic


@pytest.mark.parametrize("text", [f"{DAY}T12:00", f"{DAY} 12:00:00", f"{DAY}t12:00z", f"{DAY}T13:30+01:30"])
def test_a_time_is_in_utc_unless_it_has_a_zone(text):
    assert parse_start(text) == NOON


@pytest.mark.parametrize("text", ["", "yesterday", "01/03/2024", "1709294400", "1701011200000", "2024-13-01"])
def test_any_other_start_is_refused(text):
    with pytest.raises(InputError, match="earliest, latest or an ISO 8601 time"):
        parse_start(text)


@pytest.mark.parametrize(
    ("start", "first"),
    [
        ("earliest", 0),
        ("1960-01-01", 0),
        (f"{DAY}T12:07", 7),
        (f"{DAY}T12:07:00.0001", 8),
        (f"{DAY}T12:19", 19),
        ("2999-01-01", 20),
        ("Latest", 20),
    ],
)
def test_a_store_without_a_position_begins_where_it_is_told(broker, timed, open_source, start, first):
    source = open_source(timed, {"files": ["read before"]}, until_end=False, start=parse_start(start))
    assert source.position()["files"] == ["read before"]
    broker.send(timed, numbered(20, 23))
    assert take(source, 23 - first) == list(range(first, 23))


def test_the_same_start_is_ignored_once_there_is_a_position(broker, timed, read, caplog):
    caplog.set_level(logging.INFO, "ogam")
    position = read(timed, until_end=False, start="latest").read(10).locate([])
    assert "ignored" not in caplog.text
    broker.send(timed, numbered(20, 23))
    assert drain(read(timed, position, start="latest"))[0] == [20, 21, 22]
    assert "--start is ignored" in caplog.text


def test_a_time_before_the_earliest_message_kept_is_warned_of(broker, timed, open_source, caplog):
    expire(broker, timed, 0, before=5)
    assert drain(open_source(timed, start=parse_start(f"{DAY}T12:15")))[0] == list(range(15, 20))
    assert not caplog.text
    open_source(timed, start=NOON)
    assert "may have expired" in caplog.text


@pytest.fixture
def move(broker, timed):
    """Moves a store that has read messages 0 to 6 of partition 0, and 1 of partition 1."""
    position = {"files": [], "kafka": {timed: {"positions": {"0": 4, "1": 1, "2": 0}}}}
    return lambda to, position=position: moved(Topic.parse(broker.url(timed)), position, to)


@pytest.mark.parametrize(
    ("to", "skipped", "left"),
    [
        ("latest", {0: 6, 1: 9}, []),
        (f"{DAY}T12:17", {0: 5, 1: 7}, [17, 18, 19]),
        (f"{DAY}T12:05", {1: 1}, [5, *range(7, 20)]),
        ("1=9", {1: 8}, [*range(8, 20, 2), 19]),
    ],
)
def test_a_store_moves_only_forward_and_only_once(timed, open_source, move, to, skipped, left):
    done = move(to)
    assert (done.skipped, done.position["files"]) == (skipped, [])
    assert drain(open_source(timed, done.position))[0] == left
    assert move(to, done.position).skipped == {}


def test_a_store_can_be_moved_past_messages_that_have_expired(broker, timed, open_source, move):
    expire(broker, timed, 0, before=7)
    assert drain(open_source(timed, move("0=9, 1=10").position))[0] == [18]


@pytest.mark.parametrize(
    ("to", "message"),
    [
        ("0=3", "count rows twice"),
        ("0=11", "ends at offset 10"),
        ("7=1", "no partition 7"),
        ("0=5,0=6", "not a place"),
        ("earliest", "not a place"),
    ],
)
def test_a_move_that_cannot_be_made_is_refused(move, to, message):
    with pytest.raises(InputError, match=message):
        move(to)


def test_a_store_without_a_position_is_not_moved(move):
    with pytest.raises(InputError, match="--start"):
        move("latest", {})


def test_the_first_messages_give_their_values_and_are_still_read(broker, read):
    topic = broker.topic(3)
    rows = [{"n": n, "word": "abc"[n % 3], "in": {"w": "x"}} for n in range(30)]
    broker.send(topic, [None, *rows])
    source = read(topic)
    found = first_texts(source, ["word", "in.w", "absent"], ["n"])
    assert found == {"word": ["a", "b", "c"], "in.w": ["x"], "n": sorted(map(str, range(30)))}
    assert drain(source)[0] == list(range(30))


def test_a_rare_column_is_sought_further_on(broker, open_source):
    topic = broker.topic(1)
    broker.send(topic, [b"junk", *[{"rare": "NA"}] * 5000, {"rare": "word"}])
    assert first_texts(open_source(topic), ["rare"]) == {"rare": ["word"]}


def test_an_empty_topic_waits_for_its_first_messages_or_a_signal(broker, open_source, caplog):
    caplog.set_level(logging.INFO, "ogam")
    topic, stop = broker.topic(2), Stop()
    broker.send(topic, [{"n": 0, "g": 1}] * 5)
    source = open_source(topic, until_end=False, start="latest", stop=stop)
    with ThreadPoolExecutor(1) as pool:
        deciding = pool.submit(first_texts, source, ["g"])
        wait_until(lambda: "Waiting for the first messages with g" in caplog.text)
        broker.send(topic, [{"n": 1, "g": "a"}, {"n": 2, "g": "b"}])
        assert deciding.result(PATIENCE) in ({"g": ["a", "b"]}, {"g": ["a"]}, {"g": ["b"]})
    assert take(source, 2) == [1, 2]
    stop.requested = True
    with pytest.raises(Interrupted):
        first_texts(source, ["g"])
