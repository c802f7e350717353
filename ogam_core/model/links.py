"""Link functions g, with η = g(μ)."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ogam_core.numerics.arrays import Floats


class Link(ABC):
    # η is held within these, where the mean and its derivatives neither overflow nor reach 0 or 1.
    bounds: tuple[float, float] = (-math.inf, math.inf)
    # Whether η is free of the response's units, as on a log scale, so that a step of 1 is always large.
    unitless = True

    @abstractmethod
    def eta(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def mean(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def slopes(self, eta: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """dμ/dη and d²μ/dη²."""


class Power(Link):
    """η = μ^exponent."""

    unitless = False

    def __init__(self, exponent: float) -> None:
        self.exponent = exponent

    def eta(self, mean: Floats) -> Floats:
        return mean**self.exponent

    def mean(self, eta: Floats) -> Floats:
        return eta ** (1 / self.exponent)

    def slopes(self, eta: Floats, mean: Floats) -> tuple[Floats, Floats]:
        if self.exponent == 1:
            return np.ones_like(eta), np.zeros_like(eta)
        first = mean / (self.exponent * eta)
        return first, first * (1 / self.exponent - 1) / eta


class Log(Link):
    bounds = (-80.0, 80.0)

    def eta(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def slopes(self, eta: Floats, mean: Floats) -> tuple[Floats, Floats]:
        return mean, mean


class Logit(Link):
    bounds = (-30.0, 30.0)

    def eta(self, mean: Floats) -> Floats:
        return np.log(mean / (1 - mean))

    def mean(self, eta: Floats) -> Floats:
        return 1 / (1 + np.exp(-eta))

    def slopes(self, eta: Floats, mean: Floats) -> tuple[Floats, Floats]:
        first = mean * (1 - mean)
        return first, first * (1 - 2 * mean)


class Probit(Link):
    bounds = (-7.0, 7.0)

    def eta(self, mean: Floats) -> Floats:
        from scipy.special import ndtri

        return ndtri(mean)

    def mean(self, eta: Floats) -> Floats:
        from scipy.special import ndtr

        return ndtr(eta)

    def slopes(self, eta: Floats, mean: Floats) -> tuple[Floats, Floats]:
        first = np.exp(-eta * eta / 2) / math.sqrt(2 * math.pi)
        return first, -eta * first


class ComplementaryLogLog(Link):
    bounds = (-30.0, 3.3)

    def eta(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))

    def mean(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(eta))

    def slopes(self, eta: Floats, mean: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(eta)
        first = hazard * np.exp(-hazard)
        return first, first * (1 - hazard)


LINKS: dict[str, Link] = {
    "identity": Power(1),
    "log": Log(),
    "logit": Logit(),
    "probit": Probit(),
    "cloglog": ComplementaryLogLog(),
    "sqrt": Power(0.5),
    "inverse": Power(-1),
    "inverse_squared": Power(-2),
}
