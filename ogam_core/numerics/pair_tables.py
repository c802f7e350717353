"""A table over the cells of two terms: a NumPy array, or a SparseTable if it is large and mostly empty.

Both kinds add, scale and multiply vectors with the usual operators. The functions here do the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats

# Up to a megabyte, a table is always dense.
ALWAYS_DENSE = 1 << 17
# A larger one is dense once this share of it is filled, from where its products are quicker that way.
DENSE_SHARE = 1 / 4
# Rows are summed quicker in a dense table than by sorting them, unless it has this many cells for each.
_CELLS_PER_ROW = 16


@dataclass(frozen=True, eq=False)
class SparseTable:
    """Compressed rows. It is plain data, and multiplies a vector without SciPy's cost for each call."""

    shape: tuple[int, int]
    starts: loops.Indices  # (rows + 1,)
    columns: loops.Indices  # (entries,)
    values: Floats  # (entries,)

    __array_ufunc__ = None  # NumPy leaves `array @ table` and `array + table` to this class
    ndim = 2

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __matmul__(self, other: Floats) -> Floats:
        if other.ndim == 2:
            return as_matrix(self) @ other
        out = np.empty(self.shape[0])
        loops.gather_rows(out, self.starts, self.columns, self.values, other)
        return out

    def __rmatmul__(self, other: Floats) -> Floats:
        if other.ndim == 2:
            return other @ as_matrix(self)
        out = np.zeros(self.shape[1])
        loops.scatter_rows(out, self.starts, self.columns, self.values, other)
        return out

    def __mul__(self, factor: float) -> "SparseTable":
        return SparseTable(self.shape, self.starts, self.columns, self.values * factor)

    def __add__(self, other: "PairTable") -> "PairTable":
        total = as_matrix(self) + as_matrix(other)
        return total if isinstance(total, np.ndarray) else compacted(total)

    __radd__ = __add__


PairTable: TypeAlias = Floats | SparseTable


def zeros(shape: Sequence[int]) -> Any:
    if len(shape) != 2 or math.prod(shape) <= ALWAYS_DENSE:
        return np.zeros(shape)
    return compacted(sparse.csr_array(tuple(shape)))


def as_matrix(table: Any) -> Any:
    """A NumPy or a SciPy array, without a copy."""
    if isinstance(table, SparseTable):
        return sparse.csr_array((table.values, table.columns, table.starts), table.shape)
    return table


def as_dense(table: Any) -> Floats:
    matrix = as_matrix(table)
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def compacted(table: Any) -> PairTable:
    """A pair table, or a SciPy array, in the form that suits it."""
    matrix = as_matrix(table)
    size = math.prod(matrix.shape)
    if size <= ALWAYS_DENSE or filled(matrix) >= DENSE_SHARE * size:
        return np.ascontiguousarray(as_dense(matrix))
    shape = int(matrix.shape[0]), int(matrix.shape[1])
    if isinstance(matrix, np.ndarray):
        return _sparse(matrix, shape)
    matrix = matrix.tocsr()
    return SparseTable(shape, matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)


def _sparse(part: Floats, shape: tuple[int, int], top: int = 0, left: int = 0) -> SparseTable:
    """A table that is empty but for `part`, with its corner at (top, left). SciPy's conversion is slower."""
    places, width = np.flatnonzero(part != 0), part.shape[1]
    starts = np.searchsorted(places, (np.arange(shape[0] + 1) - top) * width)
    columns = places.astype(np.uint32) % np.uint32(width) + np.uint32(left)
    return SparseTable(shape, starts.astype(np.int32), columns.astype(np.int32), part.take(places))


def filled(table: Any) -> int:
    """The number of entries that are not zero."""
    return int(np.count_nonzero(table != 0) if isinstance(table, np.ndarray) else as_matrix(table).nnz)


def with_rows(table: PairTable, weight: Floats, a: loops.Cells, b: loops.Cells) -> PairTable:
    """The table with each weight added at (a, b). A dense table is changed in place."""
    if isinstance(table, SparseTable) and len(weight):
        top, left = int(a.min()), int(b.min())
        height, width = int(a.max()) + 1 - top, int(b.max()) + 1 - left
        if height * width > _CELLS_PER_ROW * len(weight):
            return table + sparse.csr_array((weight, (a.astype(np.int32), b.astype(np.int32))), table.shape)
        if height * width < DENSE_SHARE * table.size:  # as when rows in order of time touch few periods
            part = np.zeros((height, width))
            loops.add_pairs(part, weight, a - a.dtype.type(top), b - b.dtype.type(left))
            added = _sparse(part, table.shape, top, left)
            return table + added if len(table.values) else added
    table = as_dense(table)
    loops.add_pairs(table, weight, a, b)
    return table


def transformed(table: PairTable, matrix: Any, axis: int) -> PairTable:
    """The table with `matrix`, of shape (new cells, old cells), applied along one axis."""
    return compacted(matrix @ as_matrix(table) if axis == 0 else as_matrix(table) @ matrix.T)
