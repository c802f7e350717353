"""Quasi-likelihood families: a variance function V and a link, with ∂Q/∂μ = (y − μ) / V(μ)."""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ogam_core.errors import InputError, unknown
from ogam_core.model.links import LINKS, Link
from ogam_core.numerics.arrays import Floats

# Under a power link η must stay positive. It is held above this share of the intercept-only η.
POSITIVE_FLOOR = 1e-3
_TINY = 1e-300


@dataclass(frozen=True)
class Derivatives:
    """The derivatives q₁, q₂, q₃ of Q in η, for each row."""

    score: Floats  # q₁
    information: Floats  # w = −q₂, or its expectation where q₂ can be positive
    bend: Floats  # c = q₃ / 2, likewise


class Family(ABC):
    links: ClassVar[tuple[str, ...]]  # the first is the default
    support: ClassVar[str]  # completes "the response must be ..."
    parameter: ClassVar[str | None] = None  # the option that the family needs, if any
    discrete: ClassVar[bool] = False  # counts and proportions have no units
    dispersed: ClassVar[bool] = True  # False where the dispersion is known to be 1
    is_share: ClassVar[bool] = False  # whether the response is a share of some trials
    has_exposure: ClassVar[bool] = False  # whether a weight and an offset can both give a count's exposure
    is_estimated = False  # whether its parameter is learned from the data

    def __init__(self, link: str, value: float = math.nan) -> None:
        self.link_name = link
        self.link: Link = LINKS[link]
        self.value = value

    @property
    def linear(self) -> bool:
        """Whether the score is linear in η, so that one Newton step is exact."""
        return False

    @property
    def is_quasi(self) -> bool:
        """Whether it has a count's or a share's variance times a free scale, and so no fixed unit."""
        return self.discrete and self.dispersed

    def with_parameter(self, value: float | None) -> "Family":
        return self if value is None else type(self)(self.link_name, value)

    @cached_property
    def ends(self) -> tuple[float, ...]:
        """The responses, 0 or 1, that no finite η reaches."""
        if self.is_share:
            return (0.0, 1.0)
        return (0.0,) if self.link.unitless and self.allows(np.zeros(1))[0] else ()

    @abstractmethod
    def allows(self, y: Floats) -> NDArray[np.bool_]: ...

    @abstractmethod
    def variance(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def variance_slope(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def deviance(self, y: Floats, mean: Floats) -> Floats:
        """Each row's deviance, 2 (Q(y, y) − Q(μ, y))."""

    def starting_mean(self, y: Floats, average: float) -> Floats:
        """Each response, drawn in far enough from the edge of its range to have a finite η."""
        return np.maximum(y, 0) + 0.1 * (average if self.dispersed else min(average, 1))

    def null_mean(self, average: float, rows: float) -> float:
        """The mean of an intercept-only model, kept off the edge of its range."""
        return average if average > 0 else 0.5 / (rows + 1)

    def bounds(self, null: float) -> tuple[float, float]:
        """The range in which η is held, given the intercept-only model's η."""
        return self.link.bounds if self.link.unitless else (POSITIVE_FLOOR * abs(null), math.inf)

    def growths(self, mean: float) -> tuple[float, float]:
        """d log w / dη for the expected information, and d log μ′ / dη, at this mean response."""
        at = np.array([mean])
        first, second = self.link.slopes(self.link.eta(at), at)
        of_slope = float(second[0] / first[0])
        return 2 * of_slope - float((first * self.variance_slope(at) / self.variance(at))[0]), of_slope

    def derivatives(self, y: Floats, eta: Floats, mean: Floats) -> Derivatives:
        """With r = μ′/V: q₁ = (y − μ) r, E[q₂] = −μ′ r and E[q₃] = −μ″ r − 2 μ′ r′."""
        first, second = self.link.slopes(eta, mean)
        variance = self.variance(mean)
        ratio = first / variance
        ratio_slope = second / variance - ratio * ratio * self.variance_slope(mean)
        return Derivatives((y - mean) * ratio, first * ratio, -second * ratio / 2 - first * ratio_slope)


def _y_log_ratio(y: Floats, mean: Floats) -> Floats:
    return y * np.log(np.maximum(y / mean, _TINY))


class Gaussian(Family):
    links = ("identity", "log", "inverse")
    support = "a number"

    @property
    def linear(self) -> bool:
        return self.link_name == "identity"

    def allows(self, y: Floats) -> NDArray[np.bool_]:
        return np.isfinite(y)

    def variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def variance_slope(self, mean: Floats) -> Floats:
        return np.zeros_like(mean)

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2

    def starting_mean(self, y: Floats, average: float) -> Floats:
        return y if self.linear else super().starting_mean(y, average)

    def null_mean(self, average: float, rows: float) -> float:
        return average if self.linear else super().null_mean(average, rows)

    def bounds(self, null: float) -> tuple[float, float]:
        return self.link.bounds if self.linear else super().bounds(null)


class QuasiBinomial(Family):
    links = ("logit", "probit", "cloglog")
    support = "between 0 and 1"
    is_share = True
    discrete = True

    def allows(self, y: Floats) -> NDArray[np.bool_]:
        return (y >= 0) & (y <= 1)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def variance_slope(self, mean: Floats) -> Floats:
        return 1 - 2 * mean

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        if not (y * (1 - y)).any():
            if np.size(mean) == 1 and np.all((mean > 0) & (mean < 1)):  # two logarithms serve all rows
                return -2 * np.log(1 - mean) + y * (2 * np.log((1 - mean) / mean))
            return -2 * np.log(np.abs(1 - y - mean))
        return 2 * (_y_log_ratio(y, mean) + _y_log_ratio(1 - y, 1 - mean))

    def starting_mean(self, y: Floats, average: float) -> Floats:
        return (y + average) / 2

    def null_mean(self, average: float, rows: float) -> float:
        return average if 0 < average < 1 else abs(average - 0.5 / (rows + 1))

    def derivatives(self, y: Floats, eta: Floats, mean: Floats) -> Derivatives:
        if self.link_name != "logit":
            return super().derivatives(y, eta, mean)
        information = mean * (1 - mean)
        return Derivatives(y - mean, information, information * (mean - 0.5))


class Binomial(QuasiBinomial):
    dispersed = False


class PowerVariance(Family):
    """V = μ^power."""

    links: ClassVar[tuple[str, ...]] = ("log", "identity", "sqrt", "inverse")

    @property
    @abstractmethod
    def power(self) -> float: ...

    def allows(self, y: Floats) -> NDArray[np.bool_]:
        return y >= 0 if self.power < 2 else y > 0

    def variance(self, mean: Floats) -> Floats:
        return mean**self.power

    def variance_slope(self, mean: Floats) -> Floats:
        return self.power * mean ** (self.power - 1)

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        p = self.power
        if p == 1:
            return 2 * (_y_log_ratio(y, mean) - y + mean)
        if p == 2:
            return 2 * (y / mean - 1 - np.log(y / mean))
        saturated = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (saturated - y * mean ** (1 - p) / (1 - p) + mean ** (2 - p) / (2 - p))

    def derivatives(self, y: Floats, eta: Floats, mean: Floats) -> Derivatives:
        p = self.power
        if self.link_name != "log" or p > 2:
            return super().derivatives(y, eta, mean)
        if p == 1:
            return Derivatives(y - mean, mean, -0.5 * mean)
        scale = mean ** (1 - p)
        seen, fitted = y * scale, mean * scale
        bend = ((p - 1) ** 2 * seen - (2 - p) ** 2 * fitted) / 2
        return Derivatives(seen - fitted, (p - 1) * seen + (2 - p) * fitted, bend)


class QuasiPoisson(PowerVariance):
    links = ("log", "identity", "sqrt")
    support = "0 or more"
    discrete = True
    power = 1.0


class Poisson(QuasiPoisson):
    has_exposure = True
    dispersed = False


class Gamma(PowerVariance):
    support = "above 0"
    power = 2.0


class InverseGaussian(PowerVariance):
    links = ("log", "identity", "inverse", "inverse_squared")
    support = "above 0"
    power = 3.0


class Tweedie(PowerVariance):
    support = "0 or more (above 0 for a power of 2 or more)"
    parameter = "power"

    def __init__(self, link: str, value: float = math.nan) -> None:
        if not 1 <= value <= 3:
            raise InputError(f"The Tweedie power must be from 1 to 3, not {value}. 1.5 is a usual choice.")
        super().__init__(link, value)

    @property
    def power(self) -> float:
        return self.value


class NegativeBinomial(Family):
    """V = μ + μ² / shape."""

    links = ("log", "identity", "sqrt")
    support = "0 or more"
    parameter = "shape"
    discrete = True
    dispersed = False

    def __init__(self, link: str, value: float = math.nan) -> None:
        if not 0 < value < math.inf:
            raise InputError(f"The negative binomial shape must be above 0, not {value}.")
        super().__init__(link, value)

    def allows(self, y: Floats) -> NDArray[np.bool_]:
        return y >= 0

    def variance(self, mean: Floats) -> Floats:
        return mean + mean * mean / self.value

    def variance_slope(self, mean: Floats) -> Floats:
        return 1 + 2 * mean / self.value

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (_y_log_ratio(y, mean) - _y_log_ratio(y + self.value, mean + self.value))

    def derivatives(self, y: Floats, eta: Floats, mean: Floats) -> Derivatives:
        if self.link_name != "log":
            return super().derivatives(y, eta, mean)
        share, rest = mean / (mean + self.value), self.value / (mean + self.value)
        information = (y + self.value) * share * rest
        return Derivatives((y - mean) * rest, information, information * (share - 0.5))


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "quasibinomial": QuasiBinomial,
    "poisson": Poisson,
    "quasipoisson": QuasiPoisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "inverse_gaussian": InverseGaussian,
    "tweedie": Tweedie,
}


# What R, mgcv, statsmodels and pyGAM call them, in lower case and without marks.
_OTHER_NAMES = {
    "normal": "gaussian",
    "bernoulli": "binomial",
    "logistic": "binomial",
    "nb": "negative_binomial",
    "negbin": "negative_binomial",
    "invgauss": "inverse_gaussian",
    "tw": "tweedie",
}


def family_name(given: str) -> str:
    names = _OTHER_NAMES | {name.replace("_", ""): name for name in FAMILIES}
    return names.get(re.sub(r"[-_. ]|\(\)$", "", str(given).lower()), given)


def make_family(name: str, link: str | None = None, **parameters: float | None) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise unknown("family", str(name), FAMILIES)
    kind = FAMILIES[name]
    if link is not None and link not in kind.links:
        raise unknown(f"{name} link", str(link), kind.links)
    for option, given in parameters.items():
        if given is not None and option != kind.parameter:
            raise InputError(f"The {name} family takes no {option}. Leave that option out.")
    value = parameters.get(kind.parameter) if kind.parameter else math.nan
    if value is None and kind is NegativeBinomial:
        family = kind(link or kind.links[0], 1.0)
        family.is_estimated = True
        return family
    if value is None:
        raise InputError(f"The {name} family needs its {kind.parameter}. Give the {kind.parameter} option.")
    return kind(link or kind.links[0], value)
