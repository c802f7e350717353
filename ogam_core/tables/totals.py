"""Sums over rows that do not depend on the terms."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ogam_core.model.spec import Spec

# The penalties on gaps and on rare levels weigh this much of a typical row. On a log or logit scale that is
# a prior standard deviation of 2.
PENALTY_ROWS = 0.25
# With fewer rows than this for each term there is nothing to learn an axis or a bandwidth from.
ROWS_PER_TERM = 10

_FADING = ("rows", "weight", "response", "offset", "eta", "pearson", "deviance", "null_deviance")
_FADING_SQUARED = ("rows_squared", "score_squared")


@dataclass(frozen=True)
class Totals:
    """With a the rows' weights. Forgetting multiplies each row by some d ≤ 1."""

    rows: float = 0.0  # Σ d
    rows_squared: float = 0.0  # Σ d²
    weight: float = 0.0  # Σ d a
    response: float = 0.0  # Σ d a y
    offset: float = 0.0  # Σ d a exp(offset) under a log link, else Σ d a offset
    eta: float = 0.0  # Σ d (η − offset), at the η where each row was expanded
    pearson: float = 0.0  # Σ d a (y − μ)² / V(μ)
    deviance: float = 0.0
    null_deviance: float = 0.0
    score_squared: float = 0.0  # Σ (d a q₁)²
    score_fourth: float = 0.0  # Σ (d a q₁)⁴
    worst: tuple[float, float] = (0.0, 0.0)  # the largest (d a q₁)², and that row's response

    def __add__(self, other: "Totals") -> "Totals":
        names = (*_FADING, *_FADING_SQUARED, "score_fourth")
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        return Totals(**sums, worst=max(self.worst, other.worst))

    def __mul__(self, decay: float) -> "Totals":
        faded = {name: getattr(self, name) * decay for name in _FADING}
        faded |= {name: getattr(self, name) * decay**2 for name in _FADING_SQUARED}
        worst = (self.worst[0] * decay**2, self.worst[1])
        return replace(self, **faded, score_fourth=self.score_fourth * decay**4, worst=worst)

    @property
    def effective_rows(self) -> float:
        return self.rows**2 / self.rows_squared

    def null_mean(self, spec: Spec) -> float:
        return spec.distribution.null_mean(self.response / self.weight, self.rows)

    def null(self, spec: Spec) -> float:
        """The intercept of a model without terms. With offsets it is exact for the log and identity links."""
        eta = float(spec.distribution.link.eta(np.array(self.null_mean(spec))))
        offset = self.offset / self.weight
        return eta - (math.log(offset) if spec.link == "log" else offset)

    def penalty(self, spec: Spec) -> float:
        """The weight λ of the penalties, in the units of the information."""
        family, mean = spec.distribution, np.array([self.null_mean(spec)])
        information = 1.0
        if not (family.discrete and family.link.unitless):
            information = float(family.derivatives(mean, family.link.eta(mean), mean).information[0])
        return PENALTY_ROWS * information * self.weight / max(self.rows, fewest_rows(spec))


def fewest_rows(spec: Spec) -> int:
    return ROWS_PER_TERM * len(spec.parsed.terms)
