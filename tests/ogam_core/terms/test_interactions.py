"""Interactions that the formula states."""

import numpy as np
import pandas as pd
import pytest

import ogam
from ogam_core import OnlineGAM
from tests.ogam_core.streams import GRID, eta, feed, respond, rms, take

pytestmark = pytest.mark.filterwarnings("error")


SHAPES = {
    "s(x) * s(z)": lambda d: np.sin(3 * d["x"]) * np.cos(4 * d["z"]),
    "s(x, cyclic=(0, 1)) * C(g)": lambda d: np.sin(2 * np.pi * d["x"] + d["g"]) / 2,
    "C(g) * C(h)": lambda d: np.sin(d["g"] * d["h"]) / 2,
    "x * C(g)": lambda d: (d["x"] - 0.5) * (d["g"] - 1.5),
    "s(x) * z": lambda d: np.sin(5 * d["x"]) * d["z"],
    "x * z": lambda d: 2 * d["x"] * d["z"] - 0.5,
}


def rows(terms, count=11_000, family="gaussian", seed=0):
    rng = np.random.default_rng(seed)
    data = {
        "x": rng.random(count),
        "z": rng.random(count),
        "g": rng.integers(4, size=count),
        "h": rng.integers(3, size=count),
    }
    truth = SHAPES[terms](data)
    return data | {"y": respond(rng, family, truth), "truth": truth}


@pytest.mark.parametrize(
    ("terms", "family"),
    list(zip(SHAPES, ["gaussian", "poisson", "binomial", "gamma", "gaussian", "poisson"], strict=True)),
)
def test_any_two_kinds_of_term_interact(learn, terms, family):
    model, fresh = learn(f"y ~ {terms}", rows(terms, family=family), family), rows(terms, 2000, seed=1)
    (name,) = model.interactions_
    assert rms(eta(model, fresh) - fresh["truth"]) < (0.09 if family in ("binomial", "poisson") else 0.05)
    assert model.component(name, fresh) == pytest.approx(model.explain(fresh)[name])
    assert model.summary().p_values[name] < 1e-9
    mean, (lower, upper) = (
        model._learner.spec.distribution.link.mean(fresh["truth"]),
        model.predict_interval(fresh),
    )
    assert np.mean((lower < mean) & (mean < upper)) > 0.8


@pytest.mark.parametrize("terms", ["x * z", "x * C(g)"])
def test_a_product_of_related_columns_is_the_least_squares_one(learn, terms):
    rng = np.random.default_rng(0)
    g = rng.integers(4, size=11_000)
    data = {"g": g, "x": rng.normal(g), "z": rng.normal(g)}
    truth = SHAPES[terms](data)
    assert rms(learn(f"y ~ {terms}", data | {"y": rng.normal(truth, 0.01)}).predict(data) - truth) < 0.002


def test_the_main_effects_hold_the_margins_means():
    data = rows("x * z", 30_000)  # 2xz = (x − ½) + (z − ½) + 2 (x − ½)(z − ½) + ½
    model = OnlineGAM("y ~ s(x):s(z)").fit(data)
    assert model.component("x", GRID) == pytest.approx(GRID - 0.5, abs=0.03)
    assert model.component("z:x", {"x": GRID, "z": 0.8}) == pytest.approx(0.6 * (GRID - 0.5), abs=0.07)
    lower, upper = model.band("x:z", data)
    truth = 2 * (data["x"] - 0.5) * (data["z"] - 0.5)
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
    assert np.mean(upper - lower) < 0.2


@pytest.mark.parametrize(
    ("terms", "order"), [("s(x) * s(z)", "x"), ("s(x, cyclic=(0, 1)) * C(g)", "g"), ("x * C(g)", "x")]
)
def test_moving_axes_and_late_levels_end_near_the_batch_fit(terms, order):
    data = rows(terms, 20_000)
    model = feed(
        OnlineGAM(f"y ~ {terms}", warmup_rows=1000), take(data, np.argsort(data[order], kind="stable")), 1000
    )
    batch = OnlineGAM(f"y ~ {terms}").fit(data)
    assert rms(model.predict(data) - data["truth"]) < 1.3 * rms(batch.predict(data) - data["truth"]) + 0.003


