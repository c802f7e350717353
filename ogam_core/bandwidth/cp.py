"""Bandwidths for the kernel-averaged curves, chosen term by term on all history by Mallows' Cp."""

from functools import cache

import numpy as np

from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.backfitting import solve_first_order
from ogam_core.solver.equations import Equations
from ogam_core.tables.bin_tables import Tables
from ogam_core.terms import kernel_smoothers
from ogam_core.terms.kernel_smoother import KernelSmoother
from ogam_core.terms.smoothers import TermSums, Tuning

# γ: each degree of freedom costs this much more than Cp asks, which curbs its habit of undersmoothing.
COST = 1.4
# The ratio between the bandwidths tried. The error is flat enough near its least for this to lose under 2 %.
STEP = 1.15
# The search looks at every third, and then round the best of those.
_STRIDE = 3
_TOLERANCE = 1e-4


def choose(spec: Spec, tables: Tables, current: Floats) -> Floats:
    equations = Equations(spec, tables, current)
    curves = equations.curves(solve_first_order(equations, tolerance=_TOLERANCE))
    scores, chosen = tables.scores(curves), current.copy()
    for j, kernel in kernel_smoothers(tables.layout).items():
        if kernel.fixed is None:
            chosen[j] = _least_risk(kernel, equations.sums[j], curves.terms[j], scores[j], tables.noise)
    return chosen


def _least_risk(kernel: KernelSmoother, sums: TermSums, curve: Floats, score: Floats, noise: float) -> float:
    """The best bandwidth for this term's partial residuals."""
    (narrowest, widest), information = kernel.limits, sums.information
    tried = np.geomspace(widest, narrowest, round(np.log(widest / narrowest) / np.log(STEP)) + 1)

    @cache
    def risk(at: int) -> float:
        fitted, freedom = kernel.alone(sums, Tuning(tried[at]), score + information * curve)
        change = fitted - curve
        return float(information @ change**2 - 2 * change @ score) + 2 * COST * noise * freedom

    rough = min(range(0, len(tried), _STRIDE), key=risk)
    return float(tried[min(range(max(rough - _STRIDE + 1, 0), min(rough + _STRIDE, len(tried))), key=risk)])
