"""Backfitting against one dense solve of the same equations."""

import numpy as np
import pytest
from scipy.special import ndtr

from ogam_core import OnlineGAM
from ogam_core.solver.backfitting import solve_first_order
from ogam_core.solver.equations import Equations

FORMULAS = ["y ~ s(a) + s(b) + s(c)", "y ~ s(a, range=(0, 1)) + s(b, cyclic=(0, 1)) + c + C(level)"]


def correlated_rows(rng, rows, correlation):
    normal = rng.multivariate_normal(np.zeros(4), correlation + (1 - correlation) * np.eye(4), rows)
    a, b, c, d = ndtr(normal).T
    y = rng.poisson(np.exp(1 + np.sin(3 * a) + np.cos(2 * np.pi * b) / 2 - c + d / 2))
    return {"a": a, "b": b, "c": c, "level": np.floor(6 * d), "y": y}


@pytest.mark.parametrize("source", ["tables", "chain"])
@pytest.mark.parametrize("correlation", [0.0, 0.95])
@pytest.mark.parametrize("formula", FORMULAS)
def test_backfitting_equals_a_direct_solve(formula, correlation, source):
    rng, model = np.random.default_rng(1), OnlineGAM(formula, "poisson", candidates=3)
    for _ in range(4):
        model.partial_fit(correlated_rows(rng, 5000, correlation))
    spec, fit = model._learner.spec, model._learner.fit
    chain = fit.chains.statistics[0] if source == "chain" else None
    equations = Equations(spec, fit.tables, fit.estimate.bandwidths, chain)

    direct = equations.curves(np.linalg.solve(equations.dense(), equations.right))
    backfitted = equations.curves(solve_first_order(equations))

    assert np.ptp(direct.terms[0]) > 0.5
    np.testing.assert_allclose(backfitted.flat(), direct.flat(), atol=1e-6, rtol=0)
