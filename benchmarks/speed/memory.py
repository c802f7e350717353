"""The peak memory and checkpoint size of a run, as its rows grow and for a wide model."""

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, Target, count, megabytes
from benchmarks.speed.growth import FLAT

TITLE = "Memory and store size"
TERMS = 8
WRITERS = {"Parquet": data.write_parquet, "CSV": data.write_csv}
WIDE_TERMS, WIDE_LEVELS = 20, 500
WIDE_BYTES = 2e9
MANY_TERMS, MANY_BYTES = 16, 1e9


def measure(bench: Bench) -> Figures:
    rows = bench.rows(1_000_000)
    pairs = {form: [_run(bench, form, each) for each in (rows, 10 * rows, 30 * rows)] for form in WRITERS}
    file = data.write_parquet(bench.folder / "wide.parquet", rows, WIDE_TERMS, WIDE_LEVELS)
    wide = runs.timed_run(bench.folder, file, rows, WIDE_TERMS, levels=WIDE_LEVELS)
    file = data.write_parquet(file, 10 * rows, MANY_TERMS)
    return {"pairs": pairs, "wide": wide, "many": runs.timed_run(bench.folder, file, 10 * rows, MANY_TERMS)}


def _run(bench: Bench, form: str, rows: int) -> Figures:
    file = WRITERS[form](bench.folder / f"rows.{form.lower()}", rows, TERMS)
    run = runs.timed_run(bench.folder, file, rows, TERMS, "--workers", 2)
    file.unlink()
    return {"rows": rows, **run}


def section(found: Figures) -> Section:
    lines, targets = [], []
    for form, sizes in found["pairs"].items():
        few, many = sizes[:2]
        lines.append(
            [
                form,
                *(megabytes(each["peak_bytes"]) for each in sizes),
                megabytes(many["checkpoint_bytes"]),
            ]
        )
        growth = max(many[size] / few[size] for size in ("peak_bytes", "checkpoint_bytes"))
        work = f"Memory for {form}, {count(few['rows'])} to {count(many['rows'])} rows"
        targets.append(Target(work, f"×{growth:.2f}", f"×{FLAT}", growth <= FLAT))
    wide, peak = f"{WIDE_TERMS} terms and a {WIDE_LEVELS}-level factor", found["wide"]["peak_bytes"]
    targets.append(Target(wide, megabytes(peak), f"under {megabytes(WIDE_BYTES)}", peak < WIDE_BYTES))
    if "many" in found:
        work, taken = f"`ogam run` on Parquet, {MANY_TERMS} terms", found["many"]["peak_bytes"]
        targets.append(Target(work, megabytes(taken), f"under {megabytes(MANY_BYTES)}", taken < MANY_BYTES))
    return Section(
        TITLE,
        [
            prose(f"Peaks for {TERMS} terms with `--workers 2`. By default, {wide} take {megabytes(peak)}."),
            table(["", *(f"{count(each['rows'])} rows" for each in sizes), "Checkpoint"], lines),
        ],
        targets,
    )
