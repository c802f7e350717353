"""Learning one row a call, with and without predicting it first, beside the last release and River."""

from importlib.util import find_spec

import numpy as np

from benchmarks.against_release import RELEASE, ROOT, extracted, run_in
from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data
from benchmarks.speed.bench import Bench, Figures, Section, speed_target

TERMS, WANTED = (2, 8), 50
GROWN_ROWS, YOUNG_ROWS = 10_000, 1000  # learned before the timing begins
# Each way's rows before the timing, and its calls: ours, and the release's. Where the release fits at every
# call, each costs about the same, so a few give its rate.
WAYS = {
    "learn": (GROWN_ROWS, 20_000, 20_000),
    "both": (GROWN_ROWS, 20_000, 200),
    "warm_up": (YOUNG_ROWS, 3900, 20),
}
HEADINGS = ("`partial_fit`", "`predict`, `partial_fit`", "The same in the warm-up")

_OGAM = """
import json, sys, time
import numpy as np
from ogam_core import OnlineGAM
file, formula, way, before, calls = sys.argv[1:]
frame, before, calls = dict(np.load(file)), int(before), int(calls)
model = OnlineGAM(formula, "binomial").partial_fit({k: v[:before] for k, v in frame.items()})
first, *rows = ({k: v[at : at + 1] for k, v in frame.items()} for at in range(before, before + calls + 1))
model.partial_fit(first).predict(first)
start = time.perf_counter()
for row in rows:
    if way != "learn":
        model.predict(row)
    model.partial_fit(row)
model.bandwidths_  # which absorbs any rows that wait
print(calls / (time.perf_counter() - start))
assert model.n_samples_seen_ == before + calls + 1
"""

_RIVER = """
import json, sys, time
import numpy as np
from river import linear_model, preprocessing, tree
frame, before, found = dict(np.load(sys.argv[1])), int(sys.argv[2]), {}
y = frame.pop("y").astype(bool).tolist()
rows = list(zip((dict(zip(frame, each)) for each in np.column_stack([*frame.values()]).tolist()), y))
models = {
    "logistic regression": preprocessing.StandardScaler() | linear_model.LogisticRegression(),
    "Hoeffding tree": tree.HoeffdingTreeClassifier(),
}
for name, model in models.items():
    for row in rows[:before]:
        model.learn_one(*row)
    start = time.perf_counter()
    for row in rows[before:]:
        model.predict_proba_one(row[0])
        model.learn_one(*row)
    found[name] = (len(rows) - before) / (time.perf_counter() - start)
print(json.dumps(found))
"""


def measure(bench: Bench) -> Figures:
    def scaled(calls: int) -> int:
        return max(round(calls * bench.scale), 3)

    release, file, cases = extracted(bench.folder), bench.folder / "rows.npz", []
    for terms in TERMS:
        np.savez(file, **data.draw(GROWN_ROWS + scaled(WAYS["both"][1]) + 1, terms))
        case: Figures = {"terms": terms, "ours": {}, "release": {}, "river": {}}
        for way, (before, ours, theirs) in WAYS.items():
            given = (file, data.formula(terms), way, before)
            case["ours"][way] = run_in(ROOT, _OGAM, *given, scaled(ours))
            if release:
                case["release"][way] = run_in(release, _OGAM, *given, scaled(theirs))
        if find_spec("river"):
            case["river"] = run_in(ROOT, _RIVER, file, GROWN_ROWS)
        cases.append(case)
    return {"calls": scaled(WAYS["both"][1]), "release": RELEASE, "cases": cases}


def section(found: Figures) -> Section:
    def line(name: str, rates: Figures) -> list[str]:
        return [name, *(f"{rates[way]:,.0f}" if way in rates else "" for way in WAYS)]

    lines, release, most = [], found["release"], found["cases"][-1]
    for case in found["cases"]:
        contenders = {"ogam": case["ours"], f"ogam {release}": case["release"]}
        contenders |= {f"River, {name}": {"both": rate} for name, rate in case["river"].items()}
        lines += [[case["terms"], *line(name, rates)] for name, rates in contenders.items() if rates]
    ratio = most["ours"]["both"] / most["release"]["both"] if most["release"] else None
    return Section(
        "One row at a time",
        [
            prose(f"""Rows a second on one core, over {found["calls"]:,} rows that follow the first
                {GROWN_ROWS:,}. The warm-up is timed from row {YOUNG_ROWS:,}. River's models have their
                default options and the same rows, and fit no curves."""),
            table(["Terms", "", *HEADINGS], lines),
        ],
        [speed_target(f"Predict and learn one row, {most['terms']} terms, against {release}", ratio, WANTED)],
    )
