"""Measure ogam beside its peers and baselines, and write the figures as one Markdown page."""

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

from benchmarks.speed import (
    billion,
    block,
    creep,
    estimate,
    fit,
    forecast,
    freshness,
    growth,
    interactions,
    kafka,
    memory,
    page,
    parquet,
    peers,
    predict,
    scoring,
    serving,
    single_rows,
    slots,
    slow_topic,
    startup,
    timed_runs,
    update,
)
from benchmarks.speed.bench import Bench

# Each has measure(bench) -> figures, and section(figures).
SECTIONS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        forecast,
        fit,
        update,
        predict,
        block,
        interactions,
        single_rows,
        serving,
        scoring,
        parquet,
        kafka,
        timed_runs,
        billion,
        slots,
        growth,
        memory,
        creep,
        estimate,
        slow_topic,
        freshness,
        startup,
    )
}
DOCS = Path(__file__).parents[2] / "docs"


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="*",
        choices=SECTIONS,
        default=[name for name, module in SECTIONS.items() if not getattr(module, "ONLY_IF_NAMED", False)],
        metavar="SECTION",
        help=f"measure these, or none, and keep the others' figures ({', '.join(SECTIONS)})",
    )
    parser.add_argument("--without", nargs="+", choices=peers.PEERS, default=[], help="leave these peers out")
    parser.add_argument("--scale", type=float, default=1.0, help="a share of the rows, for a trial")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="default: docs")
    options = parser.parse_args(arguments)
    if not 0 < options.scale < float("inf"):
        parser.error("--scale must be above zero")
    if options.scale != 1 and not options.output:
        parser.error("a trial would overwrite the published figures, so give it an --output")
    options.output = options.output or DOCS
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {options.output}: {error}")
    return options


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _stolen(before: Any) -> float:
    """The share of the processor time wanted since `before` that the host gave to other machines."""
    spent = {name: now - getattr(before, name) for name, now in psutil.cpu_times()._asdict().items()}
    return spent.get("steal", 0.0) / max(spent["user"] + spent["system"] + spent.get("steal", 0.0), 1e-9)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _options(arguments)
    record = options.output / "performance.json"
    results = json.loads(record.read_text()) if record.exists() else {}
    installed = {name: each for name, each in peers.installed().items() if name not in options.without}
    if absent := [name for name in (*peers.PEERS, peers.BROKER) if name not in installed]:
        _say(f"Not installed, or left out: {', '.join(absent)}. Going on without.")

    for name in options.only:
        if getattr(SECTIONS[name], "NEEDS_BROKER", False) and peers.BROKER not in installed:
            _say(f"{name}: skipped, because it needs {peers.BROKER} (make servers).")
            continue
        _say(f"{name}: measuring, at a load of {os.getloadavg()[0]:.1f}")
        start, before = time.monotonic(), psutil.cpu_times()
        with tempfile.TemporaryDirectory() as folder:
            found = SECTIONS[name].measure(Bench(Path(folder), options.scale, installed, results))
        results[name] = {**found, "machine": page.machine(installed), "stolen": _stolen(before)}
        record.write_text(json.dumps(results, indent=1) + "\n")
        _say(f"{name}: took {time.monotonic() - start:.0f} s")

    sections = {name: module.section(results[name]) for name, module in SECTIONS.items() if name in results}
    print(page.targets_table([each for section in sections.values() for each in section.targets]))
    _say(f"Wrote {page.write(sections, results, options.output)}")
    return 0


if __name__ == "__main__":
    # An installed package has its bytecode, so the commands that are timed must be able to keep theirs.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    sys.exit(main())
