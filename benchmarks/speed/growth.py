"""How time and memory grow with the rows, the candidates and the terms."""

import math
import os
import time

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data
from benchmarks.speed.bench import ACCURACY, Bench, Figures, Section, Target, accuracy_cells, count, megabytes
from benchmarks.speed.models import new_model, warm_up
from benchmarks.speed.timing import on_one_core, peak_bytes

BLOCK_ROWS = 100_000
CANDIDATES = (3, 10, 20, 40)
TERMS = (2, 5, 10, 20, 40)
USUAL_TERMS, USUAL_CANDIDATES = 4, 10
# "Flat" allows this much for the allocator and the clock.
FLAT = 1.15


def measure(bench: Bench) -> Figures:
    rows = bench.rows(1_000_000)
    return {
        "rows": [on_one_core(_stream, each, USUAL_TERMS, USUAL_CANDIDATES) for each in (rows, 10 * rows)],
        "candidates": [on_one_core(_stream, rows, USUAL_TERMS, each) for each in CANDIDATES],
        "terms": [on_one_core(_stream, bench.rows(500_000), each, USUAL_CANDIDATES) for each in TERMS],
    }


def _stream(rows: int, terms: int, candidates: int) -> Figures:
    warm_up()
    model, seconds = new_model(terms, candidates=candidates), 0.0
    for block in data.pieces(rows, terms, size=BLOCK_ROWS):
        start = time.perf_counter()
        model.partial_fit(block)
        seconds += time.perf_counter() - start
    cost = {"row_seconds": seconds / rows, "peak_bytes": peak_bytes(os.getpid())}
    return {
        "rows": rows,
        "terms": terms,
        "candidates": candidates,
        **cost,
        **data.model_accuracy(model, terms),
    }


def _power(first: Figures, last: Figures, of: str, figure: str) -> float:
    return math.log(last[figure] / first[figure]) / math.log(last[of] / first[of])


def section(found: Figures) -> Section:
    lines = [
        [
            count(each["rows"]),
            each["terms"],
            each["candidates"],
            f"{1e9 * each['row_seconds']:,.0f}",
            megabytes(each["peak_bytes"]),
            *accuracy_cells(each),
        ]
        for varied in ("rows", "candidates", "terms")
        for each in found[varied]
    ]
    few, many = found["rows"]
    slower, larger = (many[figure] / few[figure] for figure in ("row_seconds", "peak_bytes"))
    measured = f"time a row ×{slower:.2f}, memory ×{larger:.2f}"
    targets = [Target("Ten times the rows", measured, f"flat (×{FLAT})", max(slower, larger) <= FLAT)]
    for of, label in (("candidates", "L"), ("terms", "Terms")):
        first, last = found[of][0], found[of][-1]
        powers = [_power(first, last, of, figure) for figure in ("row_seconds", "peak_bytes")]
        measured = "time to the power {:.2f}, memory {:.2f}".format(*powers)
        targets.append(
            Target(f"{label} from {first[of]} to {last[of]}", measured, "at most 2", max(powers) <= 2)
        )
    before, last = found["terms"][-2:]
    return Section(
        "Growth",
        [
            prose(f"""`partial_fit` on blocks of {BLOCK_ROWS:,} rows, one run of each in a fresh process, on
                one core. The peak is the process's resident memory, imports included. From {before["terms"]}
                to {last["terms"]} terms alone, time grows to the power
                {_power(before, last, "terms", "row_seconds"):.2f}. The work is quadratic, with half a
                megabyte of table for each pair of terms, but ever less of it stays in the cache. The widest
                models [keep no candidate chains](models.md#limits), which saves them time and memory."""),
            table(["Rows", "Terms", "L", "ns a row", "Peak", *ACCURACY], lines),
        ],
        targets,
    )