@pytest.mark.parametrize("terms", SHAPES)
def test_shards_merge_and_are_stored_whatever_their_axes_centres_and_levels(terms, tmp_path):
    data = rows(terms, 16_000)
    side = (data["x"] + data["z"] < 1) & (data["g"] < 3)
    shards = [
        OnlineGAM(f"y ~ {terms}", warmup_rows=1000).partial_fit(take(data, each)) for each in (side, ~side)
    ]
    merged = shards[0].merge(shards[1])
    batch = OnlineGAM(f"y ~ {terms}").fit(data)
    assert rms(merged.predict(data) - data["truth"]) < 1.3 * rms(batch.predict(data) - data["truth"]) + 0.003
    ogam.save(merged, tmp_path / "store")
    assert np.array_equal(
        ogam.load(tmp_path / "store").partial_fit(data).predict(data), merged.partial_fit(data).predict(data)
    )


@pytest.mark.parametrize("terms", ["s(x) * C(g)", "x * C(g)"])
def test_missing_values_interact_and_a_new_level_does_not(terms):
    data = rows("x * C(g)")
    gone = np.arange(11_000) % 5 == 0
    truth = np.where(gone, data["g"] % 2, data["truth"])
    data |= {"x": np.where(gone, np.nan, data["x"]), "y": data["y"] - data["truth"] + truth}
    model = feed(OnlineGAM(f"y ~ {terms}", missing="level", warmup_rows=1000), data, 2000)
    assert rms(model.predict(data) - truth) < 0.045
    assert model.component("x:g", {"x": [0.1, np.nan], "g": "new"}).tolist() == [0, 0]


def test_calendar_terms_interact():
    times = pd.date_range("2024-01-01", periods=12_000, freq="17min")
    truth = np.where(times.day_of_week < 5, 1, -1) * np.sin(2 * np.pi * (times.hour + times.minute / 60) / 24)
    data = {"t": times, "y": np.random.default_rng(0).normal(truth, 0.3)}
    model = OnlineGAM("y ~ s(hour(t)) * C(weekday(t))").partial_fit(data)
    assert rms(model.predict(data) - truth) < 0.07
    found = model.component("hour(t):weekday(t)", {"hour(t)": [6, 6], "weekday(t)": [0, 6]})
    assert found[0] - found[1] == pytest.approx(2, abs=0.2)


def test_an_interaction_drifts_alone_and_is_forgotten():
    terms = "s(x) * s(z)"
    before, after = rows("x * z", 30_000), rows("x * z", 30_000, seed=1)
    after["y"] -= 4 * (after["x"] - 0.5) * (after["z"] - 0.5)
    model = feed(OnlineGAM(f"y ~ {terms}", half_life=5000), before, 1250)
    assert not any(each["alarm"] for each in model.status()["drift"].values())
    drift = feed(model, take(after, slice(2500)), 1250).status()["drift"]
    assert [name for name, each in drift.items() if each["alarm"]] == ["x:z"]
    assert feed(model, take(after, slice(2500, None)), 1250).component(
        "x:z", {"x": [0.9], "z": [0.9]}
    ) == pytest.approx(-0.32, abs=0.1)


def test_a_few_rows_and_a_constant_margin_give_a_finite_fit():
    data = rows("s(x) * s(z)", 12) | {"h": np.zeros(12), "z": np.full(12, 2.0)}
    model = OnlineGAM("y ~ s(x) * s(z) + s(x) * C(h) + C(g):C(h)").fit(data)
    assert np.isfinite(np.ravel(model.predict_interval(data))).all()
    assert "x:z" in str(model.summary())


def test_the_plot_draws_a_heat_map_or_a_curve_for_each_level():
    data = rows("s(x) * s(z)", 3000)
    data = take(data, data["x"] + data["z"] < 1.4)
    panels = {
        axes.get_title("left").split()[0]: axes
        for axes in OnlineGAM("y ~ s(x) * s(z) + C(g):s(x)").fit(data).plot().axes
        if axes.get_title("left")
    }
    opacity = panels["x:z"].collections[0].get_alpha()
    assert (opacity[-1, -1], opacity.max()) == (0, 1)
    assert len(panels["g:x"].get_legend().get_texts()) == 4
