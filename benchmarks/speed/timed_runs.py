"""What `--time` costs a run: its rate beside the same run without, and its memory."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.reproduce.page import prose, table
from benchmarks.simulation import Frame
from benchmarks.speed import data, kafka, runs
from benchmarks.speed.bench import Bench, Figures, Section, Target, count, megabytes, rate
from benchmarks.speed.growth import FLAT

NEEDS_BROKER = True
TITLE = "Runs with time"
TERMS, KAFKA_TERMS, SERIES, MANY_SERIES = 8, 4, 100, 100_000
PARQUET_ROWS, MESSAGES, STEPS = 40_000_000, 10_000_000, 1000
FIRST_TIME, STEP_SECONDS = 1_600_000_000, 3600
CLOCK = ("--time", "t", "--step", "1h", "--series", "shop")
KEPT_RATE, MANY_SERIES_BYTES = 0.6, 1e9


def measure(bench: Bench) -> Figures:
    def run(source: object, rows: int, terms: int, *flags: str) -> Figures:
        return runs.timed_run(bench.folder, source, rows, terms, *flags, with_accuracy=False)

    def beside(source: object, rows: int, terms: int, *flags: str) -> Figures:
        plain = partial(run, source, rows, terms, *flags)
        return {"rows": rows, **runs.in_turns({"baseline": plain, "ogam": partial(plain, *CLOCK)})}

    rows, path = bench.rows(PARQUET_ROWS), bench.folder / "rows.parquet"
    found = {"Parquet": beside(_write(path, rows, SERIES, STEPS), rows, TERMS)}
    memory = {"steps": found["Parquet"]["ogam"]["peak_bytes"]}
    memory["more steps"] = run(_write(path, rows, SERIES, 10 * STEPS), rows, TERMS, *CLOCK)["peak_bytes"]
    rows = bench.rows(PARQUET_ROWS // 4)
    memory["series"] = run(_write(path, rows, MANY_SERIES, STEPS // 10), rows, TERMS, *CLOCK)["peak_bytes"]
    with kafka.running(bench.folder) as broker:
        topic, rows = broker.topic(kafka.PARTITIONS), bench.rows(MESSAGES)
        messages = chain.from_iterable(map(data.messages, _pieces(rows, KAFKA_TERMS, SERIES, STEPS)))
        broker.send(topic, messages)
        found["Kafka"] = beside(broker.url(topic), rows, KAFKA_TERMS, "--until-end")
    return {"rates": found, "memory": memory}


def _pieces(rows: int, terms: int, series: int, steps: int) -> Iterator[Frame]:
    """The usual rows in order of time, spread evenly over the steps and at random over the series."""
    start, random = 0, np.random.default_rng(0)
    for piece in data.pieces(rows, terms):
        at = start + np.arange(len(piece["y"]))
        times = FIRST_TIME + at * (steps * STEP_SECONDS) // rows
        yield piece | {"t": times, "shop": random.integers(series, size=len(at))}
        start += len(at)


def _write(path: Path, rows: int, series: int, steps: int) -> Path:
    tables = map(pa.table, _pieces(rows, TERMS, series, steps))
    first = next(tables)
    with pq.ParquetWriter(path, first.schema, use_dictionary=False) as file:
        for each in chain([first], tables):
            file.write_table(each)
    return path


def section(found: Figures) -> Section:
    lines, targets, memory = [], [], found["memory"]
    for name, each in found["rates"].items():
        rates = (rate(each["rows"], each[which]["seconds"]) for which in ("baseline", "ogam"))
        kept = runs.speed(each)
        lines.append([name, count(each["rows"]), *rates, f"{kept:.0%}"])
        targets.append(
            Target(f"{name} rate with `--time`", f"{kept:.0%}", f"{KEPT_RATE:.0%}", kept >= KEPT_RATE)
        )
    growth, peak = memory["more steps"] / memory["steps"], memory["series"]
    wanted = f"under {megabytes(MANY_SERIES_BYTES)}"
    targets += [
        Target("Memory over ten times the steps", f"×{growth:.2f}", f"×{FLAT}", growth <= FLAT),
        Target(f"{MANY_SERIES:,} series", megabytes(peak), wanted, peak < MANY_SERIES_BYTES),
    ]
    text = f"""The same rows with and without `{" ".join(CLOCK)}`: {STEPS:,} steps and {SERIES} series, with
        {TERMS} terms from Parquet and {KAFKA_TERMS} from Kafka. From Parquet the peak is
        {megabytes(memory["steps"])}, or {megabytes(memory["more steps"])} over ten times the steps, and
        {megabytes(peak)} with {MANY_SERIES:,} series."""
    heads = ["Source", "Rows", "Rows/s without", "Rows/s with", "Kept"]
    return Section(TITLE, [prose(text), table(heads, lines)], targets)
