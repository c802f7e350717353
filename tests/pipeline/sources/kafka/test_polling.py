"""What is made of one call to a consumer, whatever order its partitions come in."""

from types import SimpleNamespace

import pytest
from confluent_kafka import Message

from pipeline.decoding.messages import gathered
from pipeline.sources.kafka.fetching import poll

TOMBSTONES = {(1, 21), (2, 0)}
ONE_RUN = [(0, 5), (0, 6), (0, 7)]
# The first and last alone would pass for those of one unbroken run.
MIXED = [(0, 5), (0, 6), (1, 20), (1, 21), (1, 24), (2, 0), (0, 11), (0, 12)]


def polled(places):
    messages = [
        Message("t", partition, offset, value=None if (partition, offset) in TOMBSTONES else text)
        for partition, offset in places
        for text in [f"t[{partition}] offset {offset}".encode()]
    ]
    return poll(SimpleNamespace(consume=lambda *_: messages), 100)


def check(chunk, places):
    wanted = [f"t[{each[0]}] offset {each[1]}" for each in places if each not in TOMBSTONES]
    records = chunk.records(range(len(chunk)))
    assert [each.text for each in records] == [each.position for each in records] == wanted


@pytest.mark.parametrize(("places", "reached"), [([], {}), (ONE_RUN, {0: 8}), (MIXED, {0: 13, 1: 25, 2: 1})])
def test_each_message_keeps_its_place(places, reached):
    found = polled(places)
    assert found.reached == reached
    check(found.chunk("t", None), places)


def test_places_outlast_the_gathering_of_chunks():
    (chunk,) = gathered(polled(places).chunk("t", None) for places in (MIXED, [(2, 0)], ONE_RUN))
    check(chunk, MIXED + ONE_RUN)


def test_messages_at_or_beyond_their_partitions_end_are_dropped():
    found = polled(MIXED).before({0: 6, 1: 23, 2: 9})
    assert found.reached == {0: 6, 1: 23, 2: 1}
    check(found.chunk("t", None), [(0, 5), (1, 20)])
