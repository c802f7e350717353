"""Makes the fixture of the present store format: python -m tests.pipeline.store.make_fixture

Once a format is released, its fixture stands for users' stores and is never made again.
"""

import csv
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

import pipeline
from benchmarks.processes import ogam
from pipeline.store.root import FORMAT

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
POINTS = {"x": [0.1, 0.5, 0.9], "z": [-1, 0, 1], "shop": ["a", "b", "new"], "days": [1, 2, 3]}


def write_rows(path, rows):
    """The first rows of one fixed stream, in which one row in a hundred lacks its x."""
    random = np.random.RandomState(1)  # whose draws NumPy promises never to change
    with path.open("w", newline="") as file:
        out = csv.writer(file)
        out.writerow(["count", "x", "z", "shop", "days"])
        for row in range(rows):
            x, z, shop, days = random.rand(), random.randn(), random.randint(3), random.randint(1, 4)
            count = random.poisson(days * np.exp(1 + curve(x) + 0.2 * z + 0.3 * shop))
            out.writerow([count, f"{x:.4f}" if row % 100 else "", f"{z:.4f}", "abc"[shop], days])


def curve(x):
    return 0.5 * np.sin(2 * np.pi * x)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        rows, made, expected = Path(scratch, "rows.csv"), Path(scratch, "made"), {}
        write_rows(rows, ROWS)
        for name, options in (MODELS | NEWER_MODELS).items():
            store = made / f"{name}.zarr"
            model = ["--formula", FORMULA, "--family", "poisson", "--checkpoint-seconds", 3600, *options]
            # Standard input, so that the position holds no path of this machine.
            done = ogam("run", "-", "--format", "csv", "--store", store, *model, input=rows.read_text())
            assert done.returncode == 0, done.stderr
            expected[name] = pipeline.load(store).predict(POINTS).tolist()
        (made / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")
        # Most of the numbers are zeros, so an archive is many times smaller than the folders.
        print(
            shutil.make_archive(str(FIXTURES / f"format-{FORMAT}"), "xztar", made, owner="root", group="root")
        )


if __name__ == "__main__":
    main()
