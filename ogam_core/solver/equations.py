"""The linear backfitting equations for one bandwidth vector, with their penalties.

The unknown is one vector: the mean of η under the information, then each term's coefficients θ_j. Taking
the mean out of every term makes the first equation stand alone, and leaves

    D_j θ_j + Σ_{k≠j} (A_jᵀ W_jk A_k − c_j c_kᵀ / W) θ_k = A_jᵀ Z_j − c_j Z / W,    c_j = A_jᵀ W_j.

Summing a smooth term's equations gives c_jᵀ θ_j = 0, so the solution is centred as the paper requires.
"""

from typing import TypeAlias

import numpy as np

from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.pair_tables import SparseTable, as_dense, as_matrix
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves, Key
from ogam_core.tables.smoothing import Statistics, smooth_singles
from ogam_core.terms import kernel_smoothers
from ogam_core.terms.smoothers import Tuning

# For each term, the weights of its learned penalties. Terms that have none, or none yet, may be left off the
# end.
LearnedPenalties: TypeAlias = tuple[tuple[float, ...], ...]


def tunings(bandwidths: Floats, penalties: LearnedPenalties) -> list[Tuning]:
    return [Tuning(h, penalties[j] if j < len(penalties) else ()) for j, h in enumerate(bandwidths.tolist())]


def _occupied(tables: Tables, bases: dict[int, Floats]) -> tuple[dict[int, Floats], dict[Key, Floats]]:
    """The bases and pair tables without their empty bins, for terms that have few rows or few values."""
    if any(isinstance(each, SparseTable) for each in tables.information.tables.values()):
        return bases, tables.information.tables
    used = {j: np.flatnonzero(tables.information[j]) for j in bases}
    used = {j: bins for j, bins in used.items() if 2 * len(bins) < len(bases[j])}
    pairs: dict[Key, Floats] = {}
    for key, table in tables.information.tables.items():
        if len(key) == 2:
            for axis, j in enumerate(key):
                table = table.take(used[j], axis) if j in used else table
            pairs[key] = table
    return bases | {j: bases[j][bins] for j, bins in used.items()}, pairs


class Equations:
    """The equations of a candidate chain, if its `statistics` are given, and otherwise of the tables.

    The pair tables are then smoothed as they are applied, which is cheaper for a single solve.
    """

    def __init__(
        self,
        spec: Spec,
        tables: Tables,
        bandwidths: Floats,
        statistics: Statistics | None = None,
        degree: int = 1,
        penalties: LearnedPenalties = (),
    ) -> None:
        self.tables, self.bandwidths, self.is_exact = tables, bandwidths, spec.distribution.linear
        information, layout = tables.information, tables.layout
        self.penalties, self.has_learned_terms = penalties, any(term.is_learned for term in layout)
        if statistics is None:
            statistics, self.bases = smooth_singles(tables, bandwidths, degree)
            self._lifts, self._pairs = _occupied(tables, self.bases)
        else:
            self.bases = {j: each.basis(bandwidths[j]) for j, each in kernel_smoothers(layout).items()}
            self._lifts, self._pairs = {}, information.tables | statistics.pairs
        self.total = information.total
        self.first = self.total + tables.totals.intercept_penalty(spec)

        self.margins = [statistics.margins.get((j,), information[j]) for j in range(len(layout))]
        ends = np.cumsum([1, *map(len, self.margins)])
        self.spans = [slice(int(ends[j]), int(ends[j + 1])) for j in range(len(layout))]
        mean = tables.working.total / self.total
        rights = [
            statistics.working.get((j,), tables.working[j]) - c * mean for j, c in enumerate(self.margins)
        ]
        self.right = np.concatenate([[tables.working.total], *rights])

        self.sums, self.tunings = tables.sums(spec), tunings(bandwidths, penalties)
        self.diagonals = [
            term.smoother.diagonal(self.sums[j], self.tunings[j], statistics.local.get((j,)))
            for j, term in enumerate(layout)
        ]

    def sweep(self, right: Floats | None, vector: Floats, forwards: bool) -> Floats:
        """Visit the terms in turn, and return what those visited before add to each one's equations.

        Given `right`, this is one cycle of backfitting from zero: each term's part of `vector` is solved for
        before the next is visited. Without it, `vector` is only read.
        """
        coupling = np.zeros_like(vector)
        visited: list[tuple[int, Floats]] = []
        level = 0.0
        for j in range(len(self.spans)) if forwards else reversed(range(len(self.spans))):
            span, lift = self.spans[j], self._lifts.get(j)
            if visited:
                parts = (v @ self._pairs[k, j] if forwards else self._pairs[j, k] @ v for k, v in visited)
                total = sum(parts, np.zeros(1))
                coupling[span] = (total if lift is None else total @ lift) - self.margins[j] * level
            if right is not None:
                vector[span] = self.diagonals[j].solve(right[span] - coupling[span])
            visited.append((j, vector[span] if lift is None else lift @ vector[span]))
            level += float(self.margins[j] @ vector[span]) / self.total
        return coupling

    def cycle(self, right: Floats, forwards: bool) -> Floats:
        """The result of one cycle of backfitting from zero."""
        vector = np.zeros_like(right)
        vector[0] = right[0] / self.first
        self.sweep(right, vector, forwards)
        return vector

    def own(self, vector: Floats) -> Floats:
        """The block diagonal of the equations, times `vector`."""
        parts = (each.times(vector[span]) for each, span in zip(self.diagonals, self.spans, strict=True))
        return np.concatenate([vector[:1] * self.first, *parts])

    def times(self, vector: Floats) -> Floats:
        return self.own(vector) + self.sweep(None, vector, True) + self.sweep(None, vector, False)

    def dense(self) -> Floats:
        size = len(self.right)
        matrix = np.zeros((size, size))
        matrix[0, 0] = self.first
        for k, span in enumerate(self.spans):
            matrix[span, span] = self.diagonals[k].dense()
            for j in range(k):
                block = self.pair(j, k)
                matrix[self.spans[j], span], matrix[span, self.spans[j]] = block, block.T
        return matrix

    def pair(self, j: int, k: int) -> Floats:
        """A_jᵀ W_jk A_k − c_j c_kᵀ / W, for j < k."""
        table = as_matrix(self._pairs[j, k])
        table = self._lifts[j].T @ table if j in self._lifts else table
        table = table @ self._lifts[k] if k in self._lifts else table
        return as_dense(table) - np.outer(self.margins[j], self.margins[k]) / self.total

    def means(self, vector: Floats) -> list[float]:
        """Each term's mean under the information."""
        return [
            float(c @ vector[span]) / self.total for c, span in zip(self.margins, self.spans, strict=True)
        ]

    def curves(self, vector: Floats) -> Curves:
        """The kernel-averaged curves A θ in every cell, with their intercept."""
        terms = (
            self.bases[j] @ vector[s] if j in self.bases else vector[s] for j, s in enumerate(self.spans)
        )
        return Curves(float(vector[0]) - sum(self.means(vector)), tuple(terms))
