"""Algorithm 1 of the paper: Newton outside, backfitting inside."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.solver.constraints import ActiveSet
from ogam_core.solver.equations import Equations, LearnedPenalties, tunings
from ogam_core.tables.moments import Curves
from ogam_core.terms.smoothers import Tuning

# Relative errors, in the norm of the equations. Newton's error is about the square of its last step.
BACKFITTING_TOLERANCE = 1e-9
# Where the equations are themselves only a Newton step or an expansion, more digits would mean nothing.
LINEARISED_TOLERANCE = 1e-7
# Learned penalties are themselves good to a few percent, and their terms converge slowly.
PENALISED_TOLERANCE = 1e-5
NEWTON_TOLERANCE = 1e-4
MOST_CYCLES = 500
MOST_NEWTON_STEPS = 12
# The second order is trusted only while it leaves this share of the curvature in every direction tried.
LEAST_CURVATURE = 0.1


class Indefinite(ArithmeticError):
    """The second-order term is too large to be a correction."""


@dataclass(frozen=True)
class Estimate:
    bandwidths: Floats  # (terms,), 0 for a term that is not smooth
    coefficients: Floats | None  # the unknown of `Equations`; None just after the layout has changed
    curves: Curves
    second_order: bool
    penalties: LearnedPenalties = ()

    def tunings(self) -> list[Tuning]:
        return tunings(self.bandwidths, self.penalties)


def solve_linear(
    equations: Equations, right: Floats, enough: float, correction: tuple[Floats, Floats] | None = None
) -> Floats:
    """Solve (H − Gᵀ M G) x = right, where `correction` is (G, M), until the squared error is below `enough`.

    Plain backfitting crawls when covariates are correlated, so its cycles precondition conjugate gradients.
    With H = D + E + Eᵀ, the residual is kept multiplied by (D + E)⁻¹ and the direction by D + Eᵀ (Eisenstat's
    form). A step then costs one cycle through the terms and one back, and no product with H.
    """
    solution, residual = np.zeros_like(right), equations.cycle(right, forwards=True)
    direction, previous = np.zeros_like(right), np.inf
    for _ in range(MOST_CYCLES):
        scaled = equations.own(residual)
        error = float(residual @ scaled)
        if not error > enough:
            break
        direction = scaled + error / previous * direction
        step = equations.cycle(direction, forwards=False)
        remainder, lost = direction - equations.own(step), 0.0
        if correction:
            pull = correction[1] @ (correction[0] @ step) @ correction[0]
            remainder, lost = remainder - pull, float(step @ pull)
        image = step + equations.cycle(remainder, forwards=True)
        curvature = float(direction @ image)
        if correction and not curvature > LEAST_CURVATURE * (curvature + lost):
            raise Indefinite
        solution += error / curvature * step
        residual -= error / curvature * image
        previous = error
    return solution


def _signal(equations: Equations) -> float:
    """The squared size of the terms, to which the tolerances are relative."""
    pairs = zip(equations.diagonals, (equations.right[span] for span in equations.spans), strict=True)
    terms = sum(float(right @ diagonal.solve(right)) for diagonal, right in pairs)
    return terms + 1e-12 * float(equations.right[0]) ** 2 / equations.first + 1e-300


def solve_first_order(
    equations: Equations,
    start: Floats | None = None,
    tolerance: float = BACKFITTING_TOLERANCE,
    slack: float = 0.0,
) -> Floats:
    """Solve the linear equations, to `tolerance` of the terms' size or `slack` in the deviance if more."""
    enough = max(tolerance**2 * _signal(equations), slack)
    if start is None or len(start) != len(equations.right):  # a term may have other nodes now
        return solve_linear(equations, equations.right, enough)
    start = np.append(equations.right[0] / equations.first, start[1:])
    return start + solve_linear(equations, equations.right - equations.times(start), enough)


def _coarse_map(equations: Equations) -> Floats:
    """G: from the unknown to the intercept, and to each term's mean in each coarse cell."""
    tables = equations.tables
    matrix = np.zeros((1 + sum(term.coarse_size for term in tables.layout), len(equations.right)))
    matrix[0] = np.concatenate([[1], *(-margin / equations.total for margin in equations.margins)])
    row = 1
    for j, span in enumerate(equations.spans):
        means = (
            tables.averaged(j, equations.bases[j]) if j in equations.bases else tables.averaging(j).toarray()
        )
        matrix[row : row + len(means), span] = means
        row += len(means)
    return matrix


def newton_steps(equations: Equations, start: Floats) -> Iterator[Floats]:
    """Newton's iterates for right − H θ + Gᵀ Σ c (η(θ) − η̃)² φ = 0. Raises Indefinite if they fail."""
    tables, signal, current = equations.tables, _signal(equations), start
    assert tables.expansion
    to_coarse, anchor = _coarse_map(equations), tables.coarse(tables.curves).flat()
    spans = tables.expansion.score.spans()
    for _ in range(MOST_NEWTON_STEPS):
        gap = to_coarse @ current - anchor
        here = tables.expansion.shifted(Curves(float(gap[0]), tuple(gap[span] for span in spans)))
        score = equations.right - equations.times(current) + here.score.flat() @ to_coarse
        enough = LINEARISED_TOLERANCE**2 * signal
        step = solve_linear(equations, score, enough, (to_coarse, 2 * here.quadratic.dense()))
        current = current + step
        yield current
        if step @ score <= NEWTON_TOLERANCE**2 * signal:
            return
    raise Indefinite


def solve(equations: Equations, start: Floats | None = None, second_order: bool = True) -> Estimate:
    """The second-order estimate where the tables allow one and it is stable, else the first-order one."""
    active = ActiveSet(equations)
    solution, is_second_order = _solution(equations, start, second_order)
    while active.revise(solution):
        solution, is_second_order = _solution(equations, None, second_order)
    return Estimate(
        equations.bandwidths, solution, equations.curves(solution), is_second_order, equations.penalties
    )


def _solution(equations: Equations, start: Floats | None, second_order: bool) -> tuple[Floats, bool]:
    if second_order and equations.tables.expansion:
        if start is None or len(start) != len(equations.right):
            start = solve_first_order(equations)
        with suppress(Indefinite):
            *_, solution = newton_steps(equations, start)
            return solution, True
    tolerance = BACKFITTING_TOLERANCE if equations.is_exact else LINEARISED_TOLERANCE
    return solve_first_order(
        equations, start, PENALISED_TOLERANCE if equations.has_learned_terms else tolerance
    ), False
