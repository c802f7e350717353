"""Fits and predictions beside the last release's: python -m benchmarks.against_release [OTHER_CHECKOUT]"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.speed.timing import ONE_THREAD

ROOT = Path(__file__).parents[1]
RELEASE, COMMIT = "0.3.0", "120a7c1"

# It uses only what every release has. Processor time is less disturbed than wall time by other work.
_TIMED = """
import functools, json, sys, time, timeit, pandas
from benchmarks.simulation import cut
from benchmarks.speed import data
from benchmarks.speed.models import new_model, warm_up

def seconds(work, number=1, repeat=3):
    return min(timeit.repeat(work, timer=time.process_time, number=number, repeat=repeat)) / number

def in_blocks(model, frame):
    return functools.reduce(type(model).partial_fit, cut(frame, 50_000), model)

warm_up()
rows, found = int(sys.argv[1]), {}
for terms in (2, 8):
    frame = data.draw(rows, terms)
    # Reading the bandwidths makes a model absorb any rows that wait.
    found[f"partial_fit of {terms} terms"] = seconds(lambda: new_model(terms).partial_fit(frame).bandwidths_)
    found[f"the same in blocks, {terms} terms"] = seconds(
        lambda: in_blocks(new_model(terms), frame).bandwidths_, repeat=1
    )
    found[f"fit of {terms} terms"] = seconds(lambda: new_model(terms).fit(frame))
model = new_model(8).fit(data.draw(20_000, 8))
found[f"predict of {rows:,} rows"] = seconds(lambda: model.predict(frame))
row = {name: [0.5] for name in data.names(8)}
for form, given in (("a dict", row), ("a pandas frame", pandas.DataFrame(row))):
    found[f"predict of one row in {form}"] = seconds(lambda: model.predict(given), 200, 5)
print(json.dumps(found))
"""


def extracted(folder: Path) -> Path | None:
    """The release's code, written into `folder`. None if the repository's history is not at hand."""
    try:
        archive = subprocess.check_output(["git", "archive", COMMIT, "ogam_core", "benchmarks"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def run_in(checkout: Path, script: str, *arguments: object) -> Any:
    """The JSON that a script prints, when it runs on one core with the code in `checkout`."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?", help=f"default: release {RELEASE}, from git's history")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--rows", type=int, default=2_000_000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if (other := given.other or extracted(Path(folder))) is None:
            parser.error(f"commit {COMMIT} is not in this repository, so name a checkout")
        rounds = [[run_in(each, _TIMED, given.rows) for each in (ROOT, other)] for _ in range(given.rounds)]
    for name in rounds[0][0]:
        ratios = [ours[name] / theirs[name] for ours, theirs in rounds]
        seconds = statistics.median(ours[name] for ours, _ in rounds)
        print(
            f"{name}: {seconds:.3g} s, {statistics.median(ratios):.3f} times the other's "
            f"({min(ratios):.3f} to {max(ratios):.3f})"
        )


if __name__ == "__main__":
    main()
