import numpy as np
import pytest
from scipy import integrate, stats

from ogam_core import InputError, OnlineGAM
from ogam_core.model.families import FAMILIES, make_family
from tests.ogam_core.streams import curve_error, draw, feed, first, second

PARAMETERS = {"tweedie": {"power": 1.4}, "negative_binomial": {"shape": 2.5}}
EVERY = [(name, link) for name, kind in FAMILIES.items() for link in kind.links]
MEANS = np.array([0.15, 0.4, 0.85])
RESPONSES = np.array([0.9, 0.3, 0.05])
STEP = 1e-4


def family_of(name, link):
    return make_family(name, link, **PARAMETERS.get(name, {}))


def at(family, y, eta):
    return family.derivatives(y, eta, family.link.mean(eta))


@pytest.mark.parametrize(("name", "link"), EVERY)
def test_score_is_the_derivative_of_the_quasi_likelihood(name, link):
    family = family_of(name, link)
    eta = family.link.eta(MEANS)
    assert family.link.mean(eta) == pytest.approx(MEANS)
    up, down = (family.deviance(RESPONSES, family.link.mean(eta + step)) for step in (STEP, -STEP))
    assert at(family, RESPONSES, eta).score == pytest.approx(-(up - down) / (4 * STEP), rel=1e-5)


@pytest.mark.parametrize(("name", "link"), EVERY)
def test_second_and_third_derivatives_match_numerical_ones(name, link):
    family = family_of(name, link)
    eta = family.link.eta(MEANS)
    observed = link in ("log", "logit") and name not in ("gaussian", "inverse_gaussian")
    # The expected derivatives are the observed ones of a response that equals its mean.
    y = RESPONSES if observed else MEANS
    step = STEP * np.maximum(np.abs(eta), 1)
    up, here, down = (at(family, y, eta + times * step).score for times in (1, 0, -1))
    found = at(family, RESPONSES, eta)
    assert found.information == pytest.approx(-(up - down) / (2 * step), rel=1e-5)
    assert 2 * found.bend == pytest.approx((up - 2 * here + down) / step**2, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_deviance_is_the_integral_that_defines_it(name):
    family = family_of(name, None)
    for y, mean in zip(RESPONSES, MEANS, strict=True):
        area, _ = integrate.quad(lambda m, y=y: (y - m) / family.variance(np.array(m)), mean, y)
        assert family.deviance(np.array([y]), np.array([mean]))[0] == pytest.approx(2 * area)


def test_deviance_of_classes_and_zero_counts_is_twice_the_log_likelihood_ratio():
    y, mean = np.array([0.0, 1.0]), np.array([0.3, 0.8])
    assert family_of("binomial", None).deviance(y, mean) == pytest.approx(
        -2 * stats.bernoulli.logpmf(y, mean)
    )
    ratio = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mean)
    assert family_of("poisson", None).deviance(y, mean) == pytest.approx(2 * ratio)


def sample(rng, name, mean):
    """Responses with this mean, and their dispersion."""
    if "binomial" in name and name != "negative_binomial":
        return (rng.random(len(mean)) < mean).astype(float), 1
    if name == "tweedie":
        events = rng.poisson(mean**0.6 / (0.5 * 0.6))
        return rng.gamma(events * 0.6 / 0.4, 0.5 * 0.4 * mean**0.4), 0.5
    return {
        "gaussian": lambda: (rng.normal(mean, 0.3), 0.09),
        "poisson": lambda: (rng.poisson(mean), 1),
        "quasipoisson": lambda: (3 * rng.poisson(mean / 3), 3),
        "negative_binomial": lambda: (rng.negative_binomial(2.5, 2.5 / (2.5 + mean)), 1),
        "gamma": lambda: (rng.gamma(4, mean / 4), 0.25),
        "inverse_gaussian": lambda: (rng.wald(mean, 10), 0.1),
    }[name]()


@pytest.mark.parametrize(("name", "link"), EVERY)
def test_every_family_and_link_recovers_its_means_and_dispersion(name, link):
    rng, family = np.random.default_rng(1), family_of(name, link)
    data = draw(30_000)
    signal = first(data["x1"]) + second(data["x2"])
    if family.link.unitless:
        eta = signal * 0.7 + (link == "log")
    else:
        eta = family.link.eta(np.array(3.0)) * (1 + 0.4 * signal)
    mean = family.link.mean(eta)
    data["y"], dispersion = sample(rng, name, mean)
    model = feed(OnlineGAM("y ~ s(x1) + s(x2)", name, link=link, **PARAMETERS.get(name, {})), data, 5000)
    assert np.std(model.predict(data) - mean) < 0.15 * np.std(mean)
    assert model.status()["dispersion"] == pytest.approx(dispersion, rel=0.06)


def test_binomial_responses_may_be_booleans_or_proportions_with_weights():
    rng, data = np.random.default_rng(2), draw(4000, "binomial")
    numbers = OnlineGAM("y ~ s(x1) + s(x2)", "binomial").fit(data)
    booleans = OnlineGAM("y ~ s(x1) + s(x2)", "binomial").fit(data | {"y": data["y"] > 0})
    assert booleans.predict(data) == pytest.approx(numbers.predict(data))

    trials = rng.integers(20, 200, 4000)
    shares = rng.binomial(trials, 1 / (1 + np.exp(-first(data["x1"])))) / trials
    grouped = OnlineGAM("y ~ s(x1)", "binomial", weights="n").fit(data | {"y": shares, "n": trials})
    assert curve_error(grouped) < 0.02


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "binomial", "link": "sqrt"}, "logit, probit, cloglog"),
        ({"family": "tweedie"}, "needs its power"),
        ({"family": "tweedie", "power": 0.5}, "from 1 to 3"),
        ({"family": "gamma", "shape": 2}, "takes no shape"),
        ({"method": "table"}, "Did you mean 'tables'"),
        ({"candidates": 0}, "whole number"),
        ({"half_life": 3}, "number of rows"),
        ({"bandwidth": 0.1}, r"s\(x, bandwidth=0.1\)"),
    ],
)
def test_wrong_options_name_the_fix(options, words):
    with pytest.raises(InputError, match=words):
        OnlineGAM("y ~ s(x1)", **options).fit(draw(50))
