"""How time and memory grow with the rows, the candidates and the terms."""

import math
import os
import time

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data
from benchmarks.speed.bench import Bench, Figures, Section, Target, count
from benchmarks.speed.models import new_model, warm_up
from benchmarks.speed.timing import on_one_core, peak_bytes

BLOCK_ROWS = 100_000
CANDIDATES = (3, 40)
TERMS = (2, 40)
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
    lines = []
    for varied, label in (("rows", "Rows"), ("candidates", "Candidates"), ("terms", "Terms")):
        first, last = found[varied][0], found[varied][-1]
        grown = [f"×{last[each] / first[each]:.3g}" for each in ("row_seconds", "peak_bytes")]
        lines.append([f"{label}, {count(first[varied])} to {count(last[varied])}", *grown])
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
    return Section(
        "Growth",
        [
            prose(f"""`partial_fit` on blocks of {BLOCK_ROWS:,}, with {USUAL_TERMS} terms unless they vary.
                Each pair of terms has a table."""),
            table(["", "Time a row", "Peak"], lines),
        ],
        targets,
    )
