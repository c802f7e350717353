"""How the errors of the outer and inner iterations fall (Theorems 4 and 5)."""

from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np

from benchmarks.reproduce.page import BLUE, GREY, ORANGE, Claim, Picture, Section, panels, prose, table
from benchmarks.simulation import FORMULA, PAPER, Frame, as_in_paper, correlated, cut
from ogam_core import OnlineGAM
from ogam_core.model.reading import read_rows
from ogam_core.solver import backfitting
from ogam_core.solver.equations import Equations
from ogam_core.tables.tabulation import tabulate

ROWS, BLOCK_ROWS = 50_000, 2500
CYCLES, STEPS = 40, 6
ROUNDING = 1e-11  # errors below this say nothing about a rate


@dataclass(frozen=True)
class Convergence:
    """Root mean square errors in η, at the start and after each step."""

    newton: np.ndarray
    passes: np.ndarray
    plain: dict[str, np.ndarray]
    accelerated: dict[str, np.ndarray]


def _equations(rows: Frame) -> tuple[OnlineGAM, Equations]:
    model = as_in_paper(FORMULA, "poisson")
    for block in cut(rows, BLOCK_ROWS):
        model.partial_fit(block).catch_up()
    spec, fit = model._learner.spec, model._learner.fit
    return model, Equations(spec, fit.tables, fit.estimate.bandwidths, fit.chains.statistics[0])


def _errors(equations: Equations, iterates: list[np.ndarray], limit: np.ndarray) -> np.ndarray:
    gaps = [each - limit for each in iterates]
    return np.sqrt([max(gap @ equations.times(gap), 0) / equations.total for gap in gaps])


def _newton(equations: Equations, start: np.ndarray) -> np.ndarray:
    with patch.multiple(backfitting, NEWTON_TOLERANCE=1e-12, LINEARISED_TOLERANCE=1e-24):
        *iterates, limit = start, *backfitting.newton_steps(equations, start)
    return _errors(equations, iterates, limit)


def _passes(model: OnlineGAM, rows: Frame, equations: Equations, start: np.ndarray) -> np.ndarray:
    """The other outer iteration: the newest rows, here all of them, tabulated again at each estimate."""
    plan = model._learner.plan()
    usable, iterates, current = read_rows(plan.spec, rows).rows, [start], equations
    for _ in range(2 * STEPS):
        tables = tabulate(usable, replace(plan, curves=current.curves(iterates[-1])))
        current = Equations(plan.spec, tables, equations.bandwidths)
        iterates.append(np.linalg.solve(current.dense(), current.right))
    return _errors(equations, iterates[: STEPS + 1], iterates[-1])


def _inner(equations: Equations) -> tuple[np.ndarray, np.ndarray]:
    right = np.append(0, equations.right[1:])  # the intercept's equation stands alone
    plain, accelerated = [np.zeros_like(right)], [np.zeros_like(right)]
    for cycles in range(1, CYCLES + 1):
        step = np.zeros_like(right)
        equations.sweep(right - equations.times(plain[-1]), step, True)
        plain.append(plain[-1] + step)
        with patch.object(backfitting, "MOST_CYCLES", cycles):
            accelerated.append(backfitting.solve_linear(equations, right, 1e-24))
    direct = np.linalg.solve(equations.dense(), right)
    return _errors(equations, plain, direct), _errors(equations, accelerated, direct)


def measure() -> Convergence:
    rng = np.random.default_rng(5)
    rows = PAPER.draw(rng, ROWS)
    model, equations = _equations(rows)
    solution = model._learner.fit.estimate.coefficients
    start = np.append(solution[0], 0.6 * solution[1:])
    inner = {
        "paper's covariates": _inner(equations),
        "correlation 0.95": _inner(_equations(correlated(rng, ROWS))[1]),
    }
    plain, accelerated = ({name: pair[k] for name, pair in inner.items()} for k in range(2))
    return Convergence(_newton(equations, start), _passes(model, rows, equations, start), plain, accelerated)


def _clear(errors: np.ndarray) -> np.ndarray:
    return errors[np.minimum.accumulate(errors) > ROUNDING]


def _rate(errors: np.ndarray) -> float:
    """The largest factor by which one cycle multiplies the error."""
    errors = _clear(errors)
    return float((errors[1:] / errors[:-1]).max())


def section(found: Convergence) -> Section:
    figure, (outer, inner) = panels(1, 2)
    newton = _clear(found.newton)
    outer.semilogy(newton, "o-", color=BLUE, label="Newton on the stored statistics")
    outer.semilogy(_clear(found.passes), "s-", color=GREY, label="passes over the newest rows")
    outer.set(title="Outer iteration", xlabel="step", ylabel="rms error in η")
    rows = []
    for (name, plain), colour in zip(found.plain.items(), (BLUE, ORANGE), strict=True):
        inner.semilogy(_clear(plain), ".-", color=colour, label=f"backfitting, {name}")
        inner.semilogy(_clear(found.accelerated[name]), "--", color=colour, label="with conjugate gradients")
        rows.append(
            [name, f"{_rate(plain):.3f}", *(f"{e[10]:.0e}" for e in (plain, found.accelerated[name]))]
        )
    inner.set(title="Inner iteration", xlabel="cycle")
    for panel in (outer, inner):
        panel.legend(frameon=False, fontsize="small")
    order = float(np.polyfit(np.log(newton[:-1]), np.log(newton[1:]), 1)[0])
    slowest = max(map(_rate, found.plain.values()))
    steps = [
        [name, *(f"{each:.0e}" for each in errors), *[""] * (STEPS + 1 - len(errors))]
        for name, errors in (("Newton", newton), ("Passes", _clear(found.passes)))
    ]
    return Section(
        "Convergence of the iterations (Theorems 4 and 5)",
        [
            prose(f"""One stream of {ROWS:,} rows, restarted from curves shrunk to 0.6 of the solution.
                Newton's method on the stored statistics doubles its digits at each step, as Theorem 4 says.
                So, once they are near, do the passes that tabulate the newest rows again (here, all
                rows)."""),
            table(["Error after step", *range(STEPS + 1)], steps),
            prose("""Plain backfitting falls geometrically, as Theorem 5 says, but slowly when the covariates
                are correlated. ogam uses it inside conjugate gradients, where a cycle goes through the terms
                and back."""),
            table(
                ["Backfitting", "Worst factor a cycle", "Error after 10", "With conjugate gradients"], rows
            ),
            Picture("convergence", "Errors of the outer and inner iterations", figure),
        ],
        [
            Claim("Newton's error falls quadratically", f"order {order:.2f}", order > 1.8),
            Claim(
                "Backfitting's error falls geometrically", f"by ×{slowest:.2f} a cycle at worst", slowest < 1
            ),
        ],
    )
