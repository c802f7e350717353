"""What a binning gives: each row's cell, a survey of where the rows fell, and moves to other cells."""

import math
from collections.abc import Callable, Mapping, Sequence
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

    def __getitem__(self, rows: slice | np.ndarray) -> "Binned":
        return Binned(self.cells[rows], None if self.values is None else self.values[rows])

    @staticmethod
    def concatenate(pieces: Sequence["Binned"]) -> "Binned":
        values = [each.values for each in pieces if each.values is not None]
        return Binned(
            np.concatenate([each.cells for each in pieces]), np.concatenate(values) if values else None
        )


@dataclass(frozen=True)
class Stakes:
    """What some rows stand for. Each array has an entry for each row."""

    mass: Floats | None = None  # the weights; for counts, times the exposure in any offset
    is_count: bool = False  # whether a row stands for as many rows as its mass
    # Whether the response is above its least and below its greatest value, in a family that has such an end.
    sides: tuple[Floats, ...] = ()


@dataclass(frozen=True)
class Move:
    """A change of one term's features: φ ← matrix · φ + shift + Σ_k borrowed[k] · φ_k."""

    matrix: Any  # (new cells, old cells), dense or sparse
    shift: Floats | None = None  # (new cells,), for a multiplier whose centre changes
    borrowed: Mapping[int, Any] = field(default_factory=dict)  # from the terms of which this one is a product


@dataclass(frozen=True)
class Margin:
    """A term's cells, joined into the few that it has as one side of an interaction."""

    cells: loops.Indices  # for each of the term's own cells
    size: int
    ordered: int = 0  # the first so many are neighbours along an axis
    cyclic: bool = False


@dataclass(frozen=True)
class Coverage:
    """Where some rows fell on a term's covariate, beyond what its cells tell."""

    low: float = math.inf
    high: float = -math.inf
    positions: Floats = field(default_factory=lambda: np.zeros(0))  # (bins,) Σ (x − the bin's left edge)
    outside: Points = NO_POINTS  # the values clamped to the ends of the axis
    strays: Floats = field(default_factory=lambda: np.zeros(2))  # (below, above) since the last review
    new_levels: tuple[str, ...] = ()
    # These two are empty while they would be zero.
    surplus: Floats = field(default_factory=lambda: np.zeros(0))  # (cells,) Σ (mass − 1)
    sides: Floats = field(default_factory=lambda: np.zeros(0))  # (sides, cells): the sums of `Stakes.sides`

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
            _added(self.surplus, other.surplus),
            _added(self.sides, other.sides),
        )

    def __mul__(self, factor: float) -> "Coverage":
        outside = Points(self.outside.x, self.outside.weight * factor)
        return replace(
            self,
            positions=self.positions * factor,
            outside=outside,
            surplus=self.surplus * factor,
            sides=self.sides * factor,
        )

    def masses(self, counts: Floats) -> Floats:
        return _added(counts, self.surplus).clip(0)

    def moved(self, matrix: Any) -> dict[str, Any]:
        """The fields that are sums by cell, on new cells."""
        sums = {"surplus": self.surplus, "sides": self.sides}
        return {name: np.ascontiguousarray((matrix @ each.T).T) for name, each in sums.items() if each.size}


def _added(one: Floats, other: Floats) -> Floats:
    return one + other if one.size and other.size else one if one.size else other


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
    # Whether rows may land far from where they belong. They then take their residuals along, not their
    # effects.
    is_rough: bool = False


@dataclass(frozen=True)
class ParentChange:
    """What becomes of one of the terms from which an interaction is made."""

    old: TermUsage
    new: TermUsage
    move: Move

    def on_margins(self, old: Margin, new: Margin) -> Move:
        """Each old cell of the margin goes, whole, to the new cell that gets most of its rows."""
        if self.old.term.has_multiplier:
            return self.move
        rows = joining(new) @ self.move.matrix @ joining(old, self.old.counts.clip(0) + 1e-100).T
        return reassignment(np.ravel(csr_array(rows).argmax(axis=0)), new.size)


def joining(margin: Margin, weight: Floats | None = None) -> csr_array:
    """(the margin's cells, the term's cells), with a 1 or the weight where one holds the other."""
    cells = len(margin.cells)
    weight = np.ones(cells) if weight is None else weight
    return csr_array((weight, (margin.cells, np.arange(cells))), (margin.size, cells))


def extremes(x: Floats) -> tuple[float, float]:
    """The least and greatest values that are not missing."""
    return float(np.fmin.reduce(x, initial=math.inf)), float(np.fmax.reduce(x, initial=-math.inf))


def reassignment(targets: np.ndarray, size: int) -> Move:
    """Each old cell goes, whole, to its target."""
    cells = len(targets)
    return Move(csr_array((np.ones(cells), (targets, np.arange(cells))), shape=(size, cells)))


def cell_type(size: int) -> type[np.unsignedinteger]:
    return np.uint16 if size <= 1 << 16 else np.uint32


def sum_by_cell(cells: loops.Cells, values: Floats, size: int) -> Floats:
    sums = np.zeros(size)
    loops.add_singles(sums, values, cells)
    return sums


def cosines(weights: Floats, count: int) -> Floats:
    """(cells, count) ever faster waves along ordered cells, nearly orthogonal under these weights."""
    ranks = (np.cumsum(weights) - weights / 2) / max(float(weights.sum()), 1e-300)
    return np.cos(np.pi * np.outer(ranks, np.arange(1, count + 1)))
