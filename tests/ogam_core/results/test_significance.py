"""The rate of false findings is measured at length by benchmarks/significance.py."""

import numpy as np
import pytest
from scipy import stats

from ogam_core import OnlineGAM
from tests.ogam_core.streams import draw

pytestmark = pytest.mark.filterwarnings("error")


def test_a_line_and_a_factor_get_the_f_tests_of_least_squares():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=200), rng.integers(4, size=200)
    y = 0.15 * x + 0.3 * (g == 1) + rng.normal(size=200)
    design = np.column_stack([x, np.eye(4)[g]])
    full, without_x, without_g = (
        np.linalg.lstsq(each, y)[1][0] for each in (design, design[:, 1:], np.column_stack([x, np.ones(200)]))
    )
    expected = {
        name: stats.f.sf((squares - full) / df / (full / 195), df, 195)
        for name, squares, df in (("x", without_x, 1), ("g", without_g, 3))
    }
    assert OnlineGAM("y ~ x + C(g)").fit({"x": x, "g": g, "y": y}).summary().p_values == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.slow
def test_without_an_effect_they_are_uniform_and_with_one_they_are_small():
    found = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        data = draw(1500, "poisson", seed) | {
            "g": rng.integers(3, size=1500),
            "id": rng.integers(150, size=1500),
        }
        data["z"] = data["x1"] + rng.normal(0, 0.3, 1500)
        formula = "y ~ s(x1, grid=17) + s(x2, grid=17) + s(z, grid=17) + C(g) + re(id) + s(x1):C(g)"
        found.append(OnlineGAM(formula, "poisson", warmup_rows=700).partial_fit(data).summary().p_values)
    for name in ("z", "g", "id", "x1:g"):
        assert stats.kstest([each[name] for each in found], "uniform").pvalue > 0.01
    assert max(each["x1"] for each in found) < 1e-15


@pytest.mark.parametrize(
    ("term", "effect"), [("s(x)", lambda x: np.sin(60 * x)), ("re(x)", lambda x: np.sin(1e4 * x))]
)
def test_a_weak_effect_is_found_at_any_scale(term, effect):
    rng = np.random.default_rng(0)
    x = rng.random(8000).round(2)
    assert (
        OnlineGAM(f"y ~ {term}").fit({"x": x, "y": rng.normal(0.2 * effect(x))}).summary().p_values["x"]
        < 1e-6
    )
