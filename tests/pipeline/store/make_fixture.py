"""Makes the fixture of the present store format: python -m tests.pipeline.store.make_fixture

Once a format is released, its fixture stands for users' stores and is never made again.
"""

import csv
import json
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import pipeline
from benchmarks.processes import ogam
from ogam_core.model.reading import read_rows
from pipeline.store import read_scorer
from pipeline.store.root import FORMAT
from tests.pipeline.stores import labels, writer

FIXTURES = Path(__file__).with_name("fixtures")
ROWS = 2000
# Between them: each kind of term, both methods, second order, forgetting, and a warm-up's buffer.
FORMULA = "count ~ s(x) + z + C(shop) + offset(log(days))"
MODELS = {
    "candidates": ["--candidates", 2, "--warmup-rows", 500],
    "tables": ["--method", "tables", "--half-life", 4000, "--warmup-rows", 500],
    "warming": ["--candidates", 2],
}
# Since format 2: an interaction and a random effect; and a monotone curve, a condition and a search's rows.
NEWER_MODELS = {
    "terms": ["--formula", "count ~ s(x) * z + re(shop) + offset(log(days))", "--warmup-rows", 500],
    "searching": [
        *("--formula", "count ~ s(x) + s(z, monotone='increasing') + shop + offset(log(days))"),
        *("--interactions", "auto", "--where", "days > 0", "--warmup-rows", 500),
    ],
}
# Since format 3: effects that move. Only its rows have a time.
TIMED_MODELS = {"timed": ["--time", "t", "--step", "1h", "--series", "shop", "--warmup-rows", 500]}
# The store "segments" is "candidates" as a kill leaves it: with so many more rows, which are in a segment.
SEGMENT_ROWS = 100
FIRST_TIME, ROW_SECONDS = 1_700_000_000, 60
POINTS = {"x": [0.1, 0.5, 0.9], "z": [-1, 0, 1], "shop": ["a", "b", "new"], "days": [1, 2, 3]}
POINTS["t"] = [FIRST_TIME + ROWS * ROW_SECONDS + 3600] * 3


def write_rows(path, rows, timed=False):
    """The first rows of one fixed stream, in which one row in a hundred lacks its x."""
    random = np.random.RandomState(1)  # whose draws NumPy promises never to change
    with path.open("w", newline="") as file:
        out = csv.writer(file)
        out.writerow(["count", "x", "z", "shop", "days", *["t"] * timed])
        for row in range(rows):
            x, z, shop, days = random.rand(), random.randn(), random.randint(3), random.randint(1, 4)
            count = random.poisson(days * np.exp(1 + curve(x) + 0.2 * z + 0.3 * shop))
            cells = [count, f"{x:.4f}" if row % 100 else "", f"{z:.4f}", "abc"[shop], days]
            out.writerow(cells + [FIRST_TIME + row * ROW_SECONDS] * timed)


def curve(x):
    return 0.5 * np.sin(2 * np.pi * x)


def add_segment(url):
    """Commit some more rows as a segment, and return what the checkpoint's scorer predicts."""
    store, x = writer(url), np.linspace(0.01, 0.99, SEGMENT_ROWS)
    columns = {"count": np.round(np.exp(1 + curve(x))), "x": x, "z": 0 * x, "days": 1 + 0 * x}
    first = store.checkpoint
    rows = read_rows(first.learner.spec, columns | {"shop": labels(["a"] * len(x))}).rows
    store.commit(first)
    store.commit(replace(first, learner=first.learner.take(rows)), [rows])
    return scored(url)


def scored(url):
    """Predict POINTS from the current checkpoint alone, as `ogam serve` does."""
    columns = {name: np.array(each, float) for name, each in POINTS.items() if name != "shop"}
    return read_scorer(url).scorer.predict(columns | {"shop": labels(POINTS["shop"])}).tolist()


def main():
    with tempfile.TemporaryDirectory() as scratch:
        rows, made, expected = Path(scratch, "rows.csv"), Path(scratch, "made"), {}
        for name, options in (MODELS | NEWER_MODELS | TIMED_MODELS).items():
            write_rows(rows, ROWS, timed=name in TIMED_MODELS)
            store = made / f"{name}.zarr"
            model = ["--formula", FORMULA, "--family", "poisson", "--checkpoint-seconds", 3600, *options]
            # Standard input, so that the position holds no path of this machine.
            done = ogam("run", "-", "--format", "csv", "--store", store, *model, input=rows.read_text())
            assert done.returncode == 0, done.stderr
            expected[name] = pipeline.load(store).predict(POINTS).tolist()
        expected["segments"] = add_segment(shutil.copytree(made / "candidates.zarr", made / "segments.zarr"))
        (made / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")
        # Most of the numbers are zeros, so an archive is many times smaller than the folders.
        print(
            shutil.make_archive(str(FIXTURES / f"format-{FORMAT}"), "xztar", made, owner="root", group="root")
        )


if __name__ == "__main__":
    main()
