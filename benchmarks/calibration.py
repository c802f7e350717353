"""Do bands cover, and is the drift signal quiet, as claimed? Run: python -m benchmarks.calibration"""

import argparse

import numpy as np

from benchmarks.simulation import NAMES, POINTS, Frame, curve, cut
from ogam_core import OnlineGAM

FAMILIES = ("gaussian", "binomial", "poisson")
METHODS = ("candidates", "tables")
FORMULA = "y ~ s(x1) + s(x2)"


def draw(rng: np.random.Generator, family: str, rows: int) -> tuple[Frame, np.ndarray]:
    """Rows with the paper's two curves on correlated covariates, and each row's information."""
    x1 = rng.random(rows)
    x2 = np.where(rng.random(rows) < 0.5, (x1 + 0.3 * rng.random(rows)) % 1, rng.random(rows))
    eta = curve("x1", x1) + curve("x2", x2)
    if family == "gaussian":
        y, information = rng.normal(eta), np.ones(rows)
    elif family == "binomial":
        chance = 1 / (1 + np.exp(-eta))
        y, information = rng.binomial(1, chance), chance * (1 - chance)
    else:
        y, information = rng.poisson(np.exp(eta)), np.exp(eta)
    return {"x1": x1, "x2": x2, "y": y}, information


def coverage(family: str, method: str, seed: int) -> float:
    rows, information = draw(np.random.default_rng(seed), family, 40_000)
    model = OnlineGAM(FORMULA, family, method=method)
    for block in cut(rows, 10_000):
        model.partial_fit(block)
    covered = []
    for name in NAMES:
        truth = curve(name, POINTS) - np.average(curve(name, rows[name]), weights=information)
        lower, upper = model.band(name, POINTS)
        covered.append((lower < truth) & (truth < upper))
    return float(np.mean(covered))


def false_alarms(family: str, method: str, looks: int) -> int:
    """Looks are two half-lives of the window apart, so they are nearly independent."""
    rng, model, alarms = np.random.default_rng(0), OnlineGAM(FORMULA, family, method=method), 0
    for _ in range(looks):
        drift = model.partial_fit(draw(rng, family, 20_000)[0]).status()["drift"]
        alarms += any(test["alarm"] for test in drift.values())
    return alarms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=60)
    parser.add_argument("--looks", type=int, default=800)
    arguments = parser.parse_args()
    for method in METHODS:
        for family in FAMILIES:
            shares = [coverage(family, method, seed) for seed in range(arguments.repeats)]
            error = np.std(shares, ddof=1) / np.sqrt(len(shares))
            alarms = false_alarms(family, method, arguments.looks)
            print(
                f"{method:11}{family:9} 95 % bands cover {np.mean(shares):.1%} ± {error:.1%}; "
                f"{alarms} false alarms in {arguments.looks} looks",
                flush=True,
            )


if __name__ == "__main__":
    main()
