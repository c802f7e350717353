"""The memory that ogam works out for a model, beside the peak that it then takes."""

import os

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, Target, count, megabytes
from benchmarks.speed.models import new_model
from benchmarks.speed.timing import on_one_core, peak_bytes
from ogam_core.fitting.memory import first_layout, machine_budget
from ogam_core.model.spec import Spec
from pipeline.run.budget import LocalWorkers, run_budget

TERMS = (2, 8, 16, 32, 64)
BLOCKS, BLOCK_ROWS = 6, 10_000
WAYS = {
    "`partial_fit`": None,
    "`ogam run`": LocalWorkers(threads=min(os.cpu_count() or 1, 8)),
    "`--workers 2`": LocalWorkers(processes=2),
}
WITHIN = 0.3


def measure(bench: Bench) -> Figures:
    terms = TERMS if bench.scale >= 1 else TERMS[:2]
    cases = [
        {"terms": each, **{way: case(bench, each, local) for way, local in WAYS.items()}} for each in terms
    ]
    return {"cases": cases}


def case(bench: Bench, terms: int, local: LocalWorkers | None) -> Figures | None:
    """None if it would take over half of this machine's memory."""
    spec, rows = Spec(data.formula(terms), "binomial"), BLOCKS * BLOCK_ROWS
    budget = machine_budget() if local is None else run_budget(None, local)
    estimate = budget.need(spec, first_layout(spec), rows)
    if estimate > budget.limit / 2:
        return None
    if local is None:
        return {"estimate": estimate, "peak": on_one_core(_in_python, terms)}
    file = data.write_parquet(bench.folder / "rows.parquet", rows, terms)
    flags = ("--block-rows", BLOCK_ROWS, *(("--workers", local.processes) if local.processes else ()))
    return {
        "estimate": estimate,
        "peak": runs.timed_run(bench.folder, file, rows, terms, *flags)["peak_bytes"],
    }


def _in_python(terms: int) -> int:
    model = new_model(terms)
    for block in data.pieces(BLOCKS * BLOCK_ROWS, terms, size=BLOCK_ROWS):
        model.partial_fit(block)
    model.predict(block)
    return peak_bytes(os.getpid())


def section(found: Figures) -> Section:
    def cell(each: Figures | None) -> str:
        return (
            f"{megabytes(each['peak'])} ({each['estimate'] / each['peak'] - 1:+.0%})" if each else "too large"
        )

    cases = found["cases"]
    worst = max(
        abs(each["estimate"] / each["peak"] - 1) for case in cases for way in WAYS if (each := case[way])
    )
    work = f"Memory estimate, {cases[0]['terms']} to {cases[-1]['terms']} terms"
    return Section(
        "The memory estimate",
        [
            prose(f"""The peak over {BLOCKS} blocks of {count(BLOCK_ROWS)} rows, summed over the processes,
                and the estimate's error. Runs read Parquet."""),
            table(["Terms", *WAYS], [[case["terms"], *(cell(case[way]) for way in WAYS)] for case in cases]),
        ],
        [Target(work, f"within {worst:.0%}", f"within {WITHIN:.0%}", worst <= WITHIN)],
    )
