"""The paper's Poisson simulation: against the true curves, and against the output of the authors' R code."""

import numpy as np
import pytest

from benchmarks.simulation import AUTHORS, FORMULA, NAMES, PAPER, cut, mean, residuals
from ogam_core import OnlineGAM


def test_200_000_rows_in_blocks_of_500_recover_both_curves_and_their_bandwidths():
    model = OnlineGAM(FORMULA, "poisson")
    for block in cut(PAPER.draw(np.random.default_rng(0), 200_000), 500):
        model.partial_fit(block)
    assert np.sqrt(np.mean(residuals(model) ** 2, axis=1)).max() < 0.01
    optimal = {name: PAPER.optimal_bandwidth(name, 200_000) for name in NAMES}
    assert model.bandwidths_ == pytest.approx(optimal, rel=0.1)


def test_curves_agree_with_the_authors_own_output(reference_data):
    rows, theirs = (
        np.genfromtxt(reference_data / name, delimiter=",", names=True)
        for name in ("reference_input.csv.gz", "reference_output.csv")
    )
    model = OnlineGAM(FORMULA, "poisson", candidates=10, warmup_rows=500, bandwidth=lambda n: 0.5 * n**-0.2)
    for block in cut({name: rows[name] for name in rows.dtype.names}, 500):
        model.partial_fit(block)
    assert model.status()["blocks"] == 20
    for name, curve in zip(NAMES, ("beta1", "beta2"), strict=True):
        assert np.std(model.component(name, theirs["x"]) - theirs[curve]) < 0.004


@pytest.mark.parametrize(
    ("design", "covariance"), [(PAPER, 9.0), (AUTHORS, 0.9)], ids=["the paper's", "the authors'"]
)
def test_a_design_is_the_truncated_normal_that_it_claims_to_be(design, covariance):
    rng = np.random.default_rng(0)
    normal = rng.multivariate_normal([0, 0], [[10, covariance], [covariance, 10]], 2_000_000)
    normal = np.abs(normal) if design is AUTHORS else normal
    x1, x2 = normal[((normal > 0) & (normal < 1)).all(axis=1)].T
    drawn = design.draw(rng, 200_000)

    # Each bound is about four standard errors.
    assert np.corrcoef(drawn["x1"], drawn["x2"])[0, 1] == pytest.approx(np.corrcoef(x1, x2)[0, 1], abs=0.018)
    assert drawn["y"].mean() == pytest.approx(mean(x1, x2).mean(), abs=0.13)
    middles = np.linspace(0.005, 0.995, 100)
    integrated = np.mean(design.density("x2", middles) * design.information("x2", middles))
    assert integrated == pytest.approx(drawn["y"].mean(), abs=0.08)
