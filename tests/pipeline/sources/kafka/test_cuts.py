"""A partition that loses its last messages, and gives their offsets to new ones."""

import json
import shutil
from contextlib import closing

import pytest

from benchmarks.processes import PATIENCE, LocalBroker, wait_until
from ogam_core.errors import InputError
from pipeline.sources.kafka.client import Topic
from pipeline.sources.kafka.entries import joined
from pipeline.sources.kafka.moving import moved
from tests.pipeline.sources.kafka.proxy import (
    FETCH,
    Proxy,
)
from tests.pipeline.sources.kafka.reading import drain, fetched, numbered, take

pytestmark = pytest.mark.slow

TOPIC = "orders"
CUT = r"Partition 0 of 'orders' was cut back, .* position 1,500, .* --skip-gaps"


@pytest.fixture(scope="module")
def histories(tmp_path_factory):
    """Brokers restarted from copies of one's data, in which partition 0 had 1,000 messages and 1 had 10."""
    with LocalBroker(tmp_path_factory.mktemp("first")) as first:
        first.topic(2, TOPIC)
        first.send(TOPIC, numbered(1000), partition=0)
        first.send(TOPIC, numbered(9000, 9010), partition=1)
        first.stop()

    def restored():
        folder = tmp_path_factory.mktemp("restored")
        shutil.copytree(first.folder / "kafka", folder / "kafka")
        return LocalBroker(folder)

    with restored() as read, restored() as short, restored() as regrown, restored() as marker:
        read.send(TOPIC, numbered(1000, 1500), partition=0)
        regrown.send(TOPIC, numbered(2000, 2800), partition=0)
        producer = marker.producer(**{"transactional.id": "t"})
        producer.init_transactions(PATIENCE)
        for span in ((2000, 2499), (2499, 2600)):  # the first transaction's marker takes offset 1,499
            producer.begin_transaction()
            for message in numbered(*span):
                producer.produce(TOPIC, json.dumps(message).encode(), partition=0)
            producer.commit_transaction(PATIENCE)
        yield {"read": read, "short": short, "regrown": regrown, "marker": marker}


@pytest.fixture
def front(histories):
    """One address, behind which the broker can be exchanged in an instant."""
    with closing(Proxy(histories["read"])) as proxy:
        yield proxy


def stored(position):
    return json.loads(json.dumps(position))


def test_a_cut_while_the_run_was_stopped_is_a_gap(histories, read):
    position = stored(drain(read(histories["read"].url(TOPIC)))[1])
    url = histories["regrown"].url(TOPIC)
    with pytest.raises(InputError, match=CUT):
        read(url, position)
    found, position = drain(read(url, position, skip_gaps=True))
    assert found == list(range(2500, 2800))
    assert drain(read(url, stored(position))) == ([], None)


@pytest.mark.parametrize("skip_gaps", [False, True])
def test_a_cut_during_a_run_is_a_gap_however_brief_the_outage(histories, front, read, skip_gaps, caplog):
    source = read(front.url(TOPIC), until_end=False, skip_gaps=skip_gaps)
    take(source, 1510)
    if not skip_gaps:  # the client reports a failure that repeats less readily
        front.hang_up()
        fetches = []
        front.edits[FETCH] = lambda request, answer: fetches.append(request) or answer
        wait_until(lambda: not len(source.read(1000)) and len(fetches) > 10)
    front.broker = histories["regrown"]
    front.hang_up()
    if skip_gaps:
        assert take(source, 300) == list(range(2500, 2800))
        assert "was cut back" in caplog.text
    else:
        with pytest.raises(InputError, match=CUT):
            take(source, 1)


@pytest.mark.parametrize("history", ["short", "regrown"])
def test_a_cut_is_found_by_a_run_that_was_stopped_within_a_backlog(histories, read, history):
    source = read(histories["read"].url(TOPIC))
    position = wait_until(
        lambda: (at := source.read(300).locate([]))["kafka"][TOPIC]["positions"]["0"] > 1000 and at
    )
    assert position["kafka"][TOPIC]["positions"]["0"] < 1500
    with pytest.raises(InputError, match="lost messages"):
        read(histories[history].url(TOPIC), stored(position))


def test_a_cut_while_workers_fetch_a_backlog_is_found_before_the_run_ends(histories, front, open_source):
    source = open_source(front.url(TOPIC), workers_fetch=True)
    source.read(1200)
    front.broker = histories["regrown"]
    front.hang_up()
    with pytest.raises(InputError, match="was cut back"):
        drain(source, 100)


