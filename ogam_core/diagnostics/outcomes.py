"""How responses fell around predictions that had not seen them: a histogram of residuals, by level of η.

Its size is fixed. Levels are equal steps of η, and residuals are binned by their logarithm on each side of
0, so one grid suits any spread. Both axes change only by powers of two, which joins whole bins.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from ogam_core.numerics.arrays import Floats

LEVELS = 96
# Bins are 12 % wide, and the smallest is 2⁻¹³ of the largest.
BINS_AN_OCTAVE, OCTAVES = 6, 13
_SIDE = BINS_AN_OCTAVE * OCTAVES
_SIZES = 2.0 ** (np.arange(-_SIDE, 1) / BINS_AN_OCTAVE)
EDGES = np.r_[-_SIZES[::-1], _SIZES]  # as shares of the largest; the middle bin holds 0
BINS = len(EDGES) - 1
_MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
# The levels span all but this share of the rows at each end. The bins reach 8 times the 99th percentile.
_STRAYS, _HEADROOM_OCTAVES = 0.002, 3


class Sum(IntEnum):
    """The sums kept for each level. With a the rows' weights, each is faded:"""

    ROWS = 0  # Σ 1
    ETA = 1  # Σ η
    ZEROS = 2  # Σ [y = 0]
    NEGATIVES = 3  # Σ [y < 0]
    FRACTIONS = 4  # Σ [y is not whole]
    WEIGHT = 5  # Σ a
    PREDICTED = 6  # Σ a μ
    OBSERVED = 7  # Σ a y
    SQUARED = 8  # Σ a (y − μ)²
    DEVIANCE = 9
    NULL_DEVIANCE = 10
    SIZE = 11  # Σ √deviance, which one wild response moves little


@dataclass(frozen=True)
class Outcomes:
    """A record of outcomes: tested rows' residuals and sums, by level of η. Old rows fade."""

    step: float  # the width of a level, a power of two
    first: float  # the η at which the first level begins, a multiple of `step`
    largest: float  # the last bin's upper edge, a power of two unless the record was widened
    counts: Floats  # (LEVELS, BINS) rows
    sums: Floats  # (Sum, LEVELS)
    squares: float  # over the rows that were really tested, Σ (the faded rows that each stands for)²
    seen: int  # how many those were
    misses: Floats  # (3,) of the rows tested on ranges: all, those below, and those above
    untested: int = 0  # rows since the last that were tested
    # (3,) of the last few tested rows: Σ the size expected, Σ the excess over it, and Σ that excess²
    surprise: Floats = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def of(cls, eta: Floats, residuals: Floats, sums: Floats, like: "Outcomes | None") -> "Outcomes":
        """The record of these rows, on the grid of `like` if that suits both. `sums` is (Sum, rows)."""
        rows = sums[Sum.ROWS]
        spreads = [(eta, rows, np.abs(residuals), rows), *([like._spread()] if like else [])]
        step, first, largest = _grid(spreads, like)
        levels = _levels(eta, step, first)
        counts = _summed(levels * BINS + _bins(residuals / largest), rows, LEVELS * BINS)
        totals = np.array([_summed(levels, each, LEVELS) for each in sums])
        return cls(
            step,
            first,
            largest,
            counts.reshape(LEVELS, BINS),
            totals,
            float(rows @ rows),
            len(eta),
            np.zeros(3),
        )

    @staticmethod
    def total(parts: Sequence["Outcomes | None"]) -> "Outcomes | None":
        """The sum of the records that are not None, on a grid that suits them all."""
        if not (known := [each for each in parts if each]):
            return None
        grid = _grid([each._spread() for each in known], known[0])
        return sum((each.regridded(*grid) for each in known[1:]), known[0].regridded(*grid))

    def __add__(self, newer: "Outcomes") -> "Outcomes":
        """Both records, on the newer one's grid."""
        old = self.regridded(newer.step, newer.first, newer.largest)
        names = ("counts", "sums", "squares", "seen", "misses")
        return replace(newer, **{name: getattr(old, name) + getattr(newer, name) for name in names})

    def __mul__(self, decay: float) -> "Outcomes":
        faded = {name: getattr(self, name) * decay for name in ("counts", "sums", "misses")}
        return replace(self, squares=self.squares * decay**2, **faded)

    @property
    def rows(self) -> float:
        return float(self.sums[Sum.ROWS].sum())

    @property
    def entries(self) -> float:
        """The number of equal, tested rows that would tell as much."""
        return self.rows**2 / self.squares

    @property
    def places(self) -> Floats:
        """(LEVELS,) each level's mean η."""
        rows, middles = self.sums[Sum.ROWS], self.first + self.step * (np.arange(LEVELS) + 0.5)
        return np.divide(self.sums[Sum.ETA], rows, middles, where=rows > 1e-200)

    def widened(self, factor: float) -> "Outcomes":
        """The record as if every residual were `factor` times as large."""
        sums = self.sums.copy()
        sums[[Sum.SQUARED, Sum.DEVIANCE]] *= factor**2
        sums[Sum.SIZE] *= factor
        return replace(self, largest=self.largest * factor, sums=sums)

    def regridded(self, step: float, first: float, largest: float) -> "Outcomes":
        """The same record on another grid."""
        if (step, first, largest) == (self.step, self.first, self.largest):
            return self
        levels, bins = _levels(self.places, step, first), _bins(_MIDDLES * (self.largest / largest))
        counts = _summed(np.add.outer(levels * BINS, bins).ravel(), self.counts.ravel(), LEVELS * BINS)
        sums = np.array([_summed(levels, each, LEVELS) for each in self.sums])
        return replace(
            self, step=step, first=first, largest=largest, counts=counts.reshape(LEVELS, BINS), sums=sums
        )

    def _spread(self) -> tuple[Floats, ...]:
        """Its values of η with their rows, and its sizes of residuals with theirs, for `_grid`."""
        return self.places, self.sums[Sum.ROWS], np.abs(_MIDDLES) * self.largest, self.counts.sum(axis=0)


