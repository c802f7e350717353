"""What a binning gives: each row's cell, a survey of where the rows fell, and moves to other cells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.axes import NO_POINTS, Points


@dataclass(frozen=True)
class Binned:
    """One term's features for some rows."""

    cells: loops.Cells  # (rows,)
    values: Floats | None = None  # (rows,), the multiplier, if the term has one

    def __getitem__(self, rows: slice) -> "Binned":
        return Binned(self.cells[rows], None if self.values is None else self.values[rows])

    @staticmethod
    def concatenate(pieces: Sequence["Binned"]) -> "Binned":
        values = [each.values for each in pieces if each.values is not None]
        return Binned(
            np.concatenate([each.cells for each in pieces]), np.concatenate(values) if values else None
        )


@dataclass(frozen=True)
class Move:
    """A change of one term's features: φ ← matrix · φ + shift."""

    matrix: Any  # (new cells, old cells), dense or sparse
    shift: Floats | None = None  # (new cells,), for a linear term whose centre changes


@dataclass(frozen=True)
class Coverage:
    """Where some rows fell on a term's covariate, beyond what its cells tell."""

    low: float = math.inf
    high: float = -math.inf
    positions: Floats = field(default_factory=lambda: np.zeros(0))  # (bins,) Σ (x − the bin's left edge)
    outside: Points = NO_POINTS  # the values clamped to the ends of the axis
    strays: Floats = field(default_factory=lambda: np.zeros(2))  # (below, above) since the last review
    new_levels: tuple[str, ...] = ()

    def __add__(self, other: "Coverage") -> "Coverage":
        outside = (
            Points.union([self.outside, other.outside]).thinned() if len(other.outside.x) else self.outside
        )
        return Coverage(
            min(self.low, other.low),
            max(self.high, other.high),
            self.positions + other.positions,
            outside,
            self.strays + other.strays,
            tuple(dict.fromkeys(self.new_levels + other.new_levels)),
        )

    def __mul__(self, factor: float) -> "Coverage":
        outside = Points(self.outside.x, self.outside.weight * factor)
        return replace(self, positions=self.positions * factor, outside=outside)


@dataclass(frozen=True)
class TermUsage:
    """A term, and the rows that it has binned."""

    term: Any
    coverage: Coverage
    counts: Floats  # (cells,)


@dataclass(frozen=True)
class Relocation:
    """The passage of a term's rows to new cells."""

    move: Move
    coverage: Coverage  # of the same rows, on the new cells
    # From a curve to that on the new cells, and what must be added to the intercept to keep η as it was.
    carry: Callable[[Floats], tuple[Floats, float]]


def extremes(x: Floats) -> tuple[float, float]:
    """The least and greatest values that are not missing."""
    return float(np.fmin.reduce(x, initial=math.inf)), float(np.fmax.reduce(x, initial=-math.inf))


def reassignment(targets: np.ndarray, size: int) -> Move:
    """Each old cell goes, whole, to its target."""
    cells = len(targets)
    return Move(csr_array((np.ones(cells), (targets, np.arange(cells))), shape=(size, cells)))
