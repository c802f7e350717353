"""From a topic to a store, beside a bare consumer; and how far more workers would take it."""

import subprocess
import time
from functools import partial

import msgspec
from confluent_kafka import Consumer, Message, TopicPartition

from benchmarks.processes import Cluster
from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs, tansu
from benchmarks.speed.bench import (
    ACCURACY,
    Bench,
    Figures,
    Section,
    accuracy_cells,
    count,
    duration,
    rate,
    speed_cells,
    speed_target,
)
from benchmarks.speed.timing import on_one_core
from pipeline.sources.kafka.fetching import DEFAULTS, POLL_MESSAGES, POLL_SECONDS
from pipeline.workers.tasks import calm_collector

NEEDS_BROKER = True
TERMS = 4
WANTED = 0.7
# A model with this many rows takes full blocks, as one does for all but its first seconds.
EARLIER_ROWS = 1_500_000
PROJECTED_WORKERS = (8, 32, 128)
WAYS = {"default": (), "`--fetch workers`": ("--fetch", "workers")}


def measure(bench: Bench) -> Figures:
    rows = bench.rows(12_000_000)
    with tansu.running(bench.folder) as broker:
        topic = tansu.filled_topic(broker, rows, TERMS)
        given = (bench.folder, broker.url(topic), rows, TERMS, "--until-end")
        bare = {"bare": partial(on_one_core, _bare_loop, broker.address, topic, rows)}
        ours = {name: partial(runs.timed_run, *given, *flags) for name, flags in WAYS.items()}
        ways = runs.in_turns(bare | ours)
        shares = _shares(bench, broker.url(topic), rows)
    return {"rows": rows, "bare": ways.pop("bare"), "ways": ways, "shares": shares}


def _bare_loop(address: str, topic: str, rows: int) -> Figures:
    """Consume and decode, with the pipeline's own settings, and keep nothing."""
    record = msgspec.defstruct("Record", [(name, float) for name in (*data.names(TERMS), "y")], gc=False)
    decode = msgspec.json.Decoder(record).decode
    consumer = Consumer({**DEFAULTS, "bootstrap.servers": address, "enable.auto.commit": False})
    consumer.list_topics(topic)
    calm_collector()
    start = time.perf_counter()
    consumer.assign([TopicPartition(topic, partition, 0) for partition in range(tansu.PARTITIONS)])
    while rows:
        rows -= len(list(map(decode, map(Message.value, consumer.consume(POLL_MESSAGES, POLL_SECONDS)))))
    seconds = time.perf_counter() - start
    consumer.close()
    return {"seconds": seconds}


def _shares(bench: Bench, url: str, rows: int) -> Figures:
    """The processor seconds of each role, with the scheduler in a process of its own."""
    store, earlier = runs.new_store(bench.folder), bench.rows(EARLIER_ROWS)
    file = data.write_parquet(bench.folder / "earlier.parquet", earlier, TERMS)
    with Cluster(bench.folder) as cluster:
        joined = ("--scheduler", cluster.ready().address)
        subprocess.run(runs.run_command(file, store, TERMS, *joined), check=True, capture_output=True)
        before = runs.store_figures(store, earlier, TERMS)["blocks"]
        command = runs.run_command(url, store, TERMS, "--until-end", "--fetch", "workers", *joined)
        used = runs.processor_seconds(command, cluster)
    return {"seconds": used, "blocks": runs.store_figures(store, earlier + rows, TERMS)["blocks"] - before}


def section(found: Figures) -> Section:
    rows, bare = found["rows"], found["bare"]["seconds"]
    lines = [["Bare loop", duration(bare), rate(rows, bare), *[""] * 5]]
    for name, way in found["ways"].items():
        speed = [*speed_cells(way, rows, bare), runs.spread(way, found["bare"])]
        lines.append([f"ogam, {name}", *speed, *accuracy_cells(way)])
    used, blocks = found["shares"]["seconds"], found["shares"]["blocks"]
    serial, total = used["coordinator"] + used["scheduler"], sum(used.values())
    projected = [rate(rows, serial + used["workers"] / workers) for workers in PROJECTED_WORKERS]
    return Section(
        "Kafka to Dask to Zarr",
        [
            prose(f"""{count(rows)} JSON messages of {TERMS} covariates wait in {tansu.PARTITIONS} partitions
                of a Tansu broker, which shares the machine's cores. The bare loop is one process that
                consumes them with the same client settings, decodes each with msgspec and keeps nothing.
                `ogam run --until-end` starts one Dask worker process for each core. The runs take turns for
                {len(found["bare"]["every"])} rounds, and each one's median counts."""),
            table(["", "Time", "Rows/s", "Of the bare rate", "Whole command", "By round", *ACCURACY], lines),
            prose("""The broker and the Kafka client take most of both cores, for the bare loop too. ogam
                has time to send, tabulate and solve because its workers read ordinary JSON records with a
                compiled scan, several times as fast as msgspec. With `--fetch workers` a worker waits for the
                broker at the start of each range, and fetches past its end, so on a small cluster that way is
                the slower."""),
            "### More workers",
            prose(f"""With `--fetch workers` the coordinator only plans, merges, solves and commits. These are
                the processor times of such a run, resumed for {blocks} full blocks, on an `ogam scheduler`
                and two `ogam worker` processes. The serial share, the coordinator's and the scheduler's
                together, is {serial / total:.1%}."""),
            table(
                ["", "Processor time a block", "Share"],
                [
                    [role.capitalize(), duration(each / blocks), f"{each / total:.1%}"]
                    for role, each in used.items()
                ],
            ),
            prose("""**The rates below are a projection, not a measurement.** They follow from Amdahl's law,
                with the serial time for each row as above. They assume a core for each process, brokers and a
                network that keep up, and `--block-rows` raised to 250,000 for each worker: default blocks
                keep only a few workers busy."""),
            table(["Workers", *PROJECTED_WORKERS], [["Projected rows/s", *projected]]),
        ],
        [
            speed_target(
                "Kafka to store, against a bare consumer", bare / found["ways"]["default"]["seconds"], WANTED
            )
        ],
    )