def _grid(spreads: Sequence[tuple[Floats, ...]], like: Outcomes | None) -> tuple[float, float, float]:
    """The `step`, `first` and `largest` that suit these values of η and these sizes of residuals."""
    eta, rows, sizes, counts = (np.concatenate(each) for each in zip(*spreads, strict=True))
    (low, high), (size,) = _quantiles(eta, rows, (_STRAYS, 1 - _STRAYS)), _quantiles(sizes, counts, (0.99,))
    largest = _power_of_two(max(size, 1e-100)) * 2**_HEADROOM_OCTAVES
    step = _power_of_two(max((high - low) / (LEVELS - 8), 1e-9 * max(abs(low), abs(high)), 1e-100))
    first = step * math.floor((low + high) / 2 / step - LEVELS / 2)
    if like and like.first <= low and high <= like.first + LEVELS * like.step and like.step <= 2 * step:
        step, first = like.step, like.first
    return step, first, like.largest if like and largest / 2 <= like.largest <= 2 * largest else largest


def _quantiles(values: Floats, weights: Floats, shares: Sequence[float]) -> list[float]:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below, np.multiply(shares, below[-1]))]].tolist()


def _power_of_two(value: float) -> float:
    return 2.0 ** math.ceil(math.log2(value))


def _levels(eta: Floats, step: float, first: float) -> np.ndarray:
    return ((eta - first) / step).clip(0, LEVELS - 1).astype(np.intp)


def _bins(shares: Floats) -> np.ndarray:
    """The bin of each residual, given as a share of the largest."""
    steps = np.floor(BINS_AN_OCTAVE * np.log2(np.abs(shares).clip(2.0 ** -(OCTAVES + 1), 1))) + _SIDE + 1
    return (_SIDE + np.sign(shares) * steps.clip(0, _SIDE)).astype(np.intp)


def _summed(places: np.ndarray, weights: Floats, size: int) -> Floats:
    return np.bincount(places, weights, size).astype(float, copy=False)
