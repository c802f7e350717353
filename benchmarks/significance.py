"""How often is a term without an effect called significant? Run: python -m benchmarks.significance"""

import argparse

import numpy as np

from benchmarks.simulation import Frame, cut
from ogam_core import OnlineGAM

FAMILIES = ("gaussian", "binomial", "poisson")
ROWS, BLOCK_ROWS = 5000, 500
FORMULA = "y ~ s(x) + s(smooth) + C(factor) + re(random)"
TESTED = ("smooth", "factor", "random")


def draw(rng: np.random.Generator, family: str) -> Frame:
    """Only x has an effect. The smooth term and the factor are correlated with it, and the ids are uneven."""
    x, shares = rng.random(ROWS), 1 / np.arange(1, 201)
    eta = np.sin(2 * np.pi * x)
    draws = {
        "gaussian": rng.normal,
        "binomial": lambda eta: rng.binomial(1, 1 / (1 + np.exp(-eta))),
        "poisson": lambda eta: rng.poisson(np.exp(eta)),
    }
    return {
        "x": x,
        "smooth": x + rng.normal(0, 0.4, ROWS),
        "factor": np.floor(3 * x + 3 * rng.random(ROWS)),
        "random": rng.choice(len(shares), ROWS, p=shares / shares.sum()),
        "y": draws[family](eta),
    }


def p_values(family: str, seed: int) -> list[float]:
    """Of one stream of ten blocks, of which the first is the warm-up. The methods take turns."""
    model = OnlineGAM(FORMULA, family, method=("candidates", "tables")[seed % 2], warmup_rows=BLOCK_ROWS)
    for block in cut(draw(np.random.default_rng(seed), family), BLOCK_ROWS):
        model.partial_fit(block).catch_up()
    found = model.summary().p_values
    return [found[name] for name in TESTED]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    repeats = parser.parse_args().repeats
    for family in FAMILIES:
        found = np.array([p_values(family, seed) for seed in range(repeats)])
        shares = (
            f"{name} {np.mean(each < 0.05):.1%} ({np.mean(each < 0.01):.1%})"
            for name, each in zip(TESTED, found.T, strict=True)
        )
        print(f"{family:9} p < 0.05 (and < 0.01) in {repeats:,} streams: {', '.join(shares)}", flush=True)


if __name__ == "__main__":
    main()
