"""Yang and Yao's Poisson simulation: log E[y] = 2 + cos(√2 π x₁) + (x₂ + sin(2π x₂)) / 2 on the unit square.

PAPER draws the covariates as the paper describes, and AUTHORS as the authors' code does.

>>> rows = AUTHORS.draw(np.random.default_rng(0), 1000)
>>> [len(block["y"]) for block in cut(rows, 400)]
[400, 400, 200]
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr

import ogam_core

Frame = dict[str, np.ndarray]

NAMES = ("x1", "x2")
FORMULA = "y ~ s(x1, range=(0, 1)) + s(x2, range=(0, 1))"
POINTS = np.linspace(0.05, 0.95, 40)  # where the authors measure the error

# The Epanechnikov kernel's R(K) = ∫K² and μ₂ = ∫u²K.
ROUGHNESS = 3 / 5
SECOND_MOMENT = 1 / 5

_MIDPOINTS = (np.arange(400) + 0.5) / 400


def curve(name: str, x: np.ndarray) -> np.ndarray:
    """The true component β, not centred."""
    return np.cos(np.sqrt(2) * np.pi * x) if name == "x1" else (x + np.sin(2 * np.pi * x)) / 2


def curvature(name: str, x: np.ndarray) -> np.ndarray:
    """β″."""
    return -2 * np.pi**2 * (np.cos(np.sqrt(2) * np.pi * x) if name == "x1" else np.sin(2 * np.pi * x))


def mean(x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    return np.exp(2 + curve("x1", x1) + curve("x2", x2))


@dataclass(frozen=True)
class Design:
    """Covariates from a normal law with mean 0 and variances 10, kept where they fall in the unit square."""

    correlation: float
    folded: bool  # whether absolute values are taken first

    def draw(self, rng: np.random.Generator, rows: int) -> Frame:
        kept = np.empty((0, 2))
        while len(kept) < rows:
            proposed = rng.random((rows, 2))
            kept = np.concatenate([kept, proposed[rng.random(rows) < self._height(*proposed.T)]])
        x1, x2 = kept[:rows].T.copy()
        return {"x1": x1, "x2": x2, "y": rng.poisson(mean(x1, x2)).astype(float)}

    def density(self, name: str, x: np.ndarray) -> np.ndarray:
        """p(x), one covariate's marginal density."""
        total = self._height(_MIDPOINTS[:, None], _MIDPOINTS).mean()
        return self._height(*_sections(name, x)).mean(axis=1) / total

    def information(self, name: str, x: np.ndarray) -> np.ndarray:
        """1/σ²(x): the mean count, given one covariate."""
        sections = _sections(name, x)
        return np.average(mean(*sections), weights=self._height(*sections), axis=1)

    def optimal_bandwidth(self, name: str, rows: float | np.ndarray) -> float | np.ndarray:
        """h* = (R(K) σ² / (μ₂² θ N))^(1/5), from the true curves."""
        variance = np.mean(1 / self.information(name, _MIDPOINTS))
        theta = np.mean(curvature(name, _MIDPOINTS) ** 2 * self.density(name, _MIDPOINTS))
        return (ROUGHNESS * variance / (SECOND_MOMENT**2 * theta * rows)) ** 0.2

    def _height(self, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
        """The joint density, scaled to 1 at its peak."""
        correlations = (self.correlation, -self.correlation) if self.folded else (self.correlation,)
        bells = [np.exp(-(x1**2 - 2 * r * x1 * x2 + x2**2) / (20 * (1 - r**2))) for r in correlations]
        return np.mean(bells, axis=0)


PAPER = Design(correlation=0.9, folded=False)
AUTHORS = Design(correlation=0.09, folded=True)  # their code takes 0.9 as the covariance


def _sections(name: str, x: np.ndarray) -> Sequence[np.ndarray]:
    """(x1, x2), each (points, midpoints), with the named covariate held at each point."""
    held, free = np.broadcast_arrays(np.asarray(x)[:, None], _MIDPOINTS)
    return (held, free) if name == "x1" else (free, held)


def correlated(rng: np.random.Generator, rows: int) -> Frame:
    """The same curves on uniform covariates whose normal scores are correlated at 0.95.

    Little of the paper's 0.9 survives its truncation: its covariates are correlated at about 0.04.
    """
    x1, x2 = ndtr(rng.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], rows)).T.copy()
    return {"x1": x1, "x2": x2, "y": rng.poisson(mean(x1, x2)).astype(float)}


def paper_block_sizes(rng: np.random.Generator, blocks: int) -> np.ndarray:
    """Normal with mean 100 and standard deviation 10, rounded."""
    return np.rint(rng.normal(100, 10, blocks)).astype(int)


def take(frame: Frame, rows: slice | np.ndarray) -> Frame:
    return {name: column[rows] for name, column in frame.items()}


def cut(frame: Frame, sizes: int | Sequence[int] | np.ndarray) -> Iterator[Frame]:
    """The rows in consecutive blocks, of one size or of each size in turn."""
    rows = len(next(iter(frame.values())))
    edges = range(0, rows + sizes, sizes) if isinstance(sizes, int) else [0, *np.cumsum(sizes)]
    for start, stop in pairwise(edges):
        yield take(frame, slice(start, stop))


def residuals(model, points: np.ndarray = POINTS) -> np.ndarray:
    """Estimate minus truth for both curves, (2, points), each centred over the points."""
    differences = np.array([model.component(name, points) - curve(name, points) for name in NAMES])
    return differences - differences.mean(axis=1, keepdims=True)


def errors(model) -> np.ndarray:
    """The authors' measure for both curves: the sample variance of estimate minus truth over POINTS."""
    return residuals(model).var(axis=1, ddof=1)


def as_in_paper(*arguments: Any, **options: Any) -> Any:
    """A model whose bandwidth is the paper's plug-in alone."""
    return ogam_core.OnlineGAM(*arguments, **{"bandwidth_rule": "plug-in"} | options)
