"""The paper's plug-in bandwidth, h = (R(K)/μ₂² · σ² / (θ N))^(1/5), from two pilots on the running tables."""

import numpy as np

from ogam_core.bandwidth.noise import with_known_noise
from ogam_core.bandwidth.schedule import within_limits
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.backfitting import solve_first_order
from ogam_core.solver.equations import Equations, LearnedPenalties
from ogam_core.tables.bin_tables import Tables
from ogam_core.terms import kernel_smoothers
from ogam_core.terms.kernels import KERNEL_CONSTANT

# h goes as θ^(−1/5), so the pilot needs few digits.
PILOT_TOLERANCE = 1e-5


def noise(spec: Spec, tables: Tables) -> float:
    """The smaller of two estimates of the dispersion.

    One unlikely event can inflate Pearson's mean, and lack of fit in a few heavy rows inflates Σq₁²/Σw.
    """
    totals = tables.totals
    pearson = totals.pearson * totals.ageing / totals.effective_rows * tables.design_effect(spec)
    return with_known_noise(spec, totals, min(pearson, tables.noise), only_if_grouped=True)


def choose(spec: Spec, tables: Tables, penalties: LearnedPenalties) -> Floats:
    """Each term's plug-in bandwidth, or 0 for a term that has none."""
    layout, rows = tables.layout, tables.totals.size(spec)
    wide = within_limits(layout, np.full(len(layout), spec.curvature_pilot * rows ** (-1 / 7)))
    narrow = within_limits(layout, np.full(len(layout), spec.variance_pilot * rows ** (-1 / 5)))
    equations = Equations(spec, tables, wide, degree=2, penalties=penalties)
    pilot = solve_first_order(equations, tolerance=PILOT_TOLERANCE)
    chosen = np.zeros(len(layout))
    for j, smoother in kernel_smoothers(layout).items():
        grid = smoother.grid
        curvature = 2 * pilot[equations.spans[j]][2 * grid.nodes : 3 * grid.nodes] * grid.stretch() ** 2
        kernel = grid.basis(grid.centres(), narrow[j], 1)
        masses = tables.coverage[j].masses(tables.counts[j])[: grid.bins]
        masses = masses * (
            tables.counts[j][: grid.bins].sum() * tables.totals.multiplicity(spec) / max(masses.sum(), 1e-300)
        )
        counts, information = masses @ kernel, tables.information[j][: grid.bins] @ kernel
        # A declared axis has the paper's weighting of the error, by the density. A learned one is
        # weighted by the information, which differs where rows do, as with counts under offsets.
        importance = counts if smoother.is_declared else information
        occupied = counts / (counts + grid.weights())
        variance = grid.weights() @ (occupied * importance / np.maximum(information, 1e-300))
        roughness = float(curvature**2 @ importance)
        chosen[j] = (KERNEL_CONSTANT * noise(spec, tables) * variance / max(roughness, 1e-200)) ** 0.2
    return chosen
