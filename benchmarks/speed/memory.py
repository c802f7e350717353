"""The peak memory and store size of a run, and the memory of a wide model."""

import os
import time
from itertools import chain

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
WRITERS = {"Parquet": data.write_parquet, "CSV": data.write_csv}
LONGER = 100  # times the shortest run, to show where the memory for text levels off
WIDE_TERMS, WIDE_LEVELS = 20, 500
WIDE_BYTES = 2e9


def measure(bench: Bench) -> Figures:
    rows, file = bench.rows(1_000_000), bench.folder / "rows.parquet"
    pairs = [
        [_run(bench, form, each, terms) for each in (rows, 10 * rows)] for form in WRITERS for terms in TERMS
    ]
    longer = _run(bench, "CSV", LONGER * rows, TERMS[-1])
    data.write_parquet(file, rows, WIDE_TERMS, WIDE_LEVELS)
    wide = {
        "`partial_fit`": on_one_core(_wide, rows),
        "`ogam run`": runs.timed_run(bench.folder, file, rows, WIDE_TERMS, levels=WIDE_LEVELS),
    }
    return {"pairs": pairs, "longer": longer, "rows": rows, "wide": wide}


def _run(bench: Bench, form: str, rows: int, terms: int) -> Figures:
    file = WRITERS[form](bench.folder / f"rows.{form.lower()}", rows, terms)
    run = runs.timed_run(bench.folder, file, rows, terms, "--workers", 2)
    file.unlink()
    return {"format": form, "rows": rows, "terms": terms, **run}


def _wide(rows: int) -> Figures:
    warm_up()
    frame, start = data.draw(rows, WIDE_TERMS, levels=WIDE_LEVELS), time.perf_counter()
    model = new_model(WIDE_TERMS, WIDE_LEVELS).partial_fit(frame)
    cost = {"seconds": time.perf_counter() - start, "peak_bytes": peak_bytes(os.getpid())}
    return cost | data.model_accuracy(model, WIDE_TERMS, WIDE_LEVELS)


def section(found: Figures) -> Section:
    sizes = ("peak_bytes", "checkpoint_bytes", "store_bytes")
    lines, targets = [], []
    for each in (*chain.from_iterable(found["pairs"]), found["longer"]):
        cost = [duration(each["seconds"]), *(megabytes(each[size]) for size in sizes)]
        lines.append([each["format"], each["terms"], count(each["rows"]), *cost, *accuracy_cells(each)])
    for few, many in (*found["pairs"], (found["pairs"][-1][-1], found["longer"])):
        peak, checkpoint, _ = (many[size] / few[size] for size in sizes)
        work = (
            f"{few['format']} from {count(few['rows'])} to {count(many['rows'])} rows, {few['terms']} terms"
        )
        measured = f"memory ×{peak:.2f}, checkpoint ×{checkpoint:.2f}"
        targets.append(Target(work, measured, f"flat (×{FLAT})", max(peak, checkpoint) <= FLAT))
    wide = f"{WIDE_TERMS} smooth terms and a {WIDE_LEVELS}-level factor"
    peak = max(each["peak_bytes"] for each in found["wide"].values())
    targets.append(Target(wide, megabytes(peak), f"under {megabytes(WIDE_BYTES)}", peak < WIDE_BYTES))
    return Section(
        "Memory and store size",
        [
            prose("""`ogam run FILE --workers 2`. The peak is the sum of each process's own peak, so
                it counts shared libraries several times. A store keeps its last three checkpoints, and a
                short run writes fewer."""),
            table(["File", "Terms", "Rows", "Time", "Peak", "Checkpoint", "Store", *ACCURACY], lines),
            prose("""Memory rises until three full blocks are in flight, each with its tables, and with 8
                terms that takes several million rows. Workers read Parquet a piece at a time, so its rows add
                little. Text and Kafka messages wait in memory, and there a lower `--block-rows` takes less
                memory and more time."""),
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
