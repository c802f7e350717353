"""Where the dispersion is 1 a weight is a count. Elsewhere only the ratios of weights matter."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

from ogam_core import FitWarning, InputError, OnlineGAM
from tests.ogam_core.streams import GRID, draw, eta, first, has_note, respond, rms

pytestmark = pytest.mark.filterwarnings("error")


def test_groups_of_very_different_sizes_each_get_their_own_share(learn):
    trials, share = np.array([100_000, 30_000, 1600, 400]), np.array([0.14, 0.11, 0.30, 0.03])
    data = {"g": np.tile(list("abcd"), 55), "n": np.tile(trials, 55) / 55, "y": np.tile(share, 55)}
    model = learn("y ~ C(g)", data, "binomial", weights="n")
    lower, upper = model.predict_interval({"g": ["d"]})
    assert model.predict({"g": list("abcd")}) == pytest.approx(share, rel=0.01)
    assert logit(upper) - logit(lower) == pytest.approx(2 * 1.96 / np.sqrt(400 * 0.03 * 0.97), rel=0.05)
    assert not has_note(model, "separate")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_grouped_rows_fit_as_the_rows_that_they_stand_for(learn, family):
    rng = np.random.default_rng(0)
    age = np.rint(rng.gamma(4, 8, 60_000)).clip(5, 90)
    rows = pd.DataFrame(
        {"age": age, "y": respond(rng, family, np.sin(age / 6) - 1), "day": np.arange(60_000) % 11}
    )
    groups = rows.groupby(["day", "age"]).y.agg(y="mean", n="size").reset_index()
    single, grouped = (
        OnlineGAM("y ~ s(age)", family).fit(rows),
        learn("y ~ s(age)", groups, family, weights="n"),
    )
    assert rms(eta(grouped, rows) - eta(single, rows)) < 0.025
    assert grouped.summary().edf["age"] == pytest.approx(single.summary().edf["age"], rel=0.45)
    assert not has_note(grouped, "quasi")


@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
def test_exposure_as_a_weight_equals_exposure_as_an_offset_in_any_unit(learn, unit):
    rng = np.random.default_rng(0)
    x, g = rng.random(4400), rng.integers(5, size=4400)
    exposure = np.where(g == 0, 1.0, 50.0) * np.exp(2 * x)
    count = rng.poisson(exposure * np.exp(first(x) + (g == 0)))
    data = {"x": x, "g": g, "e": exposure * unit}
    weighted = learn("y ~ s(x) + C(g)", data | {"y": count / data["e"]}, "poisson", weights="e")
    offset = learn("y ~ s(x) + C(g) + offset(log(e))", data | {"y": count}, "poisson")
    assert weighted.predict(data) * data["e"] == pytest.approx(offset.predict(data), rel=2e-3)
    assert np.diff(weighted.component("g", [1, 0])) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_weights_that_sum_to_one_are_rescaled_with_a_note(learn, family):
    data = draw(5500, family)
    with pytest.warns(FitWarning, match="rescaled"):
        small = learn("y ~ s(x1) + x2", data | {"w": np.full(5500, 1 / 5500)}, family, weights="w")
    plain = learn("y ~ s(x1) + x2", data, family)
    assert has_note(small, "rescaled")
    assert np.ravel(small.predict_interval(data)) == pytest.approx(
        np.ravel(plain.predict_interval(data)), rel=1e-6
    )


def test_survey_weights_taken_for_trials_are_named_and_the_advice_cures_them(learn):
    data = draw(11_000, "binomial") | {"w": np.random.default_rng(1).uniform(500, 3000, 11_000)}
    with pytest.warns(FitWarning, match="use the quasibinomial family"):
        rough = learn("y ~ s(x1)", data, "binomial", weights="w")
    cured = learn("y ~ s(x1)", data, "quasibinomial", weights="w")
    assert not has_note(rough, "resolution")
    assert not has_note(cured, "quasibinomial")
    assert np.std(cured.component("x1", GRID) - first(GRID)) < 0.1


@pytest.mark.parametrize("family", ["gaussian", "quasibinomial", "quasipoisson"])
def test_survey_weights_give_smooth_curves_and_the_errors_of_a_sandwich(learn, family):
    data = draw(5500, family.removeprefix("quasi"))
    rng = np.random.default_rng(1)
    data |= {"w": 1000 * rng.lognormal(0, 0.8, 5500), "z": rng.normal(size=5500), "v": rng.random(5500)}
    model = learn("y ~ s(x1) + s(x2) + z + s(v)", data, family, weights="w")
    mean, summary = model.predict(data), model.summary()
    variance = {"gaussian": 1, "quasibinomial": mean * (1 - mean), "quasipoisson": mean}[family]
    scores, information = data["w"] * (data["y"] - mean) * data["z"], data["w"] * variance * data["z"] ** 2
    assert summary.coefficients["z"][1] == pytest.approx(np.linalg.norm(scores) / information.sum(), rel=0.15)
    assert summary.p_values["v"] > 0.001
    assert summary.edf["v"] < 4
    assert np.std(model.component("x1", GRID) - first(GRID)) < 0.13


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize("link", ["log", "sqrt"])
def test_a_quasipoisson_fit_does_not_depend_on_the_responses_unit(learn, unit, link):
    g = np.arange(3300) % 6
    data = draw(3300, "poisson", extra=np.where(g == 0, -30 * (link == "log"), 0)) | {"g": g}
    plain, scaled = (
        learn("y ~ s(x1) + x2 + C(g)", data | {"y": data["y"] * each}, "quasipoisson", link=link)
        for each in (1, unit)
    )
    assert scaled.predict(data) / unit == pytest.approx(plain.predict(data), rel=1e-4)
    assert np.divide(scaled.predict_interval(data), unit) == pytest.approx(
        np.array(plain.predict_interval(data)), rel=1e-4
    )


@pytest.mark.parametrize("family", ["quasipoisson", "quasibinomial"])
def test_tiny_rates_are_fitted_as_their_groups_means(family):
    data = {"g": ["a", "b"] * 50, "y": np.array([1.0, 3.0, 1.2, 2.8] * 25) * 1e-6}
    fitted = OnlineGAM("y ~ C(g)", family).fit(data).predict({"g": ["a", "b"]})
    assert fitted == pytest.approx([1.1e-6, 2.9e-6], rel=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "quasipoisson"])
def test_heavy_rows_do_not_flatten_the_light_ones(learn, family):
    g = np.arange(660) % 6
    data = {"g": g, "y": 1.0 + g**2, "w": np.where(g < 3, 1e3, 1e-2)}
    assert learn("y ~ C(g)", data, family, weights="w").predict(data) == pytest.approx(data["y"], rel=2e-3)


def test_successes_and_failures_are_shares_and_trials():
    rng = np.random.default_rng(0)
    x, trials = rng.random(500), rng.integers(0, 40, 500)
    won = rng.binomial(trials, expit(2 * x - 1))
    shares = {"x": x, "y": won / np.maximum(trials, 1), "n": trials}
    expected = OnlineGAM("y ~ s(x)", "binomial", weights="n").fit(shares).predict(shares)
    pair = {"won": won, "lost": trials - won}
    for formula, X, y in (
        ("cbind(won, lost) ~ s(x)", {"x": x} | pair, None),
        ("cbind(won, lost) ~ s(x)", {"x": x}, pd.DataFrame(pair)),
        ("y ~ s(x)", {"x": x}, np.column_stack([won, trials - won])),
    ):
        assert OnlineGAM(formula, "binomial").fit(X, y).predict(shares) == pytest.approx(expected)
    with pytest.raises(InputError, match="binomial"):
        OnlineGAM("y ~ x").fit({"x": x}, pd.DataFrame(pair))


@pytest.mark.parametrize("shape", [0.7, 5])
def test_the_negative_binomials_shape_is_estimated(learn, shape):
    rng, data = np.random.default_rng(0), draw(22_000)
    data["y"] = rng.poisson(rng.gamma(shape, np.exp(1 + first(data["x1"])) / shape))
    model = learn("y ~ s(x1)", data, "negative_binomial")
    known = learn("y ~ s(x1)", data, "negative_binomial", shape=shape)
    assert has_note(learn("y ~ s(x1)", data, "poisson"), "more than Poisson")
    assert not has_note(model, "more than Poisson")
    assert model.status()["shape"] == pytest.approx(shape, rel=0.1)
    assert np.diff(model.band("x1", GRID), axis=0) == pytest.approx(
        np.diff(known.band("x1", GRID), axis=0), rel=0.2
    )
