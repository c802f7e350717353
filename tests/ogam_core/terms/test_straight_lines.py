"""However its axis bends, a curve's smoothest form is a line in the column's own units."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from ogam_core import OnlineGAM
from ogam_core.terms.cells import TermUsage
from tests.ogam_core.streams import eta, respond, rms

pytestmark = pytest.mark.filterwarnings("error")


def heaped(rng, rows):
    return np.where(rng.random(rows) < 0.6, rng.choice([0.5, 1.0, 2.0], rows), rng.uniform(0.1, 4, rows))


COLUMNS = {
    "heaped": heaped,
    "skewed": lambda rng, rows: rng.gamma(2, 0.4, rows),
    "mostly zero": lambda rng, rows: rng.exponential(size=rows) * (rng.random(rows) < 0.3),
}
AT = np.array([0.3, 0.7, 0.9, 0.98, 1.02, 1.25, 2.1])


def slopes(model):
    return np.diff(model.component("x", AT)) / np.diff(AT)


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_line_comes_out_as_the_linear_terms_fit(learn, column, family):
    """Noise passes for a slight bend in about one sample of ten, so the best of three must be exact."""
    gaps = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = COLUMNS[column](rng, 3300)
        data = {"x": x, "y": respond(rng, family, x - 1)}
        slope = OnlineGAM("y ~ x", family).fit(data).summary().coefficients["x"][0]
        gaps.append(np.abs(slopes(learn("y ~ s(x)", data, family)) / slope - 1).max())
    assert min(gaps) < 0.01
    assert max(gaps) < 0.5


@pytest.mark.parametrize("options", ["bandwidth=0.05", "bandwidth=0.4", "monotone='increasing'"])
def test_any_bandwidth_reproduces_a_line(learn, options):
    rng = np.random.default_rng(0)
    x = heaped(rng, 5500)
    model = learn(f"y ~ s(x, {options})", {"x": x, "y": rng.normal(x, 0.01)})
    assert slopes(model) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["candidates", "tables"])
def test_a_few_groups_of_trials_fit_about_as_well_as_the_line_that_is_nearly_true(method):
    dose = np.geomspace(0.1, 10, 25)
    truth, errors = -2 + 0.45 * dose - 0.005 * dose**2, []
    for seed in range(12):
        data = {
            "x": dose,
            "n": np.full(25, 60),
            "y": np.random.default_rng(seed).binomial(60, expit(truth)) / 60,
        }
        fits = (OnlineGAM(each, "binomial", weights="n", method=method) for each in ("y ~ s(x)", "y ~ x"))
        errors.append([rms(eta(model.fit(data), data) - truth) for model in fits])
    curve, line = np.mean(errors, axis=0)
    assert curve < 1.15 * line


def test_rare_events_with_a_linear_effect_of_a_bell_shaped_column(learn):
    rng = np.random.default_rng(0)
    x = rng.normal(size=11_000)
    data = {"x": x, "y": respond(rng, "binomial", 2.5 * x - 6)}
    line = OnlineGAM("y ~ x", "binomial").fit(data).predict(data)
    assert rms(learn("y ~ s(x)", data, "binomial").predict(data) - line) < 0.003


def test_a_term_from_an_older_store_keeps_its_basis_until_its_axis_is_reviewed():
    x = heaped(np.random.default_rng(0), 2000)
    usage = OnlineGAM("y ~ s(x)").fit({"x": x, "y": x})._learner.fitted.tables.usage(0)
    old = replace(usage.term, fits_in_units=False)
    gaps = old.smoother.grid.centres()[:, None] - np.linspace(0, 1, 65)
    kernel, along = np.split(old.smoother.basis(1.0), 2, axis=1)
    assert along == pytest.approx(kernel * gaps)
    assert kernel[0, 1] > 2 * kernel[0, -8]
    assert old.covering([TermUsage(old, usage.coverage, usage.counts)]).fits_in_units
