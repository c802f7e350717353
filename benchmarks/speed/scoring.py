"""`ogam score`, beside a bare loop that consumes, decodes and produces."""

import subprocess
import time
from collections import deque
from functools import partial
from itertools import repeat

import msgspec
from confluent_kafka import Consumer, Message, Producer, TopicPartition

import ogam
from benchmarks.processes import OGAM, Broker
from benchmarks.reproduce.page import prose
from benchmarks.speed import data, kafka, runs
from benchmarks.speed.bench import Bench, Figures, Section, count, rate, speed_target, times
from benchmarks.speed.models import new_model
from benchmarks.speed.timing import on_one_core
from pipeline.sources.kafka.fetching import DEFAULTS, POLL_MESSAGES, POLL_SECONDS
from pipeline.workers.tasks import calm_collector

NEEDS_BROKER = True
TERMS = 4
TRAINING_ROWS = 20_000
WANTED = 0.6


def measure(bench: Bench) -> Figures:
    rows, store = bench.rows(2_000_000), runs.new_store(bench.folder)
    ogam.save(new_model(TERMS).fit(data.draw(TRAINING_ROWS, TERMS)), store)

    def afresh(contender) -> Figures:
        """Run it against a new broker, so that no run finds what another has left."""
        with kafka.running(bench.folder) as broker:
            return contender(broker, kafka.filled_topic(broker, rows, TERMS), broker.topic(kafka.PARTITIONS))

    def bare(broker: Broker, source: str, target: str) -> Figures:
        return on_one_core(_bare_loop, broker.address, source, target, rows)

    def ours(broker: Broker, source: str, target: str) -> Figures:
        return _timed_score([str(store), broker.url(source), "--to", broker.url(target)], rows)

    return {"rows": rows, **runs.in_turns({"bare": partial(afresh, bare), "ogam": partial(afresh, ours)})}


def _bare_loop(address: str, source: str, target: str, rows: int) -> Figures:
    """One constant reply for each message, under its key, with no model and no transactions."""
    record = msgspec.defstruct("Record", [(name, float) for name in data.names(TERMS)], gc=False)
    decode, reply = msgspec.json.Decoder(record).decode, b'{"prediction":0.12345678901234567,"checkpoint":1}'
    consumer = Consumer({**DEFAULTS, "bootstrap.servers": address, "enable.auto.commit": False})
    producer = Producer(
        {"bootstrap.servers": address, "queue.buffering.max.messages": 0, "delivery.report.only.error": True}
    )
    consumer.list_topics(source)
    producer.list_topics(target)
    calm_collector()
    start = time.perf_counter()
    consumer.assign([TopicPartition(source, partition, 0) for partition in range(kafka.PARTITIONS)])
    while rows:
        messages = consumer.consume(POLL_MESSAGES, POLL_SECONDS)
        rows -= len(list(map(decode, map(Message.value, messages))))
        deque(map(producer.produce, repeat(target), repeat(reply), map(Message.key, messages)), 0)
    producer.flush()
    seconds = time.perf_counter() - start
    consumer.close()
    return {"seconds": seconds}


def _timed_score(arguments: list[str], rows: int) -> Figures:
    """From when it has its partitions until it has committed the last score and left its group."""
    command = [*OGAM, "score", *arguments, "--until-end"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        lines = [(time.perf_counter(), line) for line in process.stderr]
    if process.returncode or f" {rows:,} messages answered" not in lines[-1][1]:
        raise RuntimeError("ogam score failed:\n" + "".join(line for _, line in lines))
    return {"seconds": lines[-1][0] - next(at for at, line in lines if "Scoring partitions" in line)}


def section(found: Figures) -> Section:
    rows, bare, ours = found["rows"], found["bare"]["seconds"], found["ogam"]["seconds"]
    return Section(
        "Scoring a topic",
        [
            prose(f"""One `ogam score` answers {rate(rows, ours)} JSON messages a second, for {count(rows)} of
                {TERMS} covariates, after start-up. That is {times(bare / ours)} the rate of a bare loop that
                consumes, decodes and produces a constant, without transactions
                ({runs.spread(found["ogam"], found["bare"])} by round). The broker shares the cores.""")
        ],
        [speed_target("Scoring a topic, against a bare loop", bare / ours, WANTED)],
    )
