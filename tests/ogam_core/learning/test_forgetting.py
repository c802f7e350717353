"""Forgetting, and the signal that says which effect has changed."""

import numpy as np
import pytest

from ogam_core import OnlineGAM
from tests.ogam_core.streams import GRID, curve_error, draw, feed, first, respond, second, take

FORMULA = "y ~ s(x1) + s(x2) + z + C(g)"


def stream(rows, family, seed, changed=None, level=0.0):
    """x1, x2 and z are correlated, so that a change in one could be blamed on another."""
    rng = np.random.default_rng(seed)
    x1 = rng.random(rows)
    x2, z, g = (x1 + rng.random(rows)) / 2, rng.normal(x1), rng.integers(5, size=rows)
    parts = {"x1": first(x1), "x2": second(x2), "z": 0.2 * z, "g": 0.3 * np.cos(g)}
    eta = level + sum(-part if name == changed else part for name, part in parts.items())
    return {"x1": x1, "x2": x2, "z": z, "g": g, "y": respond(rng, family, eta)}


def alarms(model):
    return {name for name, test in model.status()["drift"].items() if test["alarm"]}


@pytest.mark.parametrize("method", ["candidates", "tables"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_forgetting_tracks_a_changed_curve_and_the_signal_names_that_term_alone(family, method):
    model = feed(OnlineGAM(FORMULA, family, method=method, half_life=6000), stream(24_000, family, 0), 1500)
    assert not alarms(model)
    later, named = stream(30_000, family, 1, changed="x1"), set()
    for start in range(0, 30_000, 1500):
        named |= alarms(model.partial_fit(take(later, slice(start, start + 1500))))
    assert named == {"x1"}
    # After five half-lives 1/32 of the old curve is left: 0.037 rms, beside the noise.
    assert curve_error(model, truth=lambda x: -first(x)) < 0.1


@pytest.mark.parametrize("changed", ["x2", "z", "g"])
def test_the_signal_names_any_kind_of_term_without_forgetting(changed):
    model = feed(OnlineGAM(FORMULA, "poisson"), stream(40_000, "poisson", 0), 10_000)
    assert alarms(model.partial_fit(stream(10_000, "poisson", 1, changed))) == {changed}


@pytest.mark.parametrize("order", ["g", "x1"])
def test_a_new_level_or_a_new_stretch_of_an_axis_is_not_a_change(order):
    data, model = stream(40_000, "poisson", 0), OnlineGAM(FORMULA, "poisson")
    for block in np.split(np.argsort(data[order], kind="stable"), 8):
        assert not alarms(model.partial_fit(take(data, block)))


def test_a_shift_of_the_whole_response_is_blamed_on_no_term():
    model = feed(OnlineGAM(FORMULA), stream(40_000, "gaussian", 0), 10_000)
    assert not alarms(model.partial_fit(stream(5000, "gaussian", 1, level=1.0)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "level", "half_life"), [("gaussian", 0, None), ("binomial", -4, None), ("poisson", 0, 40_000)]
)
def test_p_values_of_a_stationary_stream_are_no_smaller_than_chance(family, level, half_life):
    model, p_values = OnlineGAM(FORMULA, family, half_life=half_life, candidates=2), []
    for seed in range(80):
        model.partial_fit(stream(10_000, family, seed, level=level))
        assert not alarms(model)
        p_values += [test["p_value"] for test in model.status()["drift"].values()]
    # 5 %, and two standard errors of a share of 320.
    assert np.mean(np.array(p_values) < 0.05) < 0.075


def test_bandwidths_and_bands_follow_the_effective_sample_size():
    effective = round(2 * 4000 / np.log(2))  # (Σd)² / Σd² for an exponential decay
    fading = feed(OnlineGAM("y ~ s(x1) + s(x2)", half_life=4000), draw(60_000), 1000)
    same = OnlineGAM("y ~ s(x1) + s(x2)").fit(draw(effective, seed=1))
    assert fading.bandwidths_["x1"] == pytest.approx(same.bandwidths_["x1"], rel=0.15)
    widths = [np.diff(model.band("x1", GRID), axis=0).mean() for model in (fading, same)]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)
