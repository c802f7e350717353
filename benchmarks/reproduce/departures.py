"""The effect of each departure from the paper. Prints the tables of docs/method.md."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.reproduce.literal import LiteralGAM
from benchmarks.reproduce.monte_carlo import Average
from benchmarks.reproduce.page import table
from benchmarks.simulation import (
    FORMULA,
    NAMES,
    PAPER,
    POINTS,
    Frame,
    as_in_paper,
    correlated,
    curve,
    cut,
    mean,
    take,
)
from ogam_core import OnlineGAM
from ogam_core.solver import settling
from ogam_core.terms.kernels import Grid

STREAMS, ROWS, BLOCK_ROWS = 8, 50_000, 1000


def _size(curves: np.ndarray) -> float:
    """The root mean square of the sum of centred curves, (terms, points)."""
    return float(np.sqrt(curves.var(axis=1).sum()))


def against_literal() -> str:
    """One batch fit on the default grid, changed one step at a time from the paper's to ours."""
    rows, h, nodes = PAPER.draw(np.random.default_rng(0), 5000), 0.073, np.linspace(0, 1, 65)[1:-1]
    exact = np.column_stack([rows[name] for name in NAMES])
    steps = [np.array([curve(name, nodes) for name in NAMES])]
    for X in (exact, (np.floor(exact * 256) + 0.5) / 256):
        steps.append(LiteralGAM("poisson", 2, 65, lambda _: h, 1).update(X, rows["y"]).curves[:, 1:-1, 0])
    for penalty in (patch("ogam_core.tables.totals.PENALTY_ROWS", 1e-9), nullcontext()):
        with penalty:
            model = OnlineGAM(FORMULA, "poisson", bandwidth=lambda _: h).fit(rows)
            steps.append(np.array([model.component(name, nodes) for name in NAMES]))
    names = "The literal estimate's own error", "Binning", "Expansion about the row's own η", "The penalty"
    changes = (f"{_size(change):.5f}" for change in np.diff(steps, axis=0))
    return table(["Step", "Change in η, rms"], zip(names, changes, strict=True))


def _sorted(rng: np.random.Generator, size: int) -> Frame:
    rows = correlated(rng, size)
    return take(rows, np.argsort(rows["x1"]))


def _overdispersed(rng: np.random.Generator, size: int) -> Frame:
    rows = PAPER.draw(rng, size)
    return rows | {"y": 5.0 * rng.poisson(mean(rows["x1"], rows["x2"]) / 5)}


def _skew(x: np.ndarray) -> np.ndarray:
    return np.expm1(4 * x) / np.expm1(4)


def _straight_lines(grid: Grid, points: int) -> np.ndarray:
    u = np.linspace(0, 1, points)
    return np.maximum(1 - np.abs(u[:, None] * grid.steps - np.arange(grid.nodes)), 0)


@dataclass(frozen=True)
class Variant:
    name: str
    change: AbstractContextManager = field(default_factory=nullcontext)
    options: dict[str, Any] = field(default_factory=dict)
    draw: Callable[[np.random.Generator, int], Frame] = PAPER.draw
    ours: str = FORMULA
    warp: Callable[[np.ndarray], np.ndarray] = np.asarray  # from the simulation's covariates to the model's


LEARNED = "y ~ s(x1) + s(x2)"
VARIANTS = [
    Variant(
        "Straight lines between nodes", patch("ogam_core.terms.curve.even_interpolation", _straight_lines)
    ),
    Variant(
        "Newest block iterated to convergence",
        patch("ogam_core.fitting.online.settle", partial(settling.settle, tolerance=1e-6)),
    ),
    Variant(
        "Second order on all 256 bins; sorted",
        patch("ogam_core.terms.smooth.COARSE_CELLS", 256),
        draw=_sorted,
    ),
    Variant("No second order; sorted", options={"second_order": False}, draw=_sorted),
    Variant("No guard; sorted", patch("ogam_core.solver.backfitting.LEAST_CURVATURE", -np.inf), draw=_sorted),
    Variant("Pilots at every block", patch("ogam_core.bandwidth.schedule.CHOOSE_AFTER", 0)),
    Variant("Noise taken as 1", patch("ogam_core.bandwidth.plug_in.noise", lambda spec, tables: 1.0)),
    Variant(
        "Noise taken as 1; variance 5 times the mean",
        patch("ogam_core.bandwidth.plug_in.noise", lambda spec, tables: 1.0),
        draw=_overdispersed,
    ),
    Variant("Only the first block in batch", options={"warmup_rows": BLOCK_ROWS}),
    Variant(
        "Chains never rebuilt; sorted",
        patch("ogam_core.bandwidth.methods.FURTHEST_CENTROID", 1e9),
        draw=_sorted,
    ),
    Variant(
        "Chains never rebuilt; sorted, bends come last",
        patch("ogam_core.bandwidth.methods.FURTHEST_CENTROID", 1e9),
        draw=_sorted,
        warp=lambda x: 1 - _skew(1 - x),
    ),
    Variant("Declared axes", options={"formula": FORMULA}, ours=LEARNED),
    Variant(
        "Declared axes; skewed covariates",
        options={"formula": FORMULA},
        ours=LEARNED,
        warp=_skew,
    ),
]


def _stream(variant: Variant, seed: int, **options: Any) -> tuple[np.ndarray, float]:
    """Estimate minus truth for both curves, and the process time."""
    rows = variant.draw(np.random.default_rng([9, seed]), ROWS)
    rows |= {name: variant.warp(rows[name]) for name in NAMES}
    model, start = (
        as_in_paper(**{"formula": variant.ours, "family": "poisson"} | options),
        time.process_time(),
    )
    for block in cut(rows, BLOCK_ROWS):
        model.partial_fit(block).catch_up()
    seconds = time.process_time() - start
    return np.array(
        [model.component(name, variant.warp(POINTS)) - curve(name, POINTS) for name in NAMES]
    ), seconds


def compare(variant: Variant) -> list[str]:
    found = []
    for seed in range(STREAMS):
        ours, our_seconds = _stream(variant, seed)
        with variant.change:
            theirs, seconds = _stream(variant, seed, **variant.options)
        found.append((_size(theirs - ours), _size(ours), _size(theirs), seconds / our_seconds))
    change, ours, theirs, slower = np.array(found).T
    ratio = Average.ratio(theirs**2, ours**2)
    return [
        variant.name,
        f"{change.mean():.5f}",
        f"{ours.mean():.4f}",
        f"{ratio:.3f}",
        f"{np.median(slower):.1f}",
    ]


if __name__ == "__main__":
    with threadpool_limits(1):
        print(against_literal(), end="\n\n")
        header = [
            "Variant",
            "Change in η, rms",
            "ogam's error, rms",
            "Squared error / ogam's",
            "Time / ogam's",
        ]
        print(table(header, map(compare, VARIANTS)))
