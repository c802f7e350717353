"""The online estimate's bias and variance at interior points, against Theorem 1."""

from dataclasses import dataclass

import numpy as np

from benchmarks.reproduce.monte_carlo import Average
from benchmarks.reproduce.page import BLUE, GREY, SYMBOLS, Claim, Picture, Section, panels, prose, table
from benchmarks.reproduce.traces import trace
from benchmarks.simulation import (
    FORMULA,
    NAMES,
    PAPER,
    ROUGHNESS,
    SECOND_MOMENT,
    curvature,
    cut,
    residuals,
)
from ogam_core import OnlineGAM

BLOCKS, BLOCK_ROWS, LENGTH = 20, 2500, 3
ROWS = BLOCKS * BLOCK_ROWS
INTERIOR = np.arange(7, 58) / 64  # the nodes that are more than the widest bandwidth from either end
STREAMS_PER_REPEAT = 25
# The theorem gives only leading terms. At this N the next are a few per cent of them.
AGREEMENT = 0.1


def _bandwidth(rows: float) -> float:
    """Near the optimum for both curves, and the same in every stream."""
    return 0.4 * rows**-0.2


@dataclass(frozen=True)
class Pointwise:
    residuals: np.ndarray  # (streams, 2, points)
    selected: np.ndarray  # (blocks, 2)


def measure(repeats: int) -> Pointwise:
    found = []
    for seed in range(STREAMS_PER_REPEAT * repeats):
        rows = PAPER.draw(np.random.default_rng([5, seed]), ROWS)
        model = OnlineGAM(FORMULA, "poisson", candidates=LENGTH, warmup_rows=BLOCK_ROWS, bandwidth=_bandwidth)
        for block in cut(rows, BLOCK_ROWS):
            model.partial_fit(block).catch_up()
        found.append(residuals(model, INTERIOR))
    traced = trace(rows, np.full(BLOCKS, BLOCK_ROWS), LENGTH, bandwidth=_bandwidth)
    return Pointwise(np.array(found), traced.selected(BLOCKS))


def theorem(name: str, selected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bias and variance of a curve that has been centred over INTERIOR."""
    bias = SECOND_MOMENT / 2 * curvature(name, INTERIOR) * np.mean(selected**2)
    unit = 1 / (PAPER.information(name, INTERIOR) * PAPER.density(name, INTERIOR) * ROWS)
    # A point's covariance with the mean over an interval is unit / its length.
    centring = (unit.mean() - 2 * unit) / np.ptp(INTERIOR)
    return bias - bias.mean(), ROUGHNESS * np.mean(1 / selected) * unit + centring


def section(found: Pointwise) -> Section:
    figure, axes = panels(1, 4)
    streams, rows, agreed = len(found.residuals), [], []
    for j, name in enumerate(NAMES):
        bias, variance = theorem(name, found.selected[:, j])
        each = found.residuals[:, j]
        squares = (each - each.mean(axis=0)) ** 2 * streams / (streams - 1)
        ratios = [Average.of(each @ bias / (bias @ bias)), Average.of((squares / variance).mean(axis=1))]
        rows.append([SYMBOLS[j], *(f"{ratio:.3f}" for ratio in ratios)])
        agreed += ratios
        for panel, ours, theirs, scale, title in [
            (axes[j], each, bias, 1e3, f"Bias of {SYMBOLS[j]} × 10³"),
            (axes[2 + j], squares, variance, 1e6, f"Variance of {SYMBOLS[j]} × 10⁶"),
        ]:
            panel.plot(INTERIOR, scale * ours.mean(axis=0), ".", color=BLUE, label="measured")
            panel.plot(INTERIOR, scale * theirs, color=GREY, label="Theorem 1")
            panel.set(title=title, xlabel=name)
    axes[2].legend(frameon=False)
    return Section(
        "Bias and variance (Theorem 1)",
        [
            prose(f"""{streams} streams of {BLOCKS} blocks of {BLOCK_ROWS:,} rows, with L = {LENGTH} and
                h = 0.4 N^(−1/5). The theorem's ρ₂ and ρ₋₁ come from the bandwidths selected. Curves are
                centred over the {len(INTERIOR)} points, and the theorem's values are adjusted to match. The
                bias ratio is the slope of measured on predicted; the variance ratio is a mean over
                points."""),
            table(["Measured / theorem", "Bias", "Variance"], rows),
            Picture("pointwise", "Bias and variance at interior points, beside Theorem 1", figure),
        ],
        [
            Claim(
                "Bias and variance are within 10 % of Theorem 1, allowing for the 95 % interval",
                f"ratios from {min(r.value for r in agreed):.2f} to {max(r.value for r in agreed):.2f}",
                all(abs(ratio.value - 1) < AGREEMENT + ratio.margin() for ratio in agreed),
            )
        ],
    )
