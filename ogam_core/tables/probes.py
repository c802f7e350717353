"""Residuals summed on a few cells of every pair of main terms: the evidence for an interaction of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.tables.moments import Moments
from ogam_core.terms import Layout
from ogam_core.terms.cells import Binned, Margin, Move, ParentChange

# The cells along an axis, and the levels of a factor, that the evidence tells apart.
PROBE_CELLS, PROBE_LEVELS = 12, 64


def probe_margins(layout: Layout) -> dict[int, Margin]:
    """By their places, the margins of the terms that could interact."""
    margins = {j: term.margin(PROBE_CELLS, PROBE_LEVELS) for j, term in enumerate(layout)}
    return {j: margin for j, margin in margins.items() if margin}


@dataclass(frozen=True)
class Probes:
    """Each set of tables has one term for each of the `probe_margins`."""

    score: Moments  # Σ d q₁ v, with v the product of any multipliers
    squares: Moments  # Σ (d q₁ v)²
    weights: Moments  # Σ d w v²
    rows: float  # Σ d

    def __add__(self, other: "Probes") -> "Probes":
        return Probes(
            self.score + other.score,
            self.squares + other.squares,
            self.weights + other.weights,
            self.rows + other.rows,
        )

    def __mul__(self, decay: float) -> "Probes":
        return Probes(self.score * decay, self.squares * decay**2, self.weights * decay, self.rows * decay)

    def moved(self, old: Layout, new: Layout, changes: Mapping[int, ParentChange]) -> "Probes | None":
        """None if a multiplier has a new centre, which these sums cannot follow."""
        before, after = probe_margins(old), probe_margins(new)
        moves: dict[int, Move] = {
            at: changes[j].on_margins(before[j], after[j]) for at, j in enumerate(before) if j in changes
        }
        if any(move.shift is not None for move in moves.values()):
            return None
        return Probes(
            self.score.moved(moves), self.squares.moved(moves), self.weights.moved(moves), self.rows
        )


def joined_probes(older: Probes | None, newer: Probes | None) -> Probes | None:
    return older + newer if older and newer else older or newer


class Probing:
    """Probes in the making."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._margins, self._rows = layout, probe_margins(layout), 0

    @cached_property
    def _sums(self) -> list[Moments]:
        linear = tuple(self._layout[j].has_multiplier for j in self._margins)
        return [Moments.zeros(linear, [each.size for each in self._margins.values()], 2) for _ in range(3)]

    def add(self, score: Floats, weight: Floats, binned: Sequence[Binned]) -> None:
        if len(self._margins) < 2:
            return
        plain = [
            Binned(each.cells.astype(np.uint16).take(binned[j].cells), binned[j].values)
            for j, each in self._margins.items()
        ]
        squared = [each if each.values is None else Binned(each.cells, each.values**2) for each in plain]
        for sums, values, cells in zip(
            self._sums, (score, score * score, weight), (plain, squared, squared), strict=True
        ):
            sums.accumulate(values, cells)
        self._rows += len(score)

    def probes(self) -> Probes | None:
        return Probes(self._sums[0], self._sums[1], self._sums[2], float(self._rows)) if self._rows else None
