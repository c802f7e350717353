"""What the second-order term buys, on streams in and out of order."""

from itertools import product

import numpy as np
from scipy.special import expit, logit

from benchmarks.reproduce.monte_carlo import Average
from benchmarks.reproduce.page import Claim, Section, prose, table
from benchmarks.simulation import FORMULA, PAPER, Frame, as_in_paper, correlated, cut, mean, take

ROWS, BLOCK_ROWS = 20_000, 1000
COVARIATES = {"paper's": PAPER.draw, "correlated at 0.95": correlated}
# One bandwidth for all three fits, so that they differ only in how old rows are remembered.
BANDWIDTHS = {"poisson": 0.055, "binomial": 0.14}
CASES = list(product(BANDWIDTHS, COVARIATES, ("as drawn", "sorted")))

Distances = dict[tuple[str, str, str], np.ndarray]  # (streams, 3): first order, second order, the truth


def draw(seed: int, family: str, covariates: str, order: str) -> tuple[Frame, np.ndarray]:
    """The rows, and their true η."""
    rng = np.random.default_rng([7, seed])
    rows = COVARIATES[covariates](rng, ROWS)
    eta = np.log(mean(rows["x1"], rows["x2"]))
    if family == "binomial":
        eta -= 4
        rows["y"] = rng.binomial(1, expit(eta)).astype(float)
    arrival = np.argsort(rows["x1"]) if order == "sorted" else np.arange(ROWS)
    return take(rows, arrival), eta[arrival]


def _distances(rows: Frame, truth: np.ndarray, family: str) -> list[float]:
    options = {"warmup_rows": BLOCK_ROWS, "bandwidth": lambda _: BANDWIDTHS[family], "candidates": 1}
    online = [as_in_paper(FORMULA, family, second_order=kept, **options) for kept in (False, True)]
    for model, block in product(online, cut(rows, BLOCK_ROWS)):
        model.partial_fit(block).catch_up()
    link = np.log if family == "poisson" else logit
    batch = link(as_in_paper(FORMULA, family, **options).fit(rows).predict(rows))
    others = [*(link(model.predict(rows)) for model in online), truth]
    return [float(np.sqrt(np.mean((eta - batch) ** 2))) for eta in others]


def measure(repeats: int) -> Distances:
    return {
        case: np.array([_distances(*draw(seed, *case), case[0]) for seed in range(repeats)]) for case in CASES
    }


def section(found: Distances) -> Section:
    rows = [
        [*case, *(f"{Average.of(1000 * column):.2f}" for column in each.T)] for case, each in found.items()
    ]
    gains = [each[:, 0].mean() / each[:, 1].mean() for case, each in found.items() if "sorted" in case]
    worst = np.max([each.mean(axis=0)[:2] / each[:, 2].mean() for each in found.values()], axis=0)
    return Section(
        "What the second-order term buys",
        [
            prose(f"""{len(found[CASES[0]])} streams of {ROWS:,} rows in blocks of {BLOCK_ROWS:,}, as drawn or
                sorted by x₁. The binomial response has the simulation's curves, with an intercept of −2. All
                fits share one fixed bandwidth, so they differ only in how old rows are remembered. Figures
                are the rms distance in η from the batch fit, × 10³."""),
            table(["Family", "Covariates", "Order", "First order", "Second order", "The truth"], rows),
            prose(f"""At worst, the first order strays from the batch fit by {worst[0]:.0%} of that fit's own
                error, and the second order by {worst[1]:.0%}."""),
        ],
        [
            Claim(
                "On sorted streams the second order is nearer the batch fit than the first",
                f"{min(gains):.1f} to {max(gains):.1f} times nearer",
                min(gains) > 1,
            )
        ],
    )
