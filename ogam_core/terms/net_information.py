"""What the rows say about one term when the level of each period of time is unknown.

With W the term's own information, H that between its cells and the periods, and λ the level's penalty:

    net    = W − H (W_period + λ)⁻¹ Hᵀ, less the intercept's part
    within = W − H W_period⁻¹ Hᵀ

A covariate that is constant within periods keeps only the small difference between the two. Rows of one step
are alike even within a period, so the score's variance is noise · (net + (design effect − 1) · within).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.pair_tables import as_dense
from ogam_core.terms.cells import cosines
from ogam_core.terms.smoothers import TermSums

# A curve is confounded with the level if that takes this share of the information about any of so many slow
# waves along its axis. Below that, tuning it as if the level were known is quicker and nearly the same.
_CONFOUNDED_SHARE, _WAVES = 0.3, 8


@dataclass(frozen=True)
class NetInformation:
    sums: TermSums
    across: Any  # H: (cells, periods), for the periods that hold rows; a NumPy or a SciPy array
    periods: Floats  # W_period
    ridge: float  # λ
    design_effect: float

    @cached_property
    def _intercept(self) -> Floats:
        """The vector whose outer product is what an unknown intercept takes from the net information."""
        shares = self.periods / (self.periods + self.ridge)
        return (self.sums.information - self.across @ shares) / np.sqrt(self.ridge * shares.sum())

    @cached_property
    def matrices(self) -> tuple[np.ndarray, Floats, Floats]:
        """The cells that hold rows, and on those the net information and the score's variance per noise."""
        held = np.flatnonzero(self.sums.weights > 0)
        across, own = as_dense(self.across)[held], np.diag(self.sums.weights[held])
        net = own - across / (self.periods + self.ridge) @ across.T
        net -= np.outer(self._intercept[held], self._intercept[held])
        return held, net, net + (self.design_effect - 1) * (own - across / self.periods @ across.T)

    def _along(self, functions: Any) -> tuple[Floats, Floats, Floats]:
        """The plain, net and within information about each column of (cells, functions)."""
        own, through = (functions * functions).T @ self.sums.weights, functions.T @ self.across
        squares = through * through
        plain = own - (functions.T @ self.sums.information) ** 2 / self.sums.total
        net = own - squares @ (1 / (self.periods + self.ridge)) - (functions.T @ self._intercept) ** 2
        return plain, net, own - squares @ (1 / self.periods)

    def inflation(self, functions: Any) -> Floats:
        """For each column of (cells, functions), its score's variance over that for independent rows."""
        _, net, within = self._along(functions)
        share = np.divide(within, net, np.zeros(len(net)), where=net > 0).clip(0, 1)
        return 1 + (self.design_effect - 1) * share

    @cached_property
    def is_confounded(self) -> bool:
        """Whether the level could stand in for much of a curve along this term's cells."""
        plain, net, _ = self._along(cosines(self.sums.weights, _WAVES))
        return bool((net < (1 - _CONFOUNDED_SHARE) * plain - 1e-9 * self.sums.total).any())
