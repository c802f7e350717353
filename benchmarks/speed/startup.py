"""How long the command takes to do next to nothing."""

import os
import subprocess

import pyarrow as pa
from pyarrow import csv

from benchmarks.processes import OGAM
from benchmarks.reproduce.page import prose
from benchmarks.speed import data, runs
from benchmarks.speed.bench import FEWEST_ROWS, Bench, Figures, Section, Target, duration
from benchmarks.speed.freshness import TITLE
from benchmarks.speed.timing import best_of

TERMS = 4
QUICK_SECONDS = 0.5
# A cluster takes longer than this only to start.
SMALL_FILE_SECONDS = 2.0


def measure(bench: Bench) -> Figures:
    def call(command: list[str]) -> str:
        return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout

    def learn() -> int:
        stores.append(runs.new_store(bench.folder))
        return call(runs.run_command(file, stores[-1], TERMS)).count("[cache] data saved")

    file, stores = bench.folder / "small.csv", []
    csv.write_csv(pa.table(data.draw(FEWEST_ROWS, TERMS)), file)
    env = {**os.environ, "NUMBA_CACHE_DIR": str(bench.folder / "numba"), "NUMBA_DEBUG_CACHE": "1"}
    first, compiled_first = best_of(learn, runs=1)
    second, compiled_second = best_of(learn, runs=1)
    return {
        "first": first,
        "later": min(second, best_of(learn)[0]),
        "compiled": [compiled_first, compiled_second],
        "help": best_of(lambda: call([*OGAM, "--help"]), runs=5)[0],
        "status": best_of(lambda: call([*OGAM, "status", str(stores[-1])]), runs=5)[0],
        **runs.store_figures(stores[-1], FEWEST_ROWS, TERMS),
    }


def section(found: Figures) -> Section:
    first, second = found["compiled"]
    quick = found["help"], found["status"]
    return Section(
        TITLE,
        [
            prose(f"""`ogam --help` takes {duration(found["help"])} and `ogam status`
                {duration(found["status"])}. A run on {FEWEST_ROWS:,} rows of CSV takes
                {duration(found["later"])}, or {duration(found["first"])} the first time, when it
                compiles.""")
        ],
        [
            Target(
                "`ogam --help` and `ogam status`",
                " and ".join(map(duration, quick)),
                f"under {duration(QUICK_SECONDS)}",
                max(quick) < QUICK_SECONDS,
            ),
            Target("Compilation after the first run", f"{second} functions", "none", second == 0 < first),
            Target(
                "A small file, whole command",
                duration(found["later"]),
                f"under {duration(SMALL_FILE_SECONDS)}",
                found["later"] < SMALL_FILE_SECONDS,
            ),
        ],
    )
