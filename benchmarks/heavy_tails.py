"""Real heavy tails must not be taken for absurd rows. Run: python -m benchmarks.heavy_tails

Each stream of claims goes through `partial_fit` in blocks that grow from one row, so that the first are
judged on the least evidence. The model has no terms, since the verdict on a row does not depend on them.
"""

import argparse
import sys
import warnings

import numpy as np

from ogam_core import FitWarning, OnlineGAM

TAILS = {
    "log-normal, σ = 2": lambda random, rows: random.lognormal(7, 2, rows),
    "Pareto, α = 1.5": lambda random, rows: 1000 * (1 + random.pareto(1.5, rows)),
}
ROWS, BLOCKS, LIMIT = 100_000, 30, 1e-6


def rejected(tail: str, zeros: float, seed: int) -> int:
    random = np.random.default_rng(seed)
    claims = TAILS[tail](random, ROWS) * (random.random(ROWS) >= zeros)
    model = OnlineGAM("y ~ 1", "tweedie", power=1.5) if zeros else OnlineGAM("y ~ 1", "gamma")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        for block in filter(len, np.split(claims, np.geomspace(1, ROWS, BLOCKS).astype(int))):
            model.partial_fit({"y": block})
    return ROWS - model.n_samples_seen_


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds, worst = parser.parse_args().seeds, 0
    for tail in TAILS:
        for zeros in (0, 0.95):
            count = sum(rejected(tail, zeros, seed) for seed in range(seeds))
            print(f"{tail}, {zeros:.0%} zeros: {count} of {seeds * ROWS:,} rejected", flush=True)
            worst = max(worst, count)
    passed = worst < LIMIT * seeds * ROWS
    print("passed" if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
