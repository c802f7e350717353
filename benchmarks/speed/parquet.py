"""From Parquet files to a store, beside the estimator alone; and how much of that work is serial."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, count, speed_target
from benchmarks.speed.models import new_model, warm_up
from benchmarks.speed.timing import on_one_core
from pipeline.decoding.limits import MIB

TERMS = 8
FILE_ROWS, FILES = 20_000_000, 10
WANTED, MOST_SERIAL = 1.6, 0.03


def measure(bench: Bench) -> Figures:
    rows, folder = bench.rows(FILE_ROWS), bench.folder / "rows"
    files = [folder / f"{number}.parquet" for number in range(FILES)]
    folder.mkdir()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(
            pool.map(lambda at: data.write_parquet(files[at], rows, TERMS, seed=1 + at * rows), range(FILES))
        )
    os.sync()  # or a checkpoint would wait behind the files on their way to the disk
    inputs, sizes = [(files[0], rows), (folder, FILES * rows)], []
    for source, length in inputs:
        baseline = partial(on_one_core, _in_process, files[: length // rows])
        ours = partial(runs.timed_run, bench.folder, source, length, TERMS)
        contenders = {"baseline": baseline, "ogam": ours}
        cached = {
            name: partial(_from_cache, files[: length // rows], run) for name, run in contenders.items()
        }
        sizes.append({"rows": length, **runs.in_turns(cached)})
    return {"sizes": sizes, "cluster": runs.processor_seconds(bench.folder, inputs, TERMS)}


def _from_cache(files: Sequence[Path], run: Callable[[], Figures]) -> Figures:
    """Some hosts drop idle pages within a minute, and the disk would then be timed."""
    buffer = bytearray(MIB)
    for file in files:
        with file.open("rb", buffering=0) as opened:
            while opened.readinto(buffer):
                pass
    return run()


def _in_process(files: Sequence[Path]) -> Figures:
    warm_up()
    model, start = new_model(TERMS), time.perf_counter()
    for file in files:
        reader = pq.ParquetFile(file, buffer_size=MIB, pre_buffer=False)  # as the pipeline's: twice as quick
        for batch in reader.iter_batches(data.PIECE_ROWS, use_threads=False):
            model.partial_fit(batch)
    return {"seconds": time.perf_counter() - start, **data.model_accuracy(model, TERMS)}


def section(found: Figures) -> Section:
    lines = [[*runs.speed_cells(each), f"{each['ogam']['error']:.4f}"] for each in found["sizes"]]
    serial, target = runs.serial_share(found["cluster"], "Parquet", MOST_SERIAL)
    longest = found["sizes"][-1]
    work = f"{count(longest['rows'])} Parquet rows, against one core"
    return Section(
        "Parquet to a store",
        [
            prose(f"""{TERMS} terms, from the page cache. The baseline is `partial_fit` on one core, a million
                rows at a time. {serial}"""),
            table(["Rows", "Baseline", "`ogam run`", "Rows/s", "Speed", "Error"], lines),
        ],
        [speed_target(work, runs.speed(longest), WANTED), target],
    )
