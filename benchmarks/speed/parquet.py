"""From a Parquet file to a store, beside the estimator alone."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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
from pipeline.sources.limits import MIB

TERMS = 8
RUNS = 2
WANTED = 1.3
WAYS = {"default (threads)": (), "`--workers 2` (Dask processes)": ("--workers", 2)}


def measure(bench: Bench) -> Figures:
    rows = bench.rows(20_000_000)
    file = data.write_parquet(bench.folder / "rows.parquet", rows, TERMS)
    alone = min((on_one_core(_in_process, file) for _ in range(RUNS)), key=lambda each: each["seconds"])
    ways = {
        name: runs.best_run(RUNS, bench.folder, file, rows, TERMS, *flags) for name, flags in WAYS.items()
    }
    with ThreadPoolExecutor(2) as pool:
        pair = max(each["seconds"] for each in pool.map(on_one_core, [_in_process] * 2, [file] * 2))
    return {"rows": rows, "alone": alone, "pair_seconds": pair, "ways": ways}


def _in_process(file: Path) -> Figures:
    warm_up()
    model, learning, start = new_model(TERMS), 0.0, time.perf_counter()
    reader = pq.ParquetFile(file, buffer_size=MIB, pre_buffer=False)  # as the pipeline's: twice as quick
    for batch in reader.iter_batches(data.PIECE_ROWS, use_threads=False):
        read = time.perf_counter()
        model.partial_fit(batch)
        learning += time.perf_counter() - read
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "learning_seconds": learning, **data.model_accuracy(model, TERMS)}


def section(found: Figures) -> Section:
    rows, alone, targets = found["rows"], found["alone"], []
    base = alone["seconds"]
    lines = [
        ["`partial_fit`, one core", duration(base), rate(rows, base), "", "", "", *accuracy_cells(alone)]
    ]
    for name, way in found["ways"].items():
        speed = [*speed_cells(way, rows, base), megabytes(way["peak_bytes"])]
        lines.append([f"ogam, {name}", *speed, *accuracy_cells(way)])
        work = f"Parquet to store, {name}, against one core"
        targets.append(speed_target(work, base / way["seconds"], WANTED))
    return Section(
        "Parquet to a store",
        [
            prose(f"""{count(rows)} rows of {TERMS} covariates, in the page cache. The baseline reads the file
                a million rows at a time and calls `partial_fit`, which takes
                {duration(alone["learning_seconds"])} of its time; it writes no store. The better of {RUNS}
                runs."""),
            table(["", "Time", "Rows/s", "Speed-up", "Whole command", "Peak", *ACCURACY], lines),
            prose(f"""Two copies of the baseline at once take {duration(found["pair_seconds"])}, so this
                machine's second core gives at most about {times(2 * base / found["pair_seconds"])}. Worker
                processes get every row, and return every table and statistic, through a socket, and that
                copying takes the same cores. Threads share memory, so they are the default for Parquet.
                Either way the first blocks are small and go one at a time, and the last checkpoint overlaps
                with nothing."""),
        ],
        targets,
    )
