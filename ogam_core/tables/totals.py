"""Sums over rows that do not depend on the terms."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ogam_core.model.spec import Spec
from ogam_core.terms.smoothers import FAINT

# The penalties on gaps and on rare levels weigh this much of a typical row. On a log or logit scale that is
# a prior standard deviation of 2.
PENALTY_ROWS = 0.25
# With fewer rows than this for each term there is nothing to learn an axis or a bandwidth from.
ROWS_PER_TERM = 10
# Weights whose mean is below this cannot be counts of trials or rows.
FEWEST_COUNTED = 0.9
# An estimated negative binomial shape stays within these. At the upper end the counts are Poisson.
SHAPE_LIMITS = (1e-3, 1e6)
# In a quasi family, one event is at least this share of the mean response.
_SMALLEST_EVENT = 1e-4

_FADING = (
    "rows",
    "weight",
    "response",
    "offset",
    "eta",
    "pearson",
    "deviance",
    "null_deviance",
    "lightness",
    "events",
    "positives",
    "reciprocals",
    "overdispersion",
    "overdispersion_scale",
    "between",
    "staleness",
    "joins",
)
_FADING_SQUARED = ("rows_squared", "score_squared")


@dataclass(frozen=True)
class Totals:
    """Sums in which a is a row's weight, and d ≤ 1 is how much of it forgetting has left."""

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
    lightness: float = 0.0  # Σ d / a
    events: float = 0.0  # Σ d [y > 0]
    # In a quasi family, over the rows with y > 0:
    positives: float = 0.0  # Σ d
    reciprocals: float = 0.0  # Σ d / y
    # For a negative binomial whose shape k is estimated, with v = d a / (1 + μ/k)²:
    overdispersion: float = 0.0  # Σ v ((y − μ)² − y)
    overdispersion_scale: float = 0.0  # Σ v μ²
    # The sum of squares of y between successive stretches of rows, and its degrees of freedom.
    between: float = 0.0
    joins: float = 0.0
    staleness: float = 0.0  # how far `pearson` has risen, to first order, since the rows were tabulated

    def __add__(self, other: "Totals") -> "Totals":
        names = (*_FADING, *_FADING_SQUARED, "score_fourth")
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        if self.weight and other.weight:
            gap = self.response / self.weight - other.response / other.weight
            sums["between"] += gap**2 * self.weight * (other.weight / sums["weight"])
            sums["joins"] += 1
        return Totals(**sums, worst=max(self.worst, other.worst))

    def __mul__(self, decay: float) -> "Totals":
        faded = {name: getattr(self, name) * decay for name in _FADING}
        faded |= {name: getattr(self, name) * decay**2 for name in _FADING_SQUARED}
        worst = (self.worst[0] * decay**2, self.worst[1])
        return replace(self, **faded, score_fourth=self.score_fourth * decay**4, worst=worst)

    @property
    def effective_rows(self) -> float:
        return self.rows**2 / self.rows_squared

    @property
    def ageing(self) -> float:
        """The factor by which old residuals understate today's, as on a stream sorted by its response."""
        return 1 + max(self.staleness, 0.0) / self.pearson if self.pearson else 1.0

    def weight_unit(self, spec: Spec) -> float:
        """Where the dispersion is 1, the weight of one trial: 1, unless they are too small to be counts."""
        mean = counted = self.weight / self.rows
        if (
            spec.distribution.has_exposure and abs(self.weight - 1) > 1e-6
        ):  # it may be short, but not its events
            counted = self.response / self.events if self.events else 1.0
        return mean if max(mean, counted) < FEWEST_COUNTED else 1.0

    def multiplicity(self, spec: Spec) -> float:
        """How many rows a typical row stands for.

        Exposure has no natural unit, and must mean the same as a weight or as an offset. So its events count.
        """
        family = spec.distribution
        is_plain = self.weight == self.rows and self.offset in (0, self.weight)
        if family.dispersed or is_plain or self.weight_unit(spec) != 1:
            return 1.0
        return max((self.response if family.has_exposure else self.weight) / self.rows, 1.0)

    def size(self, spec: Spec) -> float:
        """N: the number of equal rows that these are worth."""
        return self.effective_rows * self.multiplicity(spec)

    def shape(self, spec: Spec) -> float | None:
        """The negative binomial's shape, by pseudo-likelihood from the variance. None if not estimated."""
        if not (spec.distribution.is_estimated and self.overdispersion_scale):
            return None
        return float(np.clip(self.overdispersion_scale / max(self.overdispersion, 1e-300), *SHAPE_LIMITS))

    def null_mean(self, spec: Spec) -> float:
        return spec.distribution.null_mean(self.response / self.weight, self.rows * self.multiplicity(spec))

    def null(self, spec: Spec) -> float:
        """The intercept of a model without terms. With offsets it is exact for the log and identity links."""
        eta = float(spec.distribution.link.eta(np.array(self.null_mean(spec))))
        offset = self.offset / self.weight
        return eta - (math.log(offset) if spec.link == "log" else offset)

    def penalty(self, spec: Spec) -> float:
        """The weight λ of the penalties, in the units of the information."""
        family, mean = spec.distribution, np.array([self.null_mean(spec)])
        if family.discrete and family.link.unitless:
            information = self.event_size()
        else:
            information = float(family.derivatives(mean, family.link.eta(mean), mean).information[0])
        return PENALTY_ROWS * information * self.typical_weight(spec)

    def event_size(self) -> float:
        """The response that stands for one event: 1, except in a quasi family, which has no fixed unit.

        There it is the harmonic mean of the positive responses, so that large ones do not flatten the effects
        among small ones. A response that is 0 but for rounding must not bring it to nothing.
        """
        if not self.reciprocals:
            return 1.0
        return max(self.positives / self.reciprocals, _SMALLEST_EVENT * self.response / self.weight)

    def intercept_penalty(self, spec: Spec) -> float:
        """The weight that draws the intercept towards 0, to keep it finite when every response is alike.

        Otherwise a quasi family has none, since 0 means nothing where the response has no fixed unit.
        """
        family = spec.distribution
        is_free = family.dispersed and self.null_mean(spec) == self.response / self.weight
        return FAINT * self.penalty(spec) * (family.discrete and family.link.unitless and not is_free)

    def typical_weight(self, spec: Spec) -> float:
        """The weight of the row in which penalties are measured. It is less while there are few rows."""
        fewest = max(fewest_rows(spec), 1)
        if not spec.distribution.dispersed:
            return self.weight_unit(spec) * min(self.rows * self.multiplicity(spec) / fewest, 1.0)
        # The harmonic mean, so that heavy rows do not flatten the effects of light ones.
        return self.weight / fewest if self.rows < fewest else self.rows / self.lightness


def fewest_rows(spec: Spec) -> int:
    return ROWS_PER_TERM * len(spec.parsed.terms)
