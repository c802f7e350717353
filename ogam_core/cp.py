"""Bandwidths for the kernel-averaged curves, chosen term by term on all history by Mallows' Cp."""

from dataclasses import dataclass

import numpy as np

from ogam_core.backfitting import solve_first_order
from ogam_core.columns import Floats
from ogam_core.equations import Diagonal, Equations, smooth_diagonal
from ogam_core.smoothing import smooth_term
from ogam_core.spec import Spec
from ogam_core.tables import Tables
from ogam_core.terms import SmoothTerm

# γ: each degree of freedom costs this much more than Cp asks, which curbs its habit of undersmoothing.
COST = 1.4
# The ratio between the bandwidths tried. The error is flat enough near its least for this to lose under 2 %.
STEP = 1.15
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class TermSmoother:
    """One term fitted on its own: f = A D⁻¹ Aᵀ r."""

    basis: Floats
    diagonal: Diagonal
    information: Floats

    @classmethod
    def of(cls, term: SmoothTerm, information: Floats, bandwidth: float, penalty: float) -> "TermSmoother":
        local, basis = smooth_term(term, information, bandwidth, 1)
        return cls(basis, smooth_diagonal(term, local, information, bandwidth, penalty), information)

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
            information, (narrowest, widest) = tables.information[j], term.grid.limits
            partial = scores[j] + information * curves.terms[j]
            tried = np.geomspace(widest, narrowest, round(np.log(widest / narrowest) / np.log(STEP)) + 1)
            risks = []
            for bandwidth in tried:
                smoother = TermSmoother.of(term, information, bandwidth, penalty)
                change = smoother.fit(partial) - curves.terms[j]
                misfit = information @ change**2 - 2 * change @ scores[j]
                risks.append(misfit + 2 * COST * tables.noise * smoother.freedom())
            chosen[j] = tried[np.argmin(risks)]
    return chosen
