import numpy as np
import pytest

from ogam_core import InputError, OnlineGAM
from tests.ogam_core.streams import GRID, draw, feed, first, second

FORMULA = "y ~ s(x1) + s(x2)"


@pytest.mark.parametrize("method", ["candidates", "tables"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.slow
def test_bands_cover_the_true_curves_and_means(family, method):
    """40 repeats leave a standard error of about 0.8 % in the average coverage."""
    curves, means = [], []
    for seed in range(40):
        data, fresh = draw(6000, family, seed), draw(200, seed=1000 + seed)
        model = feed(OnlineGAM(FORMULA, family, method=method, warmup_rows=2000), data, 2000)
        link = model._learner.spec.distribution.link
        eta = 0.5 + first(data["x1"]) + second(data["x2"])
        information = link.slopes(eta, link.mean(eta))[0]
        for name, truth in (("x1", first), ("x2", second)):
            centred = truth(GRID) - np.average(truth(data[name]), weights=information)
            lower, upper = model.band(name, GRID)
            curves.append((lower < centred) & (centred < upper))
        mean = link.mean(0.5 + first(fresh["x1"]) + second(fresh["x2"]))
        lower, upper = model.predict_interval(fresh)
        means.append((lower < mean) & (mean < upper))
    assert 0.92 <= np.mean(curves) <= 0.98
    assert 0.92 <= np.mean(means) <= 0.98


def test_a_poisson_curve_of_many_cycles_is_centred_under_the_true_information():
    """Its rows are first weighted at a flattened curve, which alone would shift it by 0.02."""
    shifts = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = rng.random(30_000)
        mean = np.exp(np.sin(2 * np.pi * 14 * x))
        model = feed(OnlineGAM("y ~ s(x)", "poisson"), {"x": x, "y": rng.poisson(mean)}, 10_000)
        shifts.append(np.average(model.component("x", x), weights=mean))
    assert np.mean(shifts) == pytest.approx(0, abs=0.007)


@pytest.fixture(scope="module")
def parametric():
    """A model of linear and factor terms, and least squares on the same rows."""
    rng, rows = np.random.default_rng(0), 8000
    a, g = rng.normal(50, 3, rows), rng.choice(3, rows, p=[0.6, 0.3, 0.1])
    b = a + rng.normal(0, 1, rows) + g
    data = {"a": a, "b": b, "g": g, "y": 2 * a - b + 0.5 * g + rng.normal(0, 2, rows)}
    design = np.column_stack([a - a.mean(), b - b.mean(), np.eye(3)[g]])
    estimate, (squares,), *_ = np.linalg.lstsq(design, data["y"])
    covariance = np.linalg.inv(design.T @ design) * squares / (rows - 5)
    return feed(OnlineGAM("y ~ a + b + C(g)"), data, 1000), data, design, estimate, covariance


def test_coefficients_and_standard_errors_are_those_of_least_squares(parametric):
    model, data, _, estimate, covariance = parametric
    found, shares = model.summary().coefficients, np.bincount(data["g"]) / len(data["g"])
    contrasts = {"a": np.eye(5)[0], "b": np.eye(5)[1], "intercept": np.r_[0, 0, shares]}
    contrasts |= {f"g[{level}]": np.r_[0, 0, np.eye(3)[level] - shares] for level in range(3)}
    for name, contrast in contrasts.items():
        error = np.sqrt(contrast @ covariance @ contrast)
        assert found[name][0] == pytest.approx(contrast @ estimate, abs=0.02 * error)
        assert found[name][1] == pytest.approx(error, rel=0.005)
    assert model.summary().edf == pytest.approx({"a": 1, "b": 1, "g": 2}, abs=0.01)


def test_prediction_limits_are_those_of_least_squares(parametric):
    model, data, design, _, covariance = parametric
    lower, upper = model.predict_interval(data, level=0.9)
    errors = np.sqrt(((design @ covariance) * design).sum(axis=1))
    assert (upper - lower) / 2 == pytest.approx(1.64485 * errors, rel=0.005)
    with pytest.raises(InputError, match=r"such as 0\.95"):
        model.predict_interval(data, level=95)


def test_degrees_of_freedom_are_the_trace_of_the_smoother():
    data = draw(150)
    model = OnlineGAM("y ~ s(x1, bandwidth=0.2) + s(x2, bandwidth=0.3)", method="tables")
    fitted = model.fit(data).predict(data)
    edf = model.summary().edf
    leverages = [model.fit(data | {"y": data["y"] + bump}).predict(data) - fitted for bump in np.eye(150)]
    assert 1 + sum(edf.values()) == pytest.approx(np.trace(leverages), rel=0.01)


def test_test_then_train_deviance_is_that_of_predicting_each_block_first():
    data, later = draw(20_000, "poisson"), draw(8000, "poisson", seed=1)
    model = OnlineGAM(FORMULA, "poisson").fit(data)
    assert model.status()["deviance"] is None
    deviance = model._learner.spec.distribution.deviance
    expected = (
        deviance(later["y"], model.predict(later)).mean(),
        deviance(later["y"], data["y"].mean()).mean(),
    )
    status = model.partial_fit(later).status()
    assert (status["deviance"], status["null_deviance"]) == pytest.approx(expected, rel=0.002)


def test_the_summary_reads_as_a_table():
    data = draw(7000) | {"g": np.arange(7000) % 20}
    text = str(feed(OnlineGAM("y ~ s(x1, bandwidth=0.1) + x2 + C(g)"), data, 1000).summary())
    assert "7,000 rows" in text
    assert "test-then-train deviance" in text
    assert "g has 20 levels" in text
    (line,) = (line for line in text.splitlines() if line.startswith("x1"))
    assert [line.split()[1], *line.split()[3:]] == ["smooth", "<", "1e-15", "0.1000"]
