"""Weighted tables over the cells of one, two or three terms.

Give term j the feature vector φ_j: for row i it is zero except in the row's cell, where it holds 1, or the
centred covariate for a linear term. The table under key (j, k) is Σ_i weight_i φ_j φ_kᵀ, the one under (j,)
is Σ_i weight_i φ_j, and the one under () is the total. Only linear terms repeat in a key: for the others
φ_j φ_jᵀ is diagonal, and is the table under (j,).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement, product
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array

from ogam_core.numerics import loops, pair_tables
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.cells import Binned, Move

Key: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Curves:
    """An additive function: a constant, and a value for each cell (or each coefficient) of each term."""

    intercept: float
    terms: tuple[Floats, ...]

    def __sub__(self, other: "Curves") -> "Curves":
        return self.plus(other, -1.0)

    def plus(self, other: "Curves", times: float) -> "Curves":
        terms = tuple(mine + times * theirs for mine, theirs in zip(self.terms, other.terms, strict=True))
        return Curves(self.intercept + times * other.intercept, terms)

    def flat(self) -> Floats:
        return np.concatenate([[self.intercept], *self.terms])


def _key(terms: Sequence[int], linear: tuple[bool, ...]) -> Key:
    ordered = sorted(terms)
    return tuple(j for at, j in enumerate(ordered) if linear[j] or j not in ordered[:at])


@cache
def keys(linear: tuple[bool, ...], order: int) -> tuple[Key, ...]:
    chosen = (each for n in range(order + 1) for each in combinations_with_replacement(range(len(linear)), n))
    return tuple(dict.fromkeys(_key(each, linear) for each in chosen))


@cache
def _contractions(linear: tuple[bool, ...], order: int) -> dict[Key, list[tuple[Key, int]]]:
    """For each key of the given order and each term: the key with that term added, and the term's axis."""
    wider = {key: [_key((*key, j), linear) for j in range(len(linear))] for key in keys(linear, order)}
    return {key: [(each, each.index(j)) for j, each in enumerate(found)] for key, found in wider.items()}


@cache
def _margins(linear: tuple[bool, ...], order: int) -> dict[Key, tuple[Key, int]]:
    """For each table that is the sum of a wider one along an axis: that one's key, and the axis."""
    return {
        key[:axis] + key[axis + 1 :]: (key, axis)
        for key in keys(linear, order)
        for axis, j in enumerate(key)
        if not linear[j]
    }


def _along(matrix: Any, table: Any, axis: int) -> Any:
    if table.ndim <= 2:
        return pair_tables.transformed(table, matrix, axis) if table.ndim == 2 else matrix @ table
    front = np.moveaxis(table, axis, 0)
    moved = (matrix @ front.reshape(len(front), -1)).reshape(-1, *front.shape[1:])
    return np.ascontiguousarray(np.moveaxis(moved, 0, axis))


