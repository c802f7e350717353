"""The arithmetic behind docs/reproduction.md, and its command line."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.reproduce.monte_carlo import Average
from benchmarks.reproduce.traces import trace
from benchmarks.simulation import FORMULA, PAPER, cut
from ogam_core import OnlineGAM


@pytest.mark.parametrize(
    ("average", "truth"),
    [
        (lambda costly, cheap: Average.ratio(costly, cheap[: len(costly)]), 1.05),
        (Average.anchored, 10.5),
    ],
    ids=["ratio", "anchored"],
)
def test_a_standard_error_is_the_spread_of_its_average(average, truth):
    rng, found = np.random.default_rng(0), []
    for _ in range(400):
        cheap = rng.normal(10, 2, 200)
        found.append(average(1.05 * cheap[:20] + rng.normal(0, 0.5, 20), cheap))
    values = [each.value for each in found]
    assert np.mean(values) == pytest.approx(truth, rel=0.005)
    assert np.mean([each.error for each in found]) == pytest.approx(np.std(values), rel=0.12)


def test_the_bandwidths_traced_as_selected_average_to_the_first_chains_centroid():
    rows, sizes = PAPER.draw(np.random.default_rng(0), 12_000), np.tile([200, 600], 15)
    model = OnlineGAM(FORMULA, "poisson", candidates=5, warmup_rows=200)
    for block in cut(rows, sizes):
        model.partial_fit(block).catch_up()
    selected = trace(rows, sizes, 5).selected(len(sizes))
    assert np.average(selected, 0, sizes) == pytest.approx(model._learner.fit.chains.centroids[0])


def test_a_wrong_airline_file_is_refused_before_any_study_runs(tmp_path):
    (tmp_path / "other.csv").write_text("date,delayed\n1,0\n")
    command = [
        sys.executable,
        "-m",
        "benchmarks.reproduce",
        "--airline",
        tmp_path / "other.csv",
        "--output",
        tmp_path,
    ]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "no column dep_time, delay_rate" in done.stderr
