"""Learning one row a call, beside release 0.2.0, which absorbed each as it came."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data
from benchmarks.speed.bench import Bench, Figures, Section, speed_target, times
from benchmarks.speed.timing import ONE_THREAD

ROOT, RELEASE = Path(__file__).parents[2], "ec0d235"
TERMS, CALLS, WANTED = (2, 8), 20_000, 100
# Where every call absorbs its row, each costs the same, and so many give the rate.
SLOW_CALLS = 200
WAYS = {"learn": "`partial_fit`", "both": "`predict`, `partial_fit`"}

_TIMED = """
import json, sys, time
import numpy as np
from ogam_core import OnlineGAM
formula, file, *counts = sys.argv[1:]
frame, found = dict(np.load(file)), {}
for way, calls in zip(("learn", "both"), map(int, counts)):
    model = OnlineGAM(formula, "binomial").partial_fit({k: v[:10_000] for k, v in frame.items()})
    first, *rows = ({k: v[at : at + 1] for k, v in frame.items()} for at in range(10_000, 10_001 + calls))
    model.partial_fit(first).predict(first)
    start = time.perf_counter()
    for row in rows:
        if way == "both":
            model.predict(row)
        model.partial_fit(row)
    model.predict(first)
    found[way] = calls / (time.perf_counter() - start)
    assert model.n_samples_seen_ == 10_001 + calls
print(json.dumps(found))
"""


def measure(bench: Bench) -> Figures:
    calls, slow = (max(round(each * bench.scale), 10) for each in (CALLS, SLOW_CALLS))
    release, file, cases = _release(bench.folder), bench.folder / "rows.npz", []
    for terms in TERMS:
        np.savez(file, **data.draw(10_001 + calls, terms))
        theirs = release and _rates(release, terms, file, slow, slow)
        cases.append({"terms": terms, "ours": _rates(ROOT, terms, file, calls, slow), "release": theirs})
    return {"calls": calls, "slow_calls": slow, "cases": cases}


def _release(folder: Path) -> Path | None:
    """Its code, if the repository's history is at hand."""
    try:
        archive = subprocess.check_output(["git", "archive", RELEASE, "ogam_core"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def _rates(checkout: Path, terms: int, file: Path, *calls: int) -> Figures:
    command = [sys.executable, "-c", _TIMED, data.formula(terms), str(file), *map(str, calls)]
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def section(found: Figures) -> Section:
    def ratio(case: Figures, way: str) -> float | None:
        return case["release"] and case["ours"][way] / case["release"][way]

    def cell(case: Figures, way: str) -> str:
        return f"{case['ours'][way]:,.0f}" + (f" ({times(each)})" if (each := ratio(case, way)) else "")

    cases = found["cases"]
    return Section(
        "One row at a time",
        [
            prose(f"""Rows a second on one core, and in brackets against release 0.2.0: {found["calls"]:,}
                calls and a last `predict`, or {found["slow_calls"]} where each row is absorbed."""),
            table(
                ["Terms", *WAYS.values()],
                [[case["terms"], *(cell(case, way) for way in WAYS)] for case in cases],
            ),
        ],
        [
            speed_target(
                f"One row a call, {case['terms']} terms, against 0.2.0", ratio(case, "learn"), WANTED
            )
            for case in cases
        ],
    )
