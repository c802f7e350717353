"""The paper's plug-in bandwidth, h = (R(K)/μ₂² · σ² / (θ N))^(1/5), from two pilots on the running tables."""

import numpy as np

from ogam_core.bandwidth.schedule import within_limits
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.backfitting import solve_first_order
from ogam_core.solver.equations import Equations
from ogam_core.tables.bin_tables import Tables
from ogam_core.terms import kernel_smoothers
from ogam_core.terms.kernels import KERNEL_CONSTANT

# h goes as θ^(−1/5), so the pilot needs few digits.
PILOT_TOLERANCE = 1e-6


def noise(tables: Tables) -> float:
    """The smaller of two estimates of the dispersion.

    One unlikely event can inflate Pearson's mean, and lack of fit in a few heavy rows inflates Σq₁²/Σw.
    """
    return min(tables.totals.pearson / tables.totals.effective_rows, tables.noise)


def choose(spec: Spec, tables: Tables, current: Floats) -> Floats:
    layout, rows = tables.layout, tables.totals.effective_rows
    wide = within_limits(layout, np.full(len(layout), spec.curvature_pilot * rows ** (-1 / 7)))
    narrow = within_limits(layout, np.full(len(layout), spec.variance_pilot * rows ** (-1 / 5)))
    equations = Equations(spec, tables, wide, degree=2)
    pilot = solve_first_order(equations, tolerance=PILOT_TOLERANCE)
    chosen = np.zeros(len(layout))
    for j, smoother in kernel_smoothers(layout).items():
        grid = smoother.grid
        curvature = 2 * pilot[equations.spans[j]][2 * grid.nodes : 3 * grid.nodes]
        kernel = grid.basis(grid.centres(), narrow[j], 1)
        counts, information = (each[j][: grid.bins] @ kernel for each in (tables.counts, tables.information))
        # A declared axis has the paper's weighting of the error, by the density. A learned one is
        # weighted by the information, which differs where rows do, as with counts under offsets.
        importance = counts if smoother.is_declared else information
        occupied = counts / (counts + grid.weights())
        variance = grid.weights() @ (occupied * importance / np.maximum(information, 1e-300))
        roughness = float(curvature**2 @ importance)
        chosen[j] = (KERNEL_CONSTANT * noise(tables) * variance / max(roughness, 1e-200)) ** 0.2
    return chosen
