"""Awkward data gives a finite, sensible fit, or a message that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest

from ogam_core import FitWarning, InputError, OnlineGAM, PredictionWarning
from ogam_core.fitting.blocks import LocalBlock
from ogam_core.terms.factor import MAX_LEVELS
from tests.ogam_core.streams import GRID, curve_error, draw, feed, first, respond, second, take

FORMULA = "y ~ s(x1) + s(x2)"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["candidates", "tables"])
def gam(request):
    def make(formula=FORMULA, family="gaussian", **options):
        return OnlineGAM(formula, family, method=request.param, **{"warmup_rows": 2000, **options})

    return make


def test_perfect_separation_gives_a_steep_finite_curve_and_says_why(gam):
    data = draw(12_000)
    data["y"] = data["x1"] > 0.5
    with pytest.warns(FitWarning, match="separate the classes"):
        model = feed(gam(family="binomial"), data, 2000)
    low, high = model.predict({"x1": [0.4, 0.6], "x2": [0.5, 0.5]})
    assert 0 < low < 0.02
    assert 0.98 < high < 1
    assert np.isfinite(model.band("x1", GRID)).all()


def test_a_block_of_one_class_is_absorbed_like_any_other(gam):
    data = draw(20_000, "binomial")
    order = np.arange(20_000)
    order[10_000:12_000] = 10_000 + np.argsort(data["y"][10_000:12_000])
    assert curve_error(feed(gam(family="binomial"), take(data, order), 500)) < 0.1


def test_a_warm_up_of_one_class_waits_for_the_other(gam):
    data = draw(30_000, "binomial", extra=-3)
    data["y"][:3000] = 0
    model = feed(gam(family="binomial"), take(data, slice(3000)), 1000)
    assert model.predict(data).max() < 0.001
    assert "has been 0 in every row" in model.status()["notes"][0]
    feed(model, take(data, slice(3000, None)), 1000)
    assert model.predict(data).mean() == pytest.approx(data["y"].mean(), rel=0.05)
    assert curve_error(model) < 0.15


def test_a_stream_of_one_class_stays_finite_and_says_so(gam):
    with pytest.warns(FitWarning, match="has been 1 in every row"):
        model = feed(gam(family="binomial", warmup_rows=200), draw(8000) | {"y": np.ones(8000)}, 1000)
    assert (model.predict(draw(100)) > 0.999).all()


def test_counts_in_the_millions(gam):
    model = feed(gam(family="poisson"), draw(10_000, "poisson", extra=15), 2000)
    assert curve_error(model) < 0.003
    assert model.predict({"x1": [0.25], "x2": [0.5]}) == pytest.approx(np.exp(15.5 + 0.8 - 0.25), rel=0.01)


@pytest.mark.parametrize("term", ["s(k)", "k", "C(k)"])
@pytest.mark.parametrize("value", [0.0, 7.3])
def test_a_constant_column_has_no_effect(gam, term, value):
    model = feed(gam(f"{FORMULA} + {term}"), draw(8000) | {"k": np.full(8000, value)}, 2000)
    assert model.component("k", [value, 100]) == pytest.approx(0, abs=1e-6)
    assert curve_error(model) < 0.04
    assert np.isfinite(model.band("k", [value])).all()


def test_a_constant_response_is_predicted_exactly(gam):
    assert feed(gam(), draw(45_000) | {"y": np.full(45_000, 3.0)}, 15_000).predict(draw(5)) == pytest.approx(
        3
    )


@pytest.mark.parametrize("effects", [(0, 1.5), (0, 2, -1)])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_covariate_with_two_or_three_values(gam, effects, is_sorted):
    k = np.random.default_rng(1).integers(len(effects), size=12_000)
    k = np.sort(k) if is_sorted else k
    model = feed(gam(f"{FORMULA} + s(k)"), draw(12_000, extra=np.take(effects, k)) | {"k": k}, 2000)
    found = model.component("k", np.arange(len(effects)))
    assert found - found[0] == pytest.approx(effects, abs=0.06)


def test_a_wide_gap_is_bridged_with_a_wider_band(gam):
    data = draw(20_000)
    model = feed(gam(), take(data, np.abs(data["x1"] - 0.5) > 0.25), 2000)
    left, middle, right = model.component("x1", [0.24, 0.5, 0.76])
    assert left - right == pytest.approx(first(0.24) - first(0.76), abs=0.15)
    assert right < middle < left
    lower, upper = model.band("x1", [0.15, 0.5])
    assert (upper - lower)[1] > 3 * (upper - lower)[0]


@pytest.mark.parametrize("terms", ["s(x1) + s(twin)", "s(x1) + twin", "s(x1) + twin + triplet"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_identical_covariates_predict_as_one_does(gam, terms, family):
    data = draw(10_000, family)
    data |= {"twin": data["x1"], "triplet": data["x1"]}
    model = feed(gam(f"y ~ {terms} + s(x2)", family), data, 2000)
    parts = model.explain(data)
    assert np.std(sum(parts.values()) - first(data["x1"]) - second(data["x2"])) < 0.06
    assert np.abs(parts["twin"]).max() < 10
    assert any("x1 and twin are too alike" in note for note in model.status()["notes"])


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e12, 0), (1, 1e9)])
def test_the_units_of_covariates_and_response_do_not_matter(gam, scale, shift):
    data = draw(8000)
    scaled = {name: column * scale + shift for name, column in data.items()}
    expected = feed(gam("y ~ s(x1) + x2"), data, 2000).predict(data)
    found = feed(gam("y ~ s(x1) + x2"), scaled, 2000).predict(scaled)
    assert (found - shift) / scale == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("row", [10, 9000])
def test_one_wild_covariate_value_is_clamped_and_counted(gam, row):
    data = draw(20_000)
    data["x1"][row] = 1e15
    model = feed(gam(), data, 1000)
    assert curve_error(model) < 0.025
    assert 1 <= model.status()["clamped"]["x1"] < 40


@pytest.mark.parametrize("row", [10, 5000])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_one_wild_response_that_is_kept_is_named(gam, row, family):
    data = draw(8000, family)
    data["y"][row] = 1e9
    with pytest.warns(FitWarning) as caught:
        model = feed(gam(family=family, extremes="keep"), data, 2000)
    assert any("One outlier, with y = 1e+09" in str(each.message) for each in caught)
    assert np.isfinite(model.predict(data)).all()


@pytest.mark.parametrize("value", [-1e9, 1e9])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "binomial"])
def test_a_wild_value_in_a_linear_term_gives_the_batch_fit_and_is_named(gam, family, value):
    data, fresh = draw(8000, family), draw(500, seed=1)
    data["x2"][5000] = value
    with pytest.warns(FitWarning, match=r"One outlier, with x2 = -?1e\+09"):
        online, batch = (
            feed(gam("y ~ s(x1) + x2", family), data, 2000),
            gam("y ~ s(x1) + x2", family).fit(data),
        )
    assert online.predict(fresh) == pytest.approx(batch.predict(fresh), rel=0.02, abs=0.02)


def test_a_linear_term_that_separates_the_classes_converges(gam):
    data = draw(6000)
    with pytest.warns(FitWarning, match="separate the classes|moved far"):
        model = feed(gam("y ~ x1", "binomial"), data | {"y": data["x1"] > 0.5}, 2000)
    assert model.predict({"x1": [0.45, 0.55]}) == pytest.approx([0, 1], abs=0.01)


def test_a_linear_term_that_is_missing_throughout_the_warm_up(gam):
    data = draw(8000)
    time = np.where(np.arange(8000) < 3000, np.nan, 1.7e9 + data["x2"])
    data |= {"t": time, "y": data["y"] - second(data["x2"]) + 2 * data["x2"]}
    model = feed(gam("y ~ s(x1) + t", missing="level"), data, 1000)
    assert model.summary().coefficients["t"][0] == pytest.approx(2, abs=0.08)


def test_an_exposure_given_without_its_logarithm_is_explained(gam):
    with pytest.raises(InputError, match=r"offset\(log\(x\)\)"):
        gam("y ~ s(x1) + offset(people)", "poisson").fit(draw(50, "poisson") | {"people": np.full(50, 9e4)})


def test_a_late_level_is_learned_and_an_unseen_one_has_no_effect(gam):
    level = np.where(np.arange(12_000) < 9000, np.tile(["a", "b"], 6000), np.tile(["a", "late"], 6000))
    data = draw(12_000, "poisson", extra=3.0 * (level == "late")) | {"g": level}
    model = feed(gam(f"{FORMULA} + C(g)", "poisson"), data, 1000)
    a, late, unseen = model.component("g", ["a", "late", "never"])
    assert late - a == pytest.approx(3, abs=0.05)
    assert unseen == 0


def test_levels_beyond_the_limit_share_one_effect(gam):
    ids = np.arange(10_000) // 2
    data = draw(10_000, extra=2.0 * (ids >= MAX_LEVELS)) | {"id": ids}
    with pytest.warns(FitWarning, match="over 4,096 levels"):
        model = feed(gam("y ~ s(x1) + C(id)"), data, 4000)
    effects = model.component("id", ids)
    own = np.isin(ids.astype(str), model._learner.fit.tables.layout[1].levels)
    assert 0.8 * MAX_LEVELS < len(set(ids[own])) <= MAX_LEVELS
    assert len(set(effects[~own])) == 1
    assert effects[~own][0] - effects[own & (ids < MAX_LEVELS)].mean() == pytest.approx(
        2 * np.mean(ids[~own] >= MAX_LEVELS), abs=0.1
    )


def test_category_order_may_differ_between_blocks(gam):
    level = np.random.default_rng(0).choice(["a", "b", "c"], 8000)
    frame = pd.DataFrame(draw(8000, extra=1.0 * (level == "c")) | {"g": level})
    model, plain = gam(f"{FORMULA} + C(g)"), gam(f"{FORMULA} + C(g)")
    for at, order in enumerate(["abc", "cba", "bzac", "cab"]):
        block = frame[2000 * at : 2000 * (at + 1)]
        model.partial_fit(block.assign(g=pd.Categorical(block.g, list(order))))
        plain.partial_fit(block)
    assert model.predict(frame) == pytest.approx(plain.predict(frame))


def test_blocks_of_one_row_and_of_none(gam):
    data = draw(700, "poisson")
    model = gam(family="poisson", warmup_rows=600).partial_fit(take(data, slice(0)))
    with pytest.raises(InputError, match="no row"):
        model.predict(data)
    feed(model, data, 1).partial_fit(take(data, slice(0)))
    assert model.n_samples_seen_ == 700
    assert curve_error(model) < 0.15
    assert model.predict(take(data, slice(0))).shape == (0,)


@pytest.mark.parametrize("rows", [1, 2, 30])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_handful_of_rows_in_all(gam, rows, family):
    warnings.simplefilter("ignore", PredictionWarning)  # most fresh values lie far outside so few
    data, fresh = draw(rows, family), draw(2000, family, seed=1)
    model = gam(family=family).partial_fit(data)
    assert np.isfinite([model.predict(fresh), *model.predict_interval(fresh)]).all()
    assert model.predict(data).mean() == pytest.approx(data["y"].mean(), abs=0.1)
    if rows == 30:
        assert np.std(model.predict(fresh) - fresh["y"]) < 1.25 * np.std(fresh["y"])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_stream_sorted_by_a_covariate_ends_near_the_batch_fit(gam, family):
    data = draw(40_000, family)
    online = feed(gam(family=family), take(data, np.argsort(data["x1"])), 1000)
    batch = gam(family=family).fit(data)
    assert curve_error(online) < 1.5 * curve_error(batch)
    assert curve_error(online, "x2", second) < 1.5 * curve_error(batch, "x2", second)


def test_a_gaussian_stream_sorted_by_the_response_ends_near_the_batch_fit(gam):
    data = draw(20_000)
    assert curve_error(feed(gam(), take(data, np.argsort(data["y"])), 1000)) < 0.03


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_other_streams_sorted_by_the_response_are_finite_and_say_so(gam, family):
    data = draw(20_000, family)
    with pytest.warns(FitWarning) as caught:
        model = feed(gam(family=family), take(data, np.argsort(data["y"], kind="stable")), 1000)
    assert any("sorted by y" in str(each.message) for each in caught)
    assert np.isfinite(model.predict(data)).all()


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("family", ["gaussian", "quasibinomial", "quasipoisson"])
def test_where_the_dispersion_is_estimated_the_scale_of_the_weights_changes_no_prediction(
    gam, family, factor
):
    data = draw(8000, family.removeprefix("quasi")) | {"w": np.random.default_rng(0).uniform(0.5, 2, 8000)}
    expected = feed(gam(family=family, weights="w"), data, 2000).predict(data)
    found = feed(gam(family=family, weights="w"), data | {"w": data["w"] * factor}, 2000).predict(data)
    assert found == pytest.approx(expected, abs=1e-6)


def test_rows_of_weight_zero_count_but_change_nothing(gam):
    data = draw(9000)
    weight = np.repeat([1.0, 0.0, 1.0], 3000)
    spoiled = data | {"y": np.where(weight > 0, data["y"], 1e6), "w": weight}
    model = feed(gam(weights="w"), spoiled, 1000)
    assert model.n_samples_seen_ == 9000
    assert model.predict(data) == pytest.approx(
        feed(gam(), take(data, weight > 0), 1000).predict(data), abs=0.01
    )


def test_extra_and_reordered_columns_are_ignored(gam):
    frame = pd.DataFrame(draw(6000))
    expected = gam().partial_fit(frame[:3000]).partial_fit(frame[3000:]).predict(frame)
    other = frame.assign(extra=[{"a": 1}] * 6000)[["y", "extra", "x2", "x1"]]
    assert np.array_equal(gam().partial_fit(frame[:3000]).partial_fit(other[3000:]).predict(other), expected)


def test_a_block_that_fails_leaves_the_model_as_it_was(gam, monkeypatch):
    data, later = draw(6000, "poisson"), draw(3000, "poisson", seed=1, extra=1.0)
    later["x1"] *= 2
    model, twin = (feed(gam(family="poisson"), data, 2000) for _ in range(2))
    with pytest.raises(InputError, match="no column 'x2'"):
        model.partial_fit({"x1": later["x1"], "y": later["y"]})

    tabulate, calls = LocalBlock.tabulate, []

    def fail_late(block, plan):
        calls.append(plan)
        if len(calls) == 3:
            raise MemoryError
        return tabulate(block, plan)

    with monkeypatch.context() as patch:
        patch.setattr(LocalBlock, "tabulate", fail_late)
        with pytest.raises(MemoryError):
            model.partial_fit(later)
    assert model.status() == twin.status()
    assert np.array_equal(model.partial_fit(later).predict(data), twin.partial_fit(later).predict(data))


def test_a_time_covariate_that_keeps_growing_is_followed_even_in_tiny_blocks(gam):
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 1500)
    data = {"t": 1.7e9 + 1e6 * time, "y": respond(rng, "gaussian", 3 * first(time))}
    model = feed(gam("y ~ s(t)", warmup_rows=300), data, 4)
    assert curve_error(model, "t", lambda x: 3 * first(x), 1.7e9 + 1e6 * GRID) < 0.1
