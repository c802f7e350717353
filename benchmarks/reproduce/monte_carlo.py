"""Averages over repeats, with their standard errors."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Average:
    value: float
    error: float  # one standard error
    repeats: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Average":
        return cls(float(np.mean(values)), float(stats.sem(values)), len(values))

    @classmethod
    def ratio(cls, above: np.ndarray, below: np.ndarray) -> "Average":
        """The ratio of the means of paired values. What the pairs share cancels from its error."""
        value = np.mean(above) / np.mean(below)
        return cls(float(value), float(stats.sem(above - value * below) / np.mean(below)), len(above))

    @classmethod
    def anchored(cls, costly: np.ndarray, cheap: np.ndarray) -> "Average":
        """The mean of `costly`: that of `cheap` over many draws, plus their difference on the first few."""
        paired = cheap[: len(costly)]
        extra = costly - paired
        variance = (
            stats.sem(cheap) ** 2 + stats.sem(extra) ** 2 + 2 * np.cov(paired, extra)[0, 1] / len(cheap)
        )
        return cls(float(cheap.mean() + extra.mean()), float(np.sqrt(max(variance, 0))), len(costly))

    def margin(self, comparisons: int = 1) -> float:
        """Half the width of a 95 % confidence interval that holds for this many comparisons at once."""
        return float(stats.t.ppf(1 - 0.025 / comparisons, self.repeats - 1) * self.error)

    def __format__(self, style: str) -> str:
        return f"{self.value:{style}} ± {self.error:{style}}"
