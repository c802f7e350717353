"""Do bands cover, and is the drift signal quiet, as claimed? Run: python -m benchmarks.calibration"""

import argparse
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.simulation import NAMES, POINTS, Frame, curve, cut
from ogam_core import OnlineGAM

FAMILIES = ("gaussian", "binomial", "poisson")
METHODS = ("candidates", "tables")
FORMULA = "y ~ s(x1) + s(x2)"
CYCLES = 14

Curve = Callable[[str, np.ndarray], np.ndarray]


def cycling(name: str, x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * CYCLES * x) if name == "x1" else curve(name, x)


def draw(rng: np.random.Generator, family: str, rows: int, curve: Curve = curve) -> tuple[Frame, np.ndarray]:
    """Rows with two curves on correlated covariates, and each row's information."""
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


def coverage(
    family: str, method: str, seed: int, curve: Curve = curve, names: Sequence[str] = NAMES
) -> float:
    rows, information = draw(np.random.default_rng(seed), family, 40_000, curve)
    model = OnlineGAM(FORMULA, family, method=method)
    for block in cut(rows, 10_000):
        model.partial_fit(block)
    covered = []
    for name in names:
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
            waves = [coverage(family, method, seed, cycling, ["x1"]) for seed in range(arguments.repeats)]
            alarms = false_alarms(family, method, arguments.looks)
            print(
                f"{method:11}{family:9} 95 % bands cover {np.mean(shares):.1%} ± {error:.1%}, "
                f"and {np.mean(waves):.1%} of a curve with {CYCLES} cycles; "
                f"{alarms} false alarms in {arguments.looks} looks",
                flush=True,
            )


if __name__ == "__main__":
    main()
