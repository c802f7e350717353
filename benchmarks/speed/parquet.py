"""From a Parquet file to a store, beside the estimator alone."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import (
    ACCURACY,
    Bench,
    Figures,
    Section,
    accuracy_cells,
    count,
    duration,
    megabytes,
    rate,
    speed_cells,
    speed_target,
    times,
)
from benchmarks.speed.models import new_model, warm_up
from benchmarks.speed.timing import on_one_core
from pipeline.decoding.limits import MIB
from pipeline.process.allocator import choose_pages, keep_freed_memory

TERMS = 8
WANTED = 1.3
BLOCK_ROWS = 1 << 22
WAYS = {"default (threads)": (), "`--workers 2` (Dask processes)": ("--workers", 2)}


def measure(bench: Bench) -> Figures:
    rows = bench.rows(20_000_000)
    file = data.write_parquet(bench.folder / "rows.parquet", rows, TERMS)
    os.sync()  # or a checkpoint would wait behind the file on its way to the disk
    baselines = {"alone": partial(on_one_core, _in_process, file), "pair": partial(_two_at_once, file)}
    baselines["tuned"] = partial(on_one_core, _tuned, file)
    given = (bench.folder, file, rows, TERMS)
    ours = {name: partial(runs.timed_run, *given, *flags) for name, flags in WAYS.items()}
    ways = runs.in_turns(baselines | ours)
    return {"rows": rows, **{name: ways.pop(name) for name in baselines}, "ways": ways}


def _two_at_once(file: Path) -> Figures:
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(on_one_core, [_in_process] * 2, [file] * 2), key=lambda each: each["seconds"])


def _tuned(file: Path) -> Figures:
    """With the block size and the allocator's settings of a run."""
    choose_pages()
    keep_freed_memory()
    pa.set_memory_pool(pa.system_memory_pool())
    return _in_process(file, BLOCK_ROWS)


def _in_process(file: Path, block_rows: int = data.PIECE_ROWS) -> Figures:
    warm_up()
    model, learning, start = new_model(TERMS), 0.0, time.perf_counter()
    reader = pq.ParquetFile(file, buffer_size=MIB, pre_buffer=False)  # as the pipeline's: twice as quick
    for batch in reader.iter_batches(block_rows, use_threads=False):
        read = time.perf_counter()
        model.partial_fit(batch)
        learning += time.perf_counter() - read
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "learning_seconds": learning, **data.model_accuracy(model, TERMS)}


def section(found: Figures) -> Section:
    rows, alone, targets = found["rows"], found["alone"], []
    base, pair = alone["seconds"], found["pair"]["seconds"]
    tuned = found["tuned"]
    lines = [
        [
            name,
            duration(each["seconds"]),
            rate(rows, each["seconds"]),
            speed,
            *[""] * 3,
            *accuracy_cells(each),
        ]
        for name, each, speed in (
            ("`partial_fit`, one core", alone, ""),
            ("The same, tuned", tuned, times(base / tuned["seconds"])),
        )
    ]
    over_tuned = " and ".join(times(tuned["seconds"] / way["seconds"]) for way in found["ways"].values())
    for name, way in found["ways"].items():
        speed = [*speed_cells(way, rows, base), runs.spread(way, alone), megabytes(way["peak_bytes"])]
        lines.append([f"ogam, {name}", *speed, *accuracy_cells(way)])
        work = f"Parquet to store, {name}, against one core"
        targets.append(speed_target(work, base / way["seconds"], WANTED))
    return Section(
        "Parquet to a store",
        [
            prose(f"""{count(rows)} rows of {TERMS} covariates, in the page cache. The baseline reads the file
                a million rows at a time and calls `partial_fit`, which takes
                {duration(alone["learning_seconds"])} of its time; it writes no store. The runs take turns for
                {len(alone["every"])} rounds, and each one's median counts."""),
            table(["", "Time", "Rows/s", "Speed-up", "Whole command", "By round", "Peak", *ACCURACY], lines),
            prose(f"""The targets are judged against the plain baseline. The *tuned* one takes a run's block
                size, {BLOCK_ROWS:,} rows, and its settings of the memory allocator, to show how much of the
                gain is theirs. Against it, the two runs reach {over_tuned}. Two copies of the plain baseline
                at once take {duration(pair)}, which is {times(2 * base / pair)} the rate of one."""),
            prose("""Workers read their own row groups. Worker processes take seconds to start, and return
                every table through a socket for the coordinator to add and smooth, so threads are the default
                for Parquet. Either way the first blocks go one at a time, and the last checkpoint overlaps
                with nothing."""),
        ],
        targets,
    )
