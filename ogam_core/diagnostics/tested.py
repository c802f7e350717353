"""What rows add to a record of outcomes, given predictions that had not seen them."""

import numpy as np

from ogam_core.diagnostics.outcomes import Sum
from ogam_core.diagnostics.ranges import residuals_of
from ogam_core.model.families import Family
from ogam_core.numerics.arrays import Floats

# The quantiles of the range whose coverage is kept.
CHECKED = (0.05, 0.95)


def tested_rows(
    family: Family, y: Floats, weight: Floats | None, eta: Floats, null_eta: Floats
) -> tuple[Floats, Floats]:
    """Each row's residual, and its part in the sums: (Sum, rows).

    `eta` is the model's prediction and `null_eta` that of a model with no terms, both within their bounds.
    """
    mean, sums, ones = family.link.mean(eta), np.empty((len(Sum), len(y))), np.ones(len(y))
    sums[: Sum.WEIGHT] = ones, eta, y == 0, y < 0, y != np.rint(y)
    deviances = family.deviance(y, mean), family.deviance(y, family.link.mean(null_eta))
    sums[Sum.WEIGHT : Sum.SIZE] = ones, mean, y, (y - mean) ** 2, *deviances
    if weight is not None:
        sums[Sum.WEIGHT : Sum.SIZE] *= weight
    sums[Sum.SIZE] = np.sqrt(sums[Sum.DEVIANCE].clip(0))
    return residuals_of(family, y, mean), sums