@dataclass(frozen=True)
class Moments:
    linear: tuple[bool, ...]  # (terms,) whether each has a multiplier
    order: int
    tables: dict[Key, Any]  # arrays; a large table of two terms may be sparse

    @classmethod
    def zeros(cls, linear: tuple[bool, ...], sizes: Sequence[int], order: int) -> "Moments":
        return cls(
            linear, order, {key: pair_tables.zeros([sizes[j] for j in key]) for key in keys(linear, order)}
        )

    def __getitem__(self, key: Key | int) -> Any:
        return self.tables[(key,) if isinstance(key, int) else key]

    @property
    def total(self) -> float:
        return float(self.tables[()])

    def accumulate(self, weight: Floats, binned: Sequence[Binned]) -> None:
        """Add rows, in place. Only the function that is making these tables may call it."""
        margins = _margins(self.linear, self.order)
        for key, table in reversed(self.tables.items()):  # the widest first
            wider, axis = margins.get(key, (None, 0))
            if (
                wider
                and self[wider].size < len(weight)
                and isinstance(self[wider], np.ndarray)
                and isinstance(table, np.ndarray)
            ):
                self.tables[wider].sum(axis, out=table)
            elif not key:
                table += weight.sum()
            else:
                scaled = weight
                for j in key:
                    if (values := binned[j].values) is not None:
                        scaled = scaled * values
                cells = [binned[j].cells for j in key]
                if len(key) == 2:
                    self.tables[key] = pair_tables.with_rows(table, scaled, *cells)
                else:
                    (loops.add_singles if len(key) == 1 else loops.add_triples)(table, scaled, *cells)

    def compacted(self) -> "Moments":
        """The same sums, with each pair table made dense or sparse as suits it."""
        tables = {
            key: pair_tables.compacted(each) if len(key) == 2 else each for key, each in self.tables.items()
        }
        return Moments(self.linear, self.order, tables)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.linear, self.order, {key: self[key] + other[key] for key in self.tables})

    def __mul__(self, factor: float) -> "Moments":
        return Moments(self.linear, self.order, {key: self[key] * factor for key in self.tables})

    def contract(self, curves: Curves) -> "Moments":
        """The tables of one order less, with each row's weight multiplied by its value of `curves`."""
        tables = {}
        for key, wider in _contractions(self.linear, self.order - 1).items():
            total = self.tables[key] * curves.intercept
            for curve, (source, axis) in zip(curves.terms, wider, strict=True):
                table = self.tables[source]
                if source == key:
                    total += table * curve.reshape((-1,) + (1,) * (len(key) - 1 - axis))
                elif axis == len(key):
                    total += table @ curve
                elif axis == len(key) - 1:
                    total += curve @ table
                else:
                    total += (curve @ table.reshape(len(curve), -1)).reshape(table.shape[1:])
            tables[key] = total
        return Moments(self.linear, self.order - 1, tables)

    def moved(self, moves: Mapping[int, Move]) -> "Moments":
        """The same sums, in the features that `moves` gives some terms."""
        moments = self
        for j in sorted(moves, reverse=True):  # interactions first, since they borrow from the old features
            old = moments.tables
            moments = replace(
                moments, tables={key: _move(old, key, j, moves[j]) if j in key else old[key] for key in old}
            )
            for k, matrix in moves[j].borrowed.items():
                moments = moments._borrowing(j, k, matrix)
        return moments

    def _borrowing(self, j: int, k: int, matrix: Any) -> "Moments":
        """With φ_j ← φ_j + matrix · φ_k, for tables of one or two terms."""
        tables = self.tables | {(j,): self[j] + matrix @ self[k]}
        for key in (key for key in self.tables if len(key) == 2 and j in key):
            other = sum(key) - j
            added = matrix @ self.pair(k, other)
            if other == j:
                added = added + added.T + matrix @ self.pair(k, k) @ matrix.T
            tables[key] = pair_tables.compacted(self.pair(*key) + (added if key[0] == j else added.T))
        return replace(self, tables=tables)

    def rearranged(
        self, sources: Sequence[int | None], linear: tuple[bool, ...], sizes: Sequence[int]
    ) -> "Moments":
        """Tables of one or two terms, each taken from its source.

        A term with none has every row in its last cell.
        """

        def last(j: int) -> csr_array:
            return csr_array(([1.0], ([sizes[j] - 1], [0])), (sizes[j], 1))

        def table(key: Key) -> Any:
            known = [source for j in key if (source := sources[j]) is not None]
            if len(known) == len(key):
                return (
                    self[tuple(known)] if known == sorted(known) else pair_tables.compacted(self.pair(*known))
                )
            if len(key) == 1:
                return last(key[0]) @ np.array([self.total])
            left, right = (
                last(j) if (source := sources[j]) is None else csr_array(self[source][:, None]) for j in key
            )
            return pair_tables.compacted(left @ right.T * (1.0 if known else self.total))

        return Moments(linear, self.order, {key: table(key) for key in keys(linear, self.order)})

    def diagonal(self, j: int) -> Floats:
        """Σ weight φ_j², by cell. A row is in one cell only, so that is all of Σ weight φ_j φ_jᵀ."""
        return pair_tables.as_matrix(self[j, j]).diagonal() if self.linear[j] else self[j]

    def square(self, j: int) -> Floats:
        return pair_tables.as_dense(self.pair(j, j)) if self.linear[j] else np.diag(self[j])

    def pair(self, j: int, k: int) -> Any:
        """Σ weight φ_j φ_kᵀ for any two terms, as a NumPy or a SciPy array."""
        if j == k and not self.linear[j]:
            return diags_array(self[j]).tocsr()
        return pair_tables.as_matrix(self[j, k]) if j <= k else pair_tables.as_matrix(self[k, j]).T

    def flat(self) -> Floats:
        """Σ weight φ, where φ is 1 followed by every term's features."""
        return np.concatenate([[self.total], *(self[j] for j in range(len(self.linear)))])

    def spans(self) -> list[slice]:
        """Where each term's cells are in `flat` and `dense`."""
        ends = np.cumsum([1, *(len(self[j]) for j in range(len(self.linear)))])
        return [slice(int(ends[j]), int(ends[j + 1])) for j in range(len(self.linear))]

    def dense(self) -> Floats:
        """Σ weight φ φᵀ."""
        margins, spans = self.flat(), self.spans()
        matrix = np.empty((len(margins), len(margins)))
        matrix[0] = matrix[:, 0] = margins
        for j, span in enumerate(spans):
            matrix[span, span] = self.square(j)
            for k in range(j):
                matrix[spans[k], span], matrix[span, spans[k]] = self[k, j], self[k, j].T
        return matrix


def _move(tables: Mapping[Key, Floats], key: Key, j: int, move: Move) -> Floats:
    """Expand the product of (matrix · φ + shift) over the axes of term j."""
    axes = [axis for axis, term in enumerate(key) if term == j]
    parts = []
    for shifted in product((False,) if move.shift is None else (False, True), repeat=len(axes)):
        dropped = {axis for axis, is_shifted in zip(axes, shifted, strict=True) if is_shifted}
        table = tables[tuple(term for axis, term in enumerate(key) if axis not in dropped)]
        for axis in axes:
            if move.shift is not None and axis in dropped:
                table = _along(move.shift[:, None], np.expand_dims(table, axis), axis)
            else:
                table = _along(move.matrix, table, axis)
        parts.append(table)
    return sum(parts[1:], parts[0])
