"""How long the command takes to do next to nothing."""

import os
import subprocess

import pyarrow as pa
from pyarrow import csv

from benchmarks.processes import OGAM
from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import FEWEST_ROWS, Bench, Figures, Section, Target, duration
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
        "Start-up",
        [
            prose(f"""Whole commands. The small file is a CSV of {FEWEST_ROWS:,} rows and {TERMS} covariates,
                and its model's error is {found["error"]:.4f}. The first run has an empty Numba cache. No
                cluster is started, and much of a later run goes on importing Numba, SciPy, Arrow and Zarr and
                loading the compiled loops."""),
            table(
                ["", "Time", "Functions compiled"],
                [
                    ["`ogam --help`", duration(found["help"]), ""],
                    ["`ogam status`", duration(found["status"]), ""],
                    ["`ogam run` on a small file, the first time", duration(found["first"]), first],
                    ["The same, afterwards", duration(found["later"]), second],
                ],
            ),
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
