import numpy as np
import pytest

from ogam_core import OnlineGAM
from tests.ogam_core.streams import GRID, eta, respond, rms

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("family", "direction"), [("gaussian", 1), ("binomial", -1), ("gamma", 1)])
def test_a_monotone_curve_holds_exactly_and_follows_what_it_can(learn, family, direction):
    rng = np.random.default_rng(0)
    x = rng.random(11_000)
    truth = direction * (np.tanh(12 * (x - 0.3)) + (x > 0.8) * 0.5)
    data = {"x": x, "z": rng.random(11_000), "y": respond(rng, family, truth)}
    word = "increasing" if direction > 0 else "decreasing"
    model = learn(f"y ~ s(x, monotone='{word}') + s(z)", data, family)
    line = {"x": np.linspace(-0.5, 1.5, 30_001), "z": np.full(30_001, 0.5)}
    assert (direction * np.diff(model.predict(line)) >= 0).all()
    assert (direction * np.diff(model._scorer.export()["terms"][0]["y"]) >= 0).all()
    assert rms(eta(model, data) - truth) < (0.13 if family == "binomial" else 0.07)


def test_the_other_terms_adjust_to_the_constraint(learn):
    """y falls with x, which may only rise. So x is flat, and z takes the slope that it has alone."""
    rng = np.random.default_rng(0)
    x = rng.random(11_000)
    z = x + rng.normal(0, 0.3, 11_000)
    data = {"x": x, "z": z, "y": z - 3 * x + rng.normal(0, 0.1, 11_000)}
    model = learn("y ~ s(x, monotone='increasing') + z", data)
    assert np.ptp(model.component("x", GRID)) < 0.01
    assert model.summary().coefficients["z"][0] == pytest.approx(np.polyfit(z, data["y"], 1)[0], abs=0.01)


def test_the_search_leaves_a_monotone_term_alone():
    x, z, w = np.random.default_rng(0).random((3, 4000))
    data = {"x": x, "z": z, "w": w, "y": 4 * x * z + 4 * z * w + np.resize([-0.1, 0.1], 4000)}
    model = OnlineGAM("y ~ s(x, monotone='increasing') + s(z) + s(w)", interactions="auto").fit(data)
    assert model.interactions_ == ["z:w"]
