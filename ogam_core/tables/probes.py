"""Residuals summed on a few cells of every pair of main terms: the evidence for an interaction of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import compiled
from ogam_core.tables.moments import Key, Moments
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
    """Each set of tables has the total, and a table for each two of the `probe_margins`."""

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
        """The same sums on new cells, or None if a line has a new centre, which they cannot follow."""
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
    """Probes in the making. All their tables lie end to end, so that one loop fills them."""

    def __init__(self, layout: Layout) -> None:
        self._margins, self._rows, self._totals = probe_margins(layout), 0, np.zeros(3)
        self._linear = tuple(layout[j].has_multiplier for j in self._margins)
        self._sizes = np.array([each.size for each in self._margins.values()], np.intp)
        self._pairs = list(combinations(range(len(self._sizes)), 2))
        self._starts = np.cumsum([0, *(self._sizes[a] * self._sizes[b] for a, b in self._pairs)])
        self._sums = np.zeros((self._starts[-1], 3))

    def add(self, score: Floats, weight: Floats, binned: Sequence[Binned], rows: slice | np.ndarray) -> None:
        if not self._pairs:
            return
        score, weight = score[rows], weight[rows]
        cells, values = (
            np.empty((len(self._margins), len(score)), np.uint8),
            np.ones((len(self._margins), len(score))),
        )
        for at, (j, margin) in enumerate(self._margins.items()):
            cells[at] = margin.cells.take(binned[j].cells[rows])
            if (multiplier := binned[j].values) is not None:
                values[at] = multiplier[rows]
        _add_to_pairs(self._sums, self._totals, score, weight, cells, values, self._sizes)
        self._rows += len(score)

    def probes(self) -> Probes | None:
        if not self._rows:
            return None
        found = []
        for sums, total in zip(self._sums.T.copy(), self._totals, strict=True):
            parts = zip(self._pairs, self._starts, self._starts[1:], strict=False)
            tables: dict[Key, Floats] = {
                pair: sums[start:end].reshape(self._sizes[pair[0]], -1) for pair, start, end in parts
            }
            found.append(Moments(self._linear, 2, tables | {(): np.array(total)}))
        return Probes(found[0], found[1], found[2], float(self._rows))


@compiled()
def _add_to_pairs(
    sums: Floats,
    totals: Floats,
    score: Floats,
    weight: Floats,
    cells: np.ndarray,
    values: Floats,
    sizes: np.ndarray,
) -> None:
    for i in range(len(score)):
        totals[0] += score[i]
        totals[1] += score[i] * score[i]
        totals[2] += weight[i]
    start = 0
    for a in range(len(sizes)):
        for b in range(a + 1, len(sizes)):
            for i in range(len(score)):
                at, value = (
                    np.uint32(start + cells[a, i] * sizes[b] + cells[b, i]),
                    values[a, i] * values[b, i],
                )
                sums[at, 0] += score[i] * value
                sums[at, 1] += (score[i] * value) ** 2
                sums[at, 2] += weight[i] * value * value
            start += sizes[a] * sizes[b]
