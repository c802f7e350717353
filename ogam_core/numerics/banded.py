"""Symmetric positive definite band matrices. Row j of a band holds the entries (j, j), (j + 1, j), ..."""

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dpbtrs

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import compiled


def factorised(band: Floats) -> Floats:
    """The band of the Cholesky factor."""
    return np.ascontiguousarray(cholesky_banded(band.T, lower=True, check_finite=False).T)


def solved(factor: Floats, right: Floats) -> Floats:
    return dpbtrs(factor.T, right, True)[0]


def inverse_band(factor: Floats) -> Floats:
    """The entries of the inverse that lie in the band, by Takahashi's recursion."""
    inverse = np.zeros_like(factor)
    _fill_inverse(inverse, factor)
    return inverse


@compiled()
def _fill_inverse(inverse: Floats, factor: Floats) -> None:
    size, width = factor.shape
    for j in range(size - 1, -1, -1):
        reach, row, column = min(width, size - j), inverse[j], factor[j]
        for k in range(1, reach):
            later, total = inverse[j + k], 0.0
            for gap in range(1, reach - k):
                row[k + gap] += later[gap] * column[k]
                total += later[gap] * column[k + gap]
            row[k] += total + later[0] * column[k]
        total = 0.0
        for k in range(1, reach):
            row[k] /= -column[0]
            total += row[k] * column[k]
        row[0] = (1 / column[0] - total) / column[0]
