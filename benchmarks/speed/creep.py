"""Whether a long run slows down, or its processes grow."""

import time
from contextlib import suppress

import numpy as np
import psutil

from benchmarks.processes import Cluster, Process
from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, Target, count, megabytes, rate

TERMS = 2
# A leak goes with the blocks and their tasks, so there are five times as many as by default.
BLOCK_ROWS = 50_000
SAMPLE_SECONDS = 0.5
ROLES = ("coordinator", "scheduler", "workers")
MOST_GROWTH = 1.05


def measure(bench: Bench) -> Figures:
    rows, store = bench.rows(100_000_000), runs.new_store(bench.folder)
    file = data.write_parquet(bench.folder / "rows.parquet", rows, TERMS)
    samples = []
    with Cluster(bench.folder) as cluster:
        flags = (
            "--scheduler",
            cluster.ready().address,
            "--block-rows",
            BLOCK_ROWS,
            "--checkpoint-seconds",
            1,
        )
        with Process(runs.run_command(file, store, TERMS, *flags), bench.folder) as run:
            members, start = runs.roles(run, cluster), time.perf_counter()
            while run.poll() is None:
                with suppress(psutil.Error):
                    sizes = [sum(each.memory_info().rss for each in members[role]) for role in ROLES]
                    if (done := runs.rows_in(store)) > (samples[-1][1] if samples else 0):
                        samples.append([time.perf_counter() - start, done, *sizes])
                time.sleep(SAMPLE_SECONDS)
            if run.returncode:
                raise RuntimeError(f"ogam run failed:\n{run.output}")
    # After the last checkpoint the coordinator is already leaving.
    samples = [each for each in samples if each[1] < rows] or samples
    quarters = [_quarter(part) for part in np.array_split(np.array(samples), 4) if len(part) > 1]
    return {"rows": rows, "quarters": quarters, **runs.store_figures(store, rows, TERMS)}


def _quarter(samples: np.ndarray) -> Figures:
    seconds, rows = (samples[-1, :2] - samples[0, :2]).tolist()
    sizes = dict(zip(ROLES, np.median(samples[:, 2:], axis=0).tolist(), strict=True))
    return {"seconds": seconds, "rows": rows, **sizes}


def section(found: Figures) -> Section:
    quarters, work = found["quarters"], f"A run of {count(found['rows'])} rows"
    lines = [
        [number, rate(each["rows"], each["seconds"]), *(megabytes(each[role]) for role in ROLES)]
        for number, each in enumerate(quarters, 1)
    ]
    measured, met = "too short to tell", None
    if len(quarters) == 4:
        growth = {role: quarters[3][role] / quarters[1][role] for role in ROLES}
        measured = ", ".join(f"{role} ×{each:.2f}" for role, each in growth.items())
        met = max(growth.values()) <= MOST_GROWTH
    return Section(
        "A long run",
        [
            prose(f"""{count(found["rows"])} rows of {TERMS} covariates in {found["blocks"]:,} blocks of
                {BLOCK_ROWS:,}, on an `ogam scheduler` and two `ogam worker` processes, with a checkpoint each
                second. The table gives the median resident memory in each quarter of the run, and the target
                compares the last with the second. The final error is {found["error"]:.4f}."""),
            table(["Quarter", "Rows/s", "Coordinator", "Scheduler", "Both workers"], lines),
        ],
        [Target(work, measured, f"no creep in memory (×{MOST_GROWTH})", met)],
    )
