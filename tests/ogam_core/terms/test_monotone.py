import numpy as np
import pytest

from ogam_core import OnlineGAM
from tests.ogam_core.streams import GRID, eta, has_note, respond, rms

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


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(("word", "sign"), [("increasing", -1), ("decreasing", 1)])
def test_a_curve_that_the_data_flatten_is_not_significant_and_a_note_says_why(learn, family, word, sign):
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 5500))
    data = {"x": x, "z": z, "y": respond(rng, family, sign * 2 * x**2 + z)}
    model = learn(f"y ~ s(x, monotone='{word}') + s(z)", data, family)
    assert model.summary().p_values["x"] > 0.5
    assert has_note(model, "data oppose", word)
    assert not has_note(model, "alike")


@pytest.mark.parametrize(
    ("truth", "is_opposed"),
    [(lambda x: 0.2 * x, False), (lambda x: 3.0 * (x > 0.9), False), (lambda x: 4 * (x - 0.5) ** 2, True)],
    ids=["slope", "step", "valley"],
)
def test_a_curve_that_rises_anywhere_is_significant(truth, is_opposed):
    rng = np.random.default_rng(0)
    x = rng.random(5000)
    model = OnlineGAM("y ~ s(x, monotone='increasing')").fit({"x": x, "y": rng.normal(truth(x), 0.5)})
    assert model.summary().p_values["x"] < 1e-6
    assert has_note(model, "data oppose") == is_opposed


def test_without_an_effect_a_monotone_term_is_seldom_significant_or_opposed():
    found = []
    for seed in range(40):
        x, y = np.random.default_rng(seed).normal(size=(2, 300))
        model = OnlineGAM("y ~ s(x, monotone='increasing')", method="tables").fit({"x": x, "y": y})
        found.append(model.summary().p_values["x"])
        assert not has_note(model, "data oppose")
    assert np.mean(np.less(found, 0.05)) <= 0.1
    assert min(found) < 0.2


def test_a_flattened_curve_is_not_alike_a_column_that_is_missing_in_the_same_rows():
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 4000))
    gone = rng.random(4000) < 0.1
    data = {"x": np.where(gone, np.nan, x), "z": np.where(gone, np.nan, z), "y": rng.normal(z - x + 2 * gone)}
    model = OnlineGAM("y ~ s(x, monotone='increasing') + s(z)", missing="level").fit(data)
    assert not has_note(model, "alike")


def test_the_search_leaves_a_monotone_term_alone():
    x, z, w = np.random.default_rng(0).random((3, 4000))
    data = {"x": x, "z": z, "w": w, "y": 4 * x * z + 4 * z * w + np.resize([-0.1, 0.1], 4000)}
    model = OnlineGAM("y ~ s(x, monotone='increasing') + s(z) + s(w)", interactions="auto").fit(data)
    assert model.interactions_ == ["z:w"]
