"""Bandwidths for the kernel-averaged curves, chosen term by term on all history by Mallows' Cp."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.backfitting import solve_first_order
from ogam_core.solver.equations import Diagonal, Equations, smooth_diagonal
from ogam_core.tables.bin_tables import Tables
from ogam_core.terms import SmoothTerm

# γ: each degree of freedom costs this much more than Cp asks, which curbs its habit of undersmoothing.
COST = 1.4
# The ratio between the bandwidths tried. The error is flat enough near its least for this to lose under 2 %.
STEP = 1.15
# The search looks at every third, and then round the best of those.
_STRIDE = 3
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class TermSmoother:
    """One term fitted on its own: f = A D⁻¹ Aᵀ r."""

    basis: Floats
    diagonal: Diagonal
    information: Floats

    @classmethod
    def of(cls, term: SmoothTerm, information: Floats, bandwidth: float, penalty: float) -> "TermSmoother":
        basis, local, _ = term.grid.smoothed(information, np.zeros_like(information), bandwidth, 1)
        diagonal = smooth_diagonal(term, local, information, bandwidth, penalty)
        return cls(term.with_missing(basis), diagonal, information)

    def fit(self, working: Floats) -> Floats:
        return self.basis @ self.diagonal.solve(working @ self.basis)

    def freedom(self) -> float:
        return float(np.trace(self.diagonal.solve((self.basis.T * self.information) @ self.basis)))


def choose(spec: Spec, tables: Tables, current: Floats) -> Floats:
    equations = Equations(spec, tables, current)
    curves = equations.curves(solve_first_order(equations, tolerance=_TOLERANCE))
    scores, penalty, chosen = tables.scores(curves), tables.totals.penalty(spec), current.copy()
    for j, term in enumerate(tables.layout):
        if isinstance(term, SmoothTerm) and term.spec.bandwidth is None:
            chosen[j] = _least_risk(
                term, tables.information[j], curves.terms[j], scores[j], penalty, tables.noise
            )
    return chosen


def _least_risk(
    term: SmoothTerm, information: Floats, curve: Floats, score: Floats, penalty: float, noise: float
) -> float:
    """The best bandwidth for this term's partial residuals."""
    narrowest, widest = term.grid.limits
    tried = np.geomspace(widest, narrowest, round(np.log(widest / narrowest) / np.log(STEP)) + 1)

    @cache
    def risk(at: int) -> float:
        smoother = TermSmoother.of(term, information, tried[at], penalty)
        change = smoother.fit(score + information * curve) - curve
        return float(information @ change**2 - 2 * change @ score) + 2 * COST * noise * smoother.freedom()

    rough = min(range(0, len(tried), _STRIDE), key=risk)
    return float(tried[min(range(max(rough - _STRIDE + 1, 0), min(rough + _STRIDE, len(tried))), key=risk)])
