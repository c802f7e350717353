"""Whether a long run slows down, or its processes grow."""

import time
from contextlib import suppress

import numpy as np
import psutil

from benchmarks.processes import Cluster, Process
from benchmarks.reproduce.page import prose
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, Target
from benchmarks.speed.memory import TITLE

TERMS = 2
# A leak goes with the blocks and their tasks, so they are short.
BLOCK_ROWS = 25_000
SAMPLE_SECONDS = 0.5
ROLES = ("coordinator", "scheduler", "workers")
MOST_GROWTH = 1.05


def measure(bench: Bench) -> Figures:
    rows, store = bench.rows(25_000_000), runs.new_store(bench.folder)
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
    quarters, work = found["quarters"], f"Memory over {found['blocks']:,} blocks"
    if len(quarters) < 4:
        return Section(TITLE, [], [Target(work, "too short to tell", f"×{MOST_GROWTH}", None)])
    growth = max(quarters[3][role] / quarters[1][role] for role in ROLES)
    text = f"""Over {found["blocks"]:,} short blocks on a cluster, coordinator, scheduler and workers grow by
        at most {growth - 1:.1%} from the second quarter to the last."""
    return Section(
        TITLE, [prose(text)], [Target(work, f"×{growth:.2f}", f"×{MOST_GROWTH}", growth <= MOST_GROWTH)]
    )
