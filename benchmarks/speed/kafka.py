"""From a topic to a store, beside a bare consumer; and how much of that work is serial."""

import tempfile
import time
from functools import partial
from itertools import chain
from pathlib import Path

import msgspec
from confluent_kafka import Consumer, Message, TopicPartition

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, count, speed_target
from benchmarks.speed.timing import on_one_core
from pipeline.sources.kafka.fetching import DEFAULTS, POLL_MESSAGES, POLL_SECONDS
from pipeline.workers.tasks import calm_collector
from tests.servers.kafka import ApacheKafka

NEEDS_BROKER = True
TERMS = PARTITIONS = 4
MESSAGES = (5_000_000, 12_000_000, 30_000_000)
WANTED, MOST_SERIAL = 0.85, 0.04


def running(folder: Path) -> ApacheKafka:
    """One node of Apache Kafka, for a `with` block. Its Java is set for speed, and not for a quick start."""
    return ApacheKafka(Path(tempfile.mkdtemp(dir=folder)), java=("-XX:+UseParallelGC", "-Xmx1g"))


def filled_topic(broker: ApacheKafka, rows: int, terms: int, partitions: int = PARTITIONS) -> str:
    topic = broker.topic(partitions)
    broker.send(topic, chain.from_iterable(map(data.messages, data.pieces(rows, terms))))
    return topic


def measure(bench: Bench) -> Figures:
    with running(bench.folder) as broker:
        topics = [(filled_topic(broker, rows, TERMS), rows) for rows in map(bench.rows, MESSAGES)]
        sizes = []
        for topic, rows in topics[1:]:
            bare = partial(on_one_core, _bare_loop, broker.address, topic, rows)
            ours = partial(runs.timed_run, bench.folder, broker.url(topic), rows, TERMS, "--until-end")
            sizes.append({"rows": rows, **runs.in_turns({"baseline": bare, "ogam": ours})})
        inputs = [(broker.url(topic), rows) for topic, rows in (topics[0], topics[-1])]
        return {"sizes": sizes, "cluster": runs.processor_seconds(bench.folder, inputs, TERMS, "--until-end")}


def _bare_loop(address: str, topic: str, rows: int) -> Figures:
    """Consume and decode, with the pipeline's own settings, and keep nothing."""
    record = msgspec.defstruct("Record", [(name, float) for name in (*data.names(TERMS), "y")], gc=False)
    decode = msgspec.json.Decoder(record).decode
    consumer = Consumer({**DEFAULTS, "bootstrap.servers": address, "enable.auto.commit": False})
    consumer.list_topics(topic)
    calm_collector()
    start = time.perf_counter()
    consumer.assign([TopicPartition(topic, partition, 0) for partition in range(PARTITIONS)])
    while rows:
        rows -= len(list(map(decode, map(Message.value, consumer.consume(POLL_MESSAGES, POLL_SECONDS)))))
    seconds = time.perf_counter() - start
    consumer.close()
    return {"seconds": seconds}


def section(found: Figures) -> Section:
    serial, target = runs.serial_share(found["cluster"], "Kafka", MOST_SERIAL)
    longest = found["sizes"][-1]
    work = f"{count(longest['rows'])} messages, against a bare consumer"
    return Section(
        "Kafka to Dask to Zarr",
        [
            prose(f"""JSON messages of {TERMS} covariates wait in {PARTITIONS} partitions of a broker on
                the same cores. The baseline only consumes them and decodes each with msgspec. {serial}"""),
            table(
                ["Messages", "Baseline", "`ogam run`", "Rows/s", "Speed"],
                map(runs.speed_cells, found["sizes"]),
            ),
        ],
        [speed_target(work, runs.speed(longest), WANTED), target],
    )
