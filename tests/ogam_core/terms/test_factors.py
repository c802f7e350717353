"""Fixed and random effects, and columns that are factors without saying so."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ogam
from ogam_core import InputError, OnlineGAM
from tests.ogam_core.streams import feed, first, has_note, respond, rms, take

pytestmark = pytest.mark.filterwarnings("error")


def test_a_factor_is_least_squares_on_clean_data(learn):
    g = np.arange(66) % 22
    data = {"g": g, "y": 100.0 * g + np.random.default_rng(0).normal(size=66)}
    assert learn("y ~ C(g)", data).predict(data) == pytest.approx(
        (np.bincount(g, data["y"]) / 3)[g], abs=0.05
    )


def test_a_level_without_successes_stays_finite_and_hardly_moves_the_others():
    y = np.concatenate([np.arange(50) < successes for successes in (0, 5, 35)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ogam.FitWarning)
        model = OnlineGAM("y ~ C(g)", "binomial").fit({"g": np.repeat(["a", "b", "c"], 50), "y": y})
    none, *others = model.predict({"g": ["a", "b", "c"]})
    assert 1e-3 < none < 0.02
    assert others == pytest.approx([0.1, 0.7], abs=0.012)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_nested_factors_predict_as_the_finer_one_and_are_named(learn, family):
    rng = np.random.default_rng(0)
    town = rng.integers(12, size=11_000)
    data = {"town": town, "state": town // 4, "y": respond(rng, family, np.sin(town))}
    model = learn("y ~ C(state) + C(town)", data, family)
    assert model.predict(data) == pytest.approx(
        (np.bincount(town, data["y"]) / np.bincount(town))[town], abs=0.01
    )
    assert has_note(model, "state and town are too alike")
    assert np.isnan(model.summary().p_values["state"])


def test_a_random_effect_is_the_textbook_one_for_balanced_groups():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 1.5, (300, 1)) + rng.normal(10, 2, (300, 6))
    within, between = y.var(axis=1, ddof=1).mean(), y.mean(axis=1).var(ddof=1)
    variance = between - within / 6
    model = OnlineGAM("y ~ re(g)").fit({"g": np.repeat(np.arange(300), 6), "y": y.ravel()})
    summary = model.summary()
    assert summary.standard_deviations["g"] == pytest.approx(np.sqrt(variance), rel=0.01)
    assert model.component("g", np.arange(300)) == pytest.approx(
        variance / between * (y.mean(axis=1) - y.mean()), abs=0.02
    )
    assert summary.coefficients["intercept"] == pytest.approx((y.mean(), np.sqrt(between / 300)), rel=0.01)
    assert model.predict({"g": ["new"]}) == pytest.approx(y.mean())


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_crossed_random_effects_are_learned_and_their_intervals_cover(learn, family):
    rng, shares = np.random.default_rng(0), 1 / np.arange(10, 1510)
    users, items = rng.normal(0, 0.6, 1500), rng.normal(0, 0.3, 300)
    data = {
        "user": rng.choice(1500, 22_000, p=shares / shares.sum()),
        "item": rng.integers(300, size=22_000),
        "x": rng.random(22_000),
    }
    truth = first(data["x"]) + users[data["user"]] + items[data["item"]]
    model = learn("y ~ s(x) + re(user) + re(item)", data | {"y": respond(rng, family, truth)}, family)
    assert model.status()["standard_deviations"] == pytest.approx({"user": 0.6, "item": 0.3}, rel=0.2)
    mean, (lower, upper) = model._learner.spec.distribution.link.mean(truth), model.predict_interval(data)
    assert 0.91 < np.mean((lower < mean) & (mean < upper)) < 0.985


def test_a_covariate_of_the_groups_is_only_as_certain_as_their_number_allows():
    rng = np.random.default_rng(0)
    size, effect, g = rng.normal(size=40), rng.normal(size=40), np.arange(8000) % 40
    y = effect[g] + rng.normal(size=8000)
    expected = stats.linregress(size, np.bincount(g, y) / 200)
    summary = OnlineGAM("y ~ size + re(g)").fit({"size": size[g], "g": g, "y": y}).summary()
    assert summary.coefficients["size"] == pytest.approx((expected.slope, expected.stderr), rel=0.05)
    assert summary.p_values["size"] == pytest.approx(expected.pvalue, abs=0.03)


@pytest.mark.slow
def test_a_hundred_thousand_levels_take_room_only_for_the_pairs_that_occur(tmp_path):
    rng = np.random.default_rng(0)
    effect, g, x = rng.normal(size=110_000), rng.integers(110_000, size=330_000), rng.random(330_000)
    data = {"g": g, "x": x, "y": first(x) + effect[g] + rng.normal(size=330_000)}
    halves = [feed(OnlineGAM("y ~ s(x) + re(g)"), take(data, slice(at, None, 2)), 80_000) for at in (0, 1)]
    ogam.save(halves[0].merge(halves[1]), tmp_path / "store")
    model = ogam.load(tmp_path / "store")
    summary = model.summary()
    assert len(summary.coefficients) == 1 + len(np.unique(g)) > 100_000
    assert summary.standard_deviations["g"] == pytest.approx(1, rel=0.1)
    assert rms(model.component("g", g) - effect[g]) < 0.52
    assert (
        sum(file.stat().st_size for file in (tmp_path / "store").rglob("*")) < 40e6
    )  # a dense table has 210 MB


def test_thin_levels_draw_a_note_and_are_random_in_a_model_without_a_formula():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"shop": rng.integers(400, size=2000).astype(str), "size": rng.choice(["S", "L"], 2000)}
    )
    y = rng.normal(size=2000)
    assert has_note(OnlineGAM("y ~ C(shop) + C(size)").fit(frame, y), "re(shop)")
    with pytest.warns(ogam.FitWarning, match="shop holds whole numbers as text"):
        assert OnlineGAM().fit(frame, y).status()["formula"] == "y ~ re(shop) + C(size)"


@pytest.mark.parametrize("levels", [pd.Categorical([1, 2, 3]), np.array(["low", "mid", "top"])])
def test_a_bare_column_of_categories_is_a_factor_for_good(levels, tmp_path):
    k = np.arange(600) % 3
    frame = pd.DataFrame({"g": levels[k], "x": np.arange(600) / 600, "y": 2.0 * (k == 1)})
    model = (
        OnlineGAM("y ~ g + x", warmup_rows=100)
        .partial_fit(frame[:300])
        .partial_fit(frame[300:].astype({"g": object}))
    )
    ogam.save(model, tmp_path / "store")
    assert ogam.load(tmp_path / "store").predict(frame[:3]) == pytest.approx([0, 2, 0], abs=1e-3)
    assert model.status()["formula"] == "y ~ g + x"


@pytest.mark.parametrize(
    ("term", "values", "cure"),
    [
        ("s(hour(t))", np.arange(24), r"s\(t, cyclic=\(0, 24\)\)"),
        ("C(weekday(t))", 45_292.5 + np.arange(24), "save them as dates"),
        ("s(dayofyear(t))", 20_240_101 + np.arange(24), "2024-01-31"),
    ],
)
def test_a_calendar_function_of_numbers_that_are_not_times_says_what_to_write(term, values, cure):
    with pytest.raises(InputError, match=cure):
        OnlineGAM(f"y ~ {term}").fit({"t": values, "y": np.ones(24)})


def test_times_keep_their_meaning_as_milliseconds():
    times = pd.date_range("2024-01-01", periods=200, freq="D")
    model = OnlineGAM("y ~ t").fit({"t": times, "y": np.arange(200.0)})
    assert model.predict({"t": times.as_unit("ms").asi8}) == pytest.approx(np.arange(200), abs=0.01)


@pytest.mark.parametrize("block", [1000, 5000])
def test_junk_levels_make_way_for_a_real_one_and_long_ones_are_rejected(block):
    rng, model = np.random.default_rng(0), OnlineGAM("y ~ C(g)", warmup_rows=500)
    model.partial_fit({"g": ["old"] * 600, "y": rng.normal(1, 0.1, 600)})
    with warnings.catch_warnings(action="ignore", category=ogam.FitWarning):
        for start in range(0, 5000, block):
            junk = [f"junk{start + at}" for at in range(block)]
            model.partial_fit({"g": junk, "y": rng.normal(2, 0.1, block)})
        model.partial_fit({"g": ["new"] * 100 + ["x" * 900_000], "y": rng.normal(7, 0.1, 101)})
    assert model.catch_up().predict({"g": ["old", "new"]}) == pytest.approx([1, 7], abs=0.05)
    assert len(model.summary().coefficients) < 1100
    assert model.status()["rejected_by_reason"] == {"g is longer than 500 characters": 1}
