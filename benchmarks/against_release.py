"""Fits and one-row predictions beside another checkout's: python -m benchmarks.against_release FOLDER"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.speed.timing import ONE_THREAD

# It uses only what every release has. Processor time is less disturbed than wall time by other work.
_TIMED = """
import json, time, timeit, pandas
from benchmarks.speed import data
from benchmarks.speed.models import new_model, warm_up
warm_up()
found = {}
for terms in (2, 8):
    frame = data.draw(2_000_000, terms)
    for method in ("partial_fit", "fit"):
        times = []
        for _ in range(3):
            start = time.process_time()
            getattr(new_model(terms), method)(frame)
            times.append(time.process_time() - start)
        found[f"{method} of {terms} terms"] = min(times)
model = new_model(8).fit(data.draw(20_000, 8))
row = {name: [0.5] for name in data.names(8)}
for form, given in (("a dict", row), ("a pandas frame", pandas.DataFrame(row))):
    times = timeit.repeat(lambda: model.predict(given), timer=time.process_time, number=200)
    found[f"predict of one row in {form}"] = min(times) / 200
print(json.dumps(found))
"""


def _seconds(checkout: Path) -> dict[str, float]:
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout.resolve())}
    return json.loads(subprocess.check_output([sys.executable, "-c", _TIMED], cwd=checkout, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    rounds = [(_seconds(Path(__file__).parents[1]), _seconds(given.other)) for _ in range(given.rounds)]
    for name in rounds[0][0]:
        ratios = [ours[name] / theirs[name] for ours, theirs in rounds]
        seconds = statistics.median(ours[name] for ours, _ in rounds)
        print(
            f"{name}: {seconds:.3g} s, {statistics.median(ratios):.3f} times the other's "
            f"({min(ratios):.3f} to {max(ratios):.3f})"
        )


if __name__ == "__main__":
    main()
