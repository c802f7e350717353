"""What every kind of term provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ogam_core.model.formula import TermSpec
from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Indices
from ogam_core.tables.moments import Binned, Move
from ogam_core.terms.axes import NO_POINTS, Points

# The second-order statistics and the drift signal join each term's cells into this many. With 8 or 16 the
# second order is unstable on correlated covariates.
COARSE_CELLS = 32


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
class Term(ABC):
    spec: TermSpec
    has_missing: bool

    linear: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def learn(cls, spec: TermSpec, has_missing: bool, column: Any, plain: bool) -> Self:
        """The term for these first rows. A `plain` one depends on their extremes alone."""

    @classmethod
    @abstractmethod
    def covering(cls, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        """A term that suits all these rows: the first one's, if that will do."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of cells."""

    @property
    def coefficients(self) -> int:
        return self.size

    @abstractmethod
    def bin(self, column: Any) -> Binned: ...

    @abstractmethod
    def survey(self, column: Any, binned: Binned) -> Coverage: ...

    def unseen(self) -> Coverage:
        """The survey of no rows."""
        return Coverage()

    @abstractmethod
    def move(self, new: Self, coverage: Coverage, counts: Floats) -> tuple[Move, Coverage]:
        """How the rows binned so far pass into the cells of `new`."""

    @abstractmethod
    def carry(self, new: Self, curve: Floats) -> tuple[Floats, float]:
        """A curve on the cells of `new`, and what must be added to the intercept to keep η as it was."""

    def held(self, curve: Floats, counts: Floats) -> Floats:
        """The curve as it predicts, in cells that no row has reached too."""
        return curve

    @cached_property
    def coarse(self) -> Indices:
        """Each cell's coarse cell."""
        return np.arange(self.size) % COARSE_CELLS

    @cached_property
    def coarse_size(self) -> int:
        return int(self.coarse.max()) + 1

    def joined(self, table: Floats, weight: Floats | None = None) -> Floats:
        """The weighted sum, in each coarse cell, of a table with a row for each cell."""
        weight = np.ones(self.size) if weight is None else weight
        if table.ndim == 1:
            return np.bincount(self.coarse, table * weight).astype(float, copy=False)
        sums = np.zeros((self.coarse_size, table.shape[1]))
        loops.add_rows(sums, self.coarse, np.ascontiguousarray(table), np.arange(self.size), weight)
        return sums

    def coarsening(self) -> Floats:
        """(coarse cells, cells), with a 1 where the cell is in the coarse cell."""
        matrix = np.zeros((self.coarse_size, self.size))
        matrix[self.coarse, np.arange(self.size)] = 1
        return matrix


def extremes(x: Floats) -> tuple[float, float]:
    """The least and greatest values that are not missing."""
    return float(np.fmin.reduce(x, initial=math.inf)), float(np.fmax.reduce(x, initial=-math.inf))


def reassignment(targets: np.ndarray, size: int) -> Move:
    """Each old cell goes, whole, to its target."""
    from scipy.sparse import csr_array

    cells = len(targets)
    return Move(csr_array((np.ones(cells), (targets, np.arange(cells))), shape=(size, cells)))
