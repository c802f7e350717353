"""A backlog's partitions are read in step by time, whatever is wrong with the times."""

import json
import time
from types import SimpleNamespace

import numpy as np
import pytest

import ogam
from benchmarks.processes import PATIENCE
from pipeline.sources.kafka.fetching import Polled, Run
from pipeline.sources.kafka.timeline import KNOT_MESSAGES, TIMESTAMP_TOLERANCE, Timeline
from tests.pipeline.sources.kafka.reading import numbers
from tests.pipeline.stores import run

ROWS, BLOCK = 200_000, 5000
DAY = 86_400.0
FAR = 1e10


def dealt(rows, is_steady):
    """Each row's partition. Unless steady, partition 1 ends early, 2 begins late, and 3 pauses."""
    share = np.linspace(0, 1, rows)
    partitions = np.random.default_rng(0).choice(4, rows, p=[0.7, 0.1, 0.1, 0.1])
    is_idle = np.choose(partitions, [False, share > 0.3, share < 0.6, abs(share - 0.5) < 0.3])
    return partitions if is_steady else np.where(is_idle, 0, partitions)


def planned(partitions, times, tolerance=TIMESTAMP_TOLERANCE):
    """The rows of each block, by their place in the true order; and how many messages were looked at."""
    rows = {each: np.flatnonzero(partitions == each) for each in range(partitions.max() + 1)}
    looked = []

    def fetch(spans):
        looked.extend(map(len, spans.values()))
        runs = [Run(each, span, times[rows[each][span.start : span.stop]]) for each, span in spans.items()]
        return [Polled(runs, {}, [])]

    timeline = Timeline(SimpleNamespace(fetch=fetch), lambda run: run.messages, tolerance)
    waiting, blocks = {each: range(len(own)) for each, own in rows.items()}, []
    while spans := timeline.next_block(waiting, BLOCK):
        assert all(span.start == waiting[each].start for each, span in spans.items())
        waiting |= {each: waiting[each][len(span) :] for each, span in spans.items()}
        blocks.append(np.concatenate([rows[each][span.start : span.stop] for each, span in spans.items()]))
    assert [len(block) for block in blocks] == [BLOCK] * (len(partitions) // BLOCK)
    return blocks, len(looked)


def misplacement(blocks):
    """How many blocks each row is read before or after its turn."""
    return np.concatenate([abs(block // BLOCK - turn) for turn, block in enumerate(blocks)])


def in_bursts():
    """A month whose traffic comes in waves, with a week of silence in it."""
    share = np.linspace(0, 1, ROWS)
    return 30 * DAY * (share + np.sin(40 * share) / 41) + 7 * DAY * (share > 0.45)


def spoil(times, where, value):
    return np.where(where, value, times)


ROW = np.arange(ROWS)
CHANCE = np.random.default_rng(1).random(ROWS)
FAULTS = {
    "none": lambda times, partitions: times,
    "one in fifty far ahead": lambda times, partitions: spoil(times, CHANCE < 0.02, FAR),
    "one in fifty far behind": lambda times, partitions: spoil(times, CHANCE < 0.02, -FAR),
    "a third missing": lambda times, partitions: spoil(times, CHANCE < 0.3, np.nan),
    "the first far ahead": lambda times, partitions: spoil(times, (ROW < 500) & (partitions < 2), FAR),
    "the last far behind": lambda times, partitions: spoil(times, (ROW > ROWS - 500) & (partitions == 2), 1),
    "a spell ahead": lambda times, partitions: spoil(
        times, (abs(ROW - 30_000) < 999) & (partitions == 1), FAR
    ),
    "a spell behind": lambda times, partitions: spoil(times, (abs(ROW - 1e5) < 999) & (partitions == 0), 1),
    "up to an hour late": lambda times, partitions: times - 3600 * CHANCE,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_partitions_that_begin_end_and_pause_are_read_in_step(fault):
    partitions = dealt(ROWS, is_steady=False)
    blocks, knots = planned(partitions, FAULTS[fault](in_bursts(), partitions))
    # Wrong times may blur where a pause begins, by the few messages that make one knot.
    assert np.sum(misplacement(blocks) > 1) <= (0 if fault == "none" else KNOT_MESSAGES)
    assert misplacement(blocks).mean() < 0.05
    assert knots < 20 * len(blocks)


def own_pace(partitions):
    """Seconds, if each partition has its own producer, and all write 1,000 messages a second."""
    return sum(np.cumsum(partitions == each) * (partitions == each) for each in range(4)) / 1000


USELESS = {
    "loaded side by side": own_pace,
    "loaded one after another": lambda partitions: own_pace(partitions) + 140 * partitions,
    "all equal": lambda partitions: np.ones(ROWS),
    "all missing": lambda partitions: np.full(ROWS, np.nan),
    "missing in one": lambda partitions: spoil(in_bursts(), partitions == 1, np.nan),
    "drawn at random": lambda partitions: 365 * DAY * CHANCE,
}


@pytest.mark.parametrize("times", USELESS)
def test_where_times_say_nothing_partitions_are_read_in_proportion(times):
    partitions = dealt(ROWS, is_steady=True)
    blocks, knots = planned(partitions, USELESS[times](partitions))
    assert misplacement(blocks).max() <= 1
    assert knots < 20 * len(blocks)


@pytest.mark.parametrize("seed", range(5))
def test_every_block_is_full_whatever_the_times(seed):
    random = np.random.default_rng(seed)
    partitions = np.minimum(random.geometric(0.5, 10 * BLOCK), 12)  # 0 is empty, and the last are very short
    kinds = [-ROW, ROW + FAR, ROW % 7000, np.inf + ROW, np.cumsum(CHANCE - 0.5), ROW // 9000]
    planned(
        partitions, np.choose(random.integers(6, size=13)[partitions], [k[: 10 * BLOCK] for k in kinds]), 0
    )


def produced(broker, partitions, messages, stamps=None):
    """A topic with an empty fifth partition. Without `stamps` it is loaded one partition after another."""
    topic, producer = broker.topic(5), broker.producer()
    for row in np.argsort(partitions, kind="stable"):
        stamp = 0 if stamps is None else int(1000 * stamps[row])
        producer.produce(topic, json.dumps(messages[row]), partition=int(partitions[row]), timestamp=stamp)
    assert producer.flush(PATIENCE) == 0
    return topic


def over_a_day(rows):
    return time.time() - np.linspace(DAY, 0, rows)


@pytest.mark.parametrize("column", [None, "t"], ids=["timestamps", "column"])
def test_both_ways_of_fetching_give_the_same_blocks_in_order_of_time(broker, open_source, column):
    times = over_a_day(6000)
    messages = [{"n": n, "t": str(np.datetime64(int(at), "s"))} for n, at in enumerate(times)]
    messages[0]["t"], messages[700]["t"] = "2999-01-01", "soon"
    topic = produced(broker, dealt(6000, is_steady=False), messages, None if column else times)
    sources = [open_source(topic, workers_fetch=each, time=column) for each in (False, True)]
    here, there = ([numbers(source.read(1000)) for _ in range(6)] for source in sources)
    assert here == there
    assert sorted(n for block in here for n in block) == list(range(6000))
    for turn, block in enumerate(here):
        assert sum(n // 1000 != turn for n in block) < 100


@pytest.mark.slow
@pytest.mark.parametrize("fetch", ["coordinator", "workers"])
@pytest.mark.parametrize("is_stamped", [True, False], ids=["written over a day", "loaded at once"])
def test_identical_shops_in_unequal_partitions_are_predicted_alike(
    broker, cluster, tmp_path, fetch, is_stamped
):
    rows, store = 60_000, tmp_path / "model.zarr"
    shops = dealt(rows, is_steady=True)
    sold = np.linspace(0, 10, rows) + np.random.default_rng(2).normal(0, 0.5, rows)
    messages = [{"sold": y, "shop": f"shop {shop}"} for y, shop in zip(sold, shops, strict=True)]
    topic = produced(broker, shops, messages, over_a_day(rows) if is_stamped else None)
    model = {"formula": "sold ~ C(shop)", "half_life": 5000}
    run(broker.url(topic), store, model=model, fetch=fetch, scheduler=cluster.address)
    # The level rises by 10 in all, and the mean age of the rows that count is the half-life over ln 2.
    level = 10 - 10 / rows * 5000 / np.log(2)
    predicted = ogam.load(str(store)).predict({"shop": [f"shop {shop}" for shop in range(4)]})
    assert predicted == pytest.approx([level] * 4, abs=0.15)
