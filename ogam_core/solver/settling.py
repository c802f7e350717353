"""Tabulating the newest rows again at each new estimate until it stops moving, which makes them exact."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ogam_core.errors import InputError
from ogam_core.solver.backfitting import Estimate
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.tables.tabulation import Plan

# In units of η's own scale. A move of δ leaves an error of about δ²/2 in the block's first-order statistics.
MATERIAL_MOVE = 0.05
# In a single cell, such as a new level's, as a multiple of the material move.
MATERIAL_CELL_MOVE = 20
# Newton's method overshoots on a log scale, so no cell moves further than this in one pass.
LONGEST_STEP = 3.0
MOST_PASSES = 60
_MOST_HALVINGS = 8


@dataclass(frozen=True)
class Settled:
    tables: Tables
    estimate: Estimate
    converged: bool


def settle(
    plan: Plan,
    tables: Tables,
    tabulate: Callable[[Plan], Tables],
    solve: Callable[[Tables], Estimate],
    tolerance: float = MATERIAL_MOVE,
) -> Settled:
    """Alternate `solve` and `tabulate`, starting from these tables of the newest rows."""
    linear, damping, previous = plan.spec.distribution.linear, 1.0, None
    for passes in range(1, MOST_PASSES + 1):
        estimate = solve(tables)
        step = estimate.curves - tables.curves
        if not np.isfinite(step.flat()).all():
            raise InputError(
                "The fit overflowed on these rows. Look for extreme responses, weights or offsets."
            )
        scale = _scale(plan, tables)
        material = _material_part(step, tables)
        typical, largest = _sizes(material, tables)
        # Newton's method can swing between two points for ever. Shorter steps then close in between them.
        if previous is not None and _sizes(material.plus(previous, 1.0), tables)[0] < typical / 2:
            damping /= 2
        previous, typical, largest = material, damping * typical, damping * largest
        still = typical <= tolerance * scale and largest <= MATERIAL_CELL_MOVE * tolerance * scale
        # A linear family's statistics are exact wherever they are made. A second pass is for the residuals.
        if still or (linear and passes > 1) or passes == MOST_PASSES:
            break
        longest = _sizes(step, tables)[1]
        share = 1.0 if linear else damping * min(1.0, LONGEST_STEP * scale / longest)
        tables = step_towards(plan, tables, tables.curves.plus(step, share), tabulate)
    return Settled(tables, estimate, still or linear)


def step_towards(plan: Plan, tables: Tables, target: Curves, tabulate: Callable[[Plan], Tables]) -> Tables:
    """Tabulate at `target`, or nearer the tables' own curves if the deviance there is plainly worse."""
    worst = 1.5 * tables.totals.deviance + 0.01 * tables.totals.null_deviance
    for _ in range(_MOST_HALVINGS):
        found = tabulate(replace(plan, curves=target))
        if found.totals.deviance <= worst or plan.spec.distribution.linear:
            break
        target = tables.curves.plus(target - tables.curves, 0.5)
    return found


def _material_part(step: Curves, tables: Tables) -> Curves:
    """The step with each term's part divided by its tolerance. The intercept counts as the most tolerant."""
    tolerances = [term.move_tolerance for term in tables.layout]
    terms = tuple(change / tolerance for change, tolerance in zip(step.terms, tolerances, strict=True))
    return Curves(step.intercept / max(tolerances, default=1.0), terms)


def _scale(plan: Plan, tables: Tables) -> float:
    """The size of a large move in η: 1 on a log scale, and otherwise in the response's units."""
    family = plan.spec.distribution
    if family.linear:
        return math.sqrt(tables.totals.pearson / tables.totals.weight)
    return 1.0 if family.link.unitless else max(abs(plan.null), abs(tables.curves.intercept)) / 4


def _sizes(step: Curves, tables: Tables) -> tuple[float, float]:
    """The step's root mean square over the rows, and its largest value in a cell that holds any."""
    information = tables.information
    squared = information.contract(step).contract(step).total / information.total
    largest = abs(step.intercept)
    for j, (term, change) in enumerate(zip(tables.layout, step.terms, strict=True)):
        reach = (
            np.sqrt(information.diagonal(j) / information.total)
            if term.has_multiplier
            else tables.counts[j] > 0
        )
        largest = max(largest, float(np.abs(change * reach).max()))
    return math.sqrt(max(squared, 0)), max(largest, 1e-300)