def test_a_broker_that_restarts_from_an_older_copy_stops_a_live_run(own_broker, read, tmp_path):
    broker = own_broker
    broker.send(broker.topic(1, TOPIC), numbered(1000))
    broker.stop()
    shutil.copytree(tmp_path / "kafka", tmp_path / "copy")
    broker.start()
    broker.send(TOPIC, numbered(1000, 1500))
    source = read(broker.url(TOPIC), until_end=False)
    take(source, 1500)
    broker.stop()
    shutil.rmtree(tmp_path / "kafka")
    (tmp_path / "copy").rename(tmp_path / "kafka")
    broker.start()
    broker.send(TOPIC, numbered(2000, 2800))
    with pytest.raises(InputError, match=CUT):
        take(source, 1)


def test_a_broken_connection_alone_loses_and_repeats_nothing(front, read):
    source = read(front.url(TOPIC))
    found = []
    while (batch := source.read(400)) is not None:
        found += [json.loads(value)["n"] for chunk in fetched(batch) for value in chunk.values]
        if len(batch):
            front.hang_up()
    assert sorted(found) == [*range(1500), *range(9000, 9010)]


def test_a_partition_that_is_still_short_goes_on_from_its_end_and_nothing_is_read_twice(histories, read):
    position = drain(read(histories["read"].url(TOPIC)))[1]
    url = histories["short"].url(TOPIC)
    with pytest.raises(InputError, match="now ends before position 1,500"):
        read(url, position)
    source = read(url, position, skip_gaps=True)
    assert source.position()["kafka"][TOPIC]["positions"] == {"0": 1000, "1": 10}


def test_a_range_that_was_cut_off_after_it_was_planned_is_not_waited_for(histories, front, open_source):
    batch = open_source(front.url(TOPIC), workers_fetch=True).read(2000)
    front.broker = histories["short"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pipeline.sources.kafka.ranges.STALL_SECONDS", 2)
        with pytest.raises(InputError, match=r"orders\[0\] offset 1000 .* --skip-gaps"):
            fetched(batch)


def test_a_last_message_whose_offset_a_transactions_marker_has_taken_is_a_gap(histories, open_source):
    position = drain(open_source(histories["read"].url(TOPIC)))[1]
    with pytest.raises(InputError, match=CUT):
        open_source(histories["marker"].url(TOPIC), position)


def test_a_store_is_moved_past_a_cut_only_if_gaps_are_allowed(histories, open_source):
    position = drain(open_source(histories["read"].url(TOPIC)))[1]
    url = histories["regrown"].url(TOPIC)
    with pytest.raises(InputError, match=CUT):
        moved(Topic.parse(url), position, "0=1790")
    move = moved(Topic.parse(url), position, "0=1790", skip_gaps=True)
    assert drain(open_source(url, move.position))[0] == list(range(2790, 2800))


def format_1(**positions):
    entry = {"positions": {name[1:]: at for name, at in positions.items()}, "id": None, "mark": None}
    return {"kafka": {TOPIC: entry}}


def test_a_position_of_format_1_resumes_exactly_and_is_protected_from_then_on(histories, read):
    url = histories["read"].url(TOPIC)
    assert drain(read(url, format_1(p0=1490, p1=10)))[0] == list(range(1490, 1500))
    position = read(url, format_1(p0=1500, p1=10)).position()
    with pytest.raises(InputError, match=CUT):
        read(histories["regrown"].url(TOPIC), position)


def test_merged_positions_keep_the_proof_of_the_furthest(histories, open_source):
    url = histories["read"].url(TOPIC)
    one, other = (
        open_source(url, each).position()["kafka"][TOPIC]
        for each in (format_1(p0=1500, p1=2), format_1(p0=900, p1=8))
    )
    old = format_1(p0=1200, p1=3)["kafka"][TOPIC]
    for entry in (joined(one, other), joined(joined(old, other), one)):
        assert drain(open_source(url, {"kafka": {TOPIC: entry}}))[0] == [9008, 9009]
        with pytest.raises(InputError, match=CUT):
            open_source(histories["regrown"].url(TOPIC), {"kafka": {TOPIC: entry}})
    assert joined(one | {"id": "a"}, other | {"id": "b"}) is None
