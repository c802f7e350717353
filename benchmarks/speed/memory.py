"""The peak memory and store size of a run, and the memory of a wide model."""

import os
import time

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import (
    ACCURACY,
    Bench,
    Figures,
    Section,
    Target,
    accuracy_cells,
    count,
    duration,
    megabytes,
)
from benchmarks.speed.growth import FLAT
from benchmarks.speed.models import new_model, warm_up
from benchmarks.speed.timing import on_one_core, peak_bytes

TERMS = (2, 8)
WIDE_TERMS, WIDE_LEVELS = 20, 500
WIDE_BYTES = 2e9


def measure(bench: Bench) -> Figures:
    rows, file, pairs = bench.rows(1_000_000), bench.folder / "rows.parquet", []
    for terms in TERMS:
        pairs.append([])
        for each in (rows, 10 * rows):
            run = runs.timed_run(
                bench.folder, data.write_parquet(file, each, terms), each, terms, "--workers", 2
            )
            pairs[-1].append({"rows": each, "terms": terms, **run})
    data.write_parquet(file, rows, WIDE_TERMS, WIDE_LEVELS)
    wide = {
        "`partial_fit`": on_one_core(_wide, rows),
        "`ogam run`": runs.timed_run(bench.folder, file, rows, WIDE_TERMS, levels=WIDE_LEVELS),
    }
    return {"pairs": pairs, "rows": rows, "wide": wide}


def _wide(rows: int) -> Figures:
    warm_up()
    frame, start = data.draw(rows, WIDE_TERMS, levels=WIDE_LEVELS), time.perf_counter()
    model = new_model(WIDE_TERMS, WIDE_LEVELS).partial_fit(frame)
    cost = {"seconds": time.perf_counter() - start, "peak_bytes": peak_bytes(os.getpid())}
    return cost | data.model_accuracy(model, WIDE_TERMS, WIDE_LEVELS)


def section(found: Figures) -> Section:
    sizes, lines, targets = ("peak_bytes", "checkpoint_bytes", "store_bytes"), [], []
    for few, many in found["pairs"]:
        for each in (few, many):
            cost = [duration(each["seconds"]), *(megabytes(each[size]) for size in sizes)]
            lines.append([each["terms"], count(each["rows"]), *cost, *accuracy_cells(each)])
        peak, checkpoint, _ = (many[size] / few[size] for size in sizes)
        work = f"`ogam run` from {count(few['rows'])} to {count(many['rows'])} rows, {few['terms']} terms"
        measured = f"memory ×{peak:.2f}, checkpoint ×{checkpoint:.2f}"
        targets.append(Target(work, measured, f"flat (×{FLAT})", max(peak, checkpoint) <= FLAT))
    wide = f"{WIDE_TERMS} smooth terms and a {WIDE_LEVELS}-level factor"
    peak = max(each["peak_bytes"] for each in found["wide"].values())
    targets.append(Target(wide, megabytes(peak), f"under {megabytes(WIDE_BYTES)}", peak < WIDE_BYTES))
    return Section(
        "Memory and store size",
        [
            prose("""`ogam run FILE.parquet --workers 2`. The peak is the sum of each process's own peak, so
                it counts shared libraries several times. A store keeps its last three checkpoints, and a
                short run writes fewer."""),
            table(["Terms", "Rows", "Time", "Peak", "Checkpoint", "Store", *ACCURACY], lines),
            prose("""The shorter runs end before three blocks are in flight, each with its tables. Workers
                read Parquet a piece at a time, so its rows add little. Rows of other sources wait in memory,
                and there a lower `--block-rows` takes less memory and more time."""),
            prose(f"""{wide}, on {count(found["rows"])} rows, in a fresh process. The peak of `partial_fit`
                includes the frame."""),
            table(
                ["", "Time", "Peak", *ACCURACY],
                [
                    [name, duration(each["seconds"]), megabytes(each["peak_bytes"]), *accuracy_cells(each)]
                    for name, each in found["wide"].items()
                ],
            ),
        ],
        targets,
    )
