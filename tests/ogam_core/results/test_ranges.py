"""Ranges for single outcomes. Each is judged on fresh rows, or against the true distribution."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.simulation import cut
from ogam_core import InputError, OnlineGAM
from ogam_core.saving import state

FORMULA = "y ~ s(x, range=(0, 1))"
# Each gives y for a curve f from −1 to 1, and is fitted with a family that may well be wrong.
LAWS = {
    "skewed, fitted as Gaussian": ("gaussian", lambda random, f: f + random.exponential(1 + 0.8 * f)),
    "heavy tails, far from 0": ("gaussian", lambda random, f: 1e9 + 1e3 * (f + random.standard_t(3, len(f)))),
    "almost no noise": ("gaussian", lambda random, f: f + random.normal(0, 0.003, len(f))),
    "log-normal, fitted as gamma": ("gamma", lambda random, f: 1e-6 * random.lognormal(2 * f, 0.8)),
    "overdispersed counts": ("poisson", lambda random, f: random.poisson(random.gamma(3, 100 * np.exp(f)))),
}


def draw(law, rows, seed):
    random = np.random.default_rng(seed)
    x = random.random(rows)
    return {"x": x, "y": law(random, np.sin(2 * np.pi * x))}


def streamed(rows, family="gaussian", size=2000, **options):
    model = OnlineGAM(FORMULA, family, **{"method": "tables", "warmup_rows": 1000} | options)
    for block in cut(rows, size):
        model.partial_fit(block)
    return model


def assert_holds(model, fresh):
    lower, upper = model.predict_quantiles(fresh, [0.05, 0.95]).T
    assert [np.mean(fresh["y"] < lower), np.mean(fresh["y"] > upper)] == pytest.approx([0.05] * 2, abs=0.015)
    is_inside = (lower <= fresh["y"]) & (fresh["y"] <= upper)
    fifths = [is_inside[each].mean() for each in np.array_split(np.argsort(model.predict(fresh)), 5)]
    assert fifths == pytest.approx([0.9] * 5, abs=0.035)


@pytest.mark.parametrize("way", ["fit", "tables", "candidates"])
@pytest.mark.parametrize("name", LAWS)
def test_ranges_hold_at_every_level_of_the_prediction_though_the_family_is_wrong(name, way):
    family, law = LAWS[name]
    rows = draw(law, 20_000, 0)
    model = (
        OnlineGAM(FORMULA, family).fit(rows)
        if way == "fit"
        else streamed(rows, family, method=way, candidates=2)
    )
    assert_holds(model, draw(law, 20_000, 1))


def normal(spread):
    return lambda random, f: f + random.normal(0, spread, len(f))


def test_a_model_with_few_rows_for_each_level_is_not_flattered_by_its_own_rows():
    def shops(seed, count):
        shop = np.arange(count) % 500
        return {"shop": shop, "y": np.sin(shop) + np.random.default_rng(seed).normal(size=count)}

    model, fresh = OnlineGAM("y ~ C(shop)").fit(shops(0, 2000)), shops(1, 20_000)
    lower, upper = model.predict_quantiles(fresh).T
    # Its own residuals would give 80 %.
    assert np.mean((lower <= fresh["y"]) & (fresh["y"] <= upper)) == pytest.approx(0.9, abs=0.025)
    error = np.sqrt(np.mean((fresh["y"] - model.predict(fresh)) ** 2))
    assert model.status()["quality"]["typical_error"] == pytest.approx(error, rel=0.05)


def test_counts_get_the_whole_numbers_of_their_distribution():
    model = OnlineGAM(FORMULA, "poisson").fit(
        draw(lambda random, f: random.poisson(np.exp(2 * f)), 20_000, 0)
    )
    points, shares = {"x": np.linspace(0, 1, 101)}, [0.05, 0.5, 0.95]
    gaps = model.predict_quantiles(points, shares) - stats.poisson.ppf(shares, model.predict(points)[:, None])
    assert set(gaps.ravel()) <= {-1, 0, 1}
    assert np.mean(gaps == 0) > 0.8


def test_a_yes_or_no_gets_0_or_1_and_an_amount_that_is_often_0_gets_0():
    yes = OnlineGAM(FORMULA, "binomial").fit(draw(lambda random, f: random.logistic(4 * f) > 0, 3000, 0))
    assert yes.predict_quantiles({"x": [0.25, 0.5, 0.75]}, [0.1, 0.9]).tolist() == [[1, 1], [0, 1], [0, 0]]
    rows = draw(lambda random, f: random.gamma(random.poisson(np.exp(f))), 8000, 0)
    for options in ({"family": "tweedie", "power": 1.5}, {}):
        lower, upper = OnlineGAM(FORMULA, **options).fit(rows).predict_quantiles(rows, [0.02, 0.95]).T
        assert not lower.any()
        assert np.mean(rows["y"] > upper) == pytest.approx(0.05, abs=0.01)


def test_ranges_follow_forgetting_and_the_status_shows_that_they_failed_meanwhile():
    model = streamed(draw(normal(0.1), 12_000, 0), half_life=4000, size=1000)
    assert model.status()["ranges"]["coverage"] == pytest.approx(0.9, abs=0.02)
    model.partial_fit(draw(normal(5), 2000, 1))
    assert model.status()["ranges"]["coverage"] < 0.7
    model.partial_fit(draw(normal(5), 24_000, 2))
    assert model.status()["ranges"]["coverage"] == pytest.approx(0.9, abs=0.02)
    assert_holds(model, draw(normal(5), 20_000, 3))


def test_a_merged_model_has_each_shards_ranges_where_that_shard_had_rows():
    def law(random, f):
        return f + random.normal(0, np.where(f > 0, 1, 0.01))

    rows = draw(law, 16_000, 0)
    halves = (
        {name: each[is_in] for name, each in rows.items()} for is_in in (rows["x"] < 0.5, rows["x"] >= 0.5)
    )
    east, west = map(streamed, halves)
    merged, fresh = east.merge(west), draw(law, 20_000, 1)
    errors = fresh["y"] - merged.predict(fresh)
    spreads = np.array([errors[fresh["x"] < 0.5].std(), errors[fresh["x"] >= 0.5].std()])
    lower, upper = merged.predict_quantiles({"x": [0.25, 0.75]}).T
    assert upper - lower == pytest.approx(2 * 1.645 * spreads, rel=0.15)


def test_ranges_widen_when_shards_disagree_or_a_curve_is_smoothed_away():
    def rows(seed, sign):
        return draw(lambda random, f: sign * 0.4 * f + random.normal(0, 0.3, len(f)), 8000, seed)

    def held(model, *parts):
        fresh = {name: np.concatenate([each[name] for each in parts]) for name in "xy"}
        lower, upper = model.predict_quantiles(fresh).T
        return np.mean((lower <= fresh["y"]) & (fresh["y"] <= upper))

    east, like, unlike = (streamed(rows(*each)) for each in ((0, 1), (1, 1), (2, -1)))
    assert held(east.merge(like), rows(3, 1)) == pytest.approx(0.9, abs=0.02)
    # The shards' own ranges would hold 76 % and 84 %.
    assert held(east.merge(unlike), rows(3, 1), rows(4, -1)) == pytest.approx(0.9, abs=0.02)
    assert held(east.resmooth({"x": 1}), rows(3, 1)) == pytest.approx(0.9, abs=0.02)


def test_ranges_are_stored_in_a_size_that_does_not_grow():
    short, long = (streamed(draw(normal(1), rows, 0), size=50_000) for rows in (10_000, 300_000))
    sizes = [state.encode(each._learner)[1]["estimate"].size for each in (short, long)]
    assert sizes[1] < 1.1 * sizes[0]
    assert_holds(long, fresh := draw(normal(1), 20_000, 1))
    restored = state.decode(*state.encode(long._learner)).scorer
    assert np.array_equal(restored.quantiles(fresh, [0.3]), long.predict_quantiles(fresh, 0.3))


def test_ranges_hold_while_interactions_are_sought_and_with_offsets():
    def rows(seed, count):
        random = np.random.default_rng(seed)
        a, b, days = *random.uniform(-1, 1, (2, count)), random.uniform(1, 5, count)
        return {"a": a, "b": b, "days": days, "y": days * np.exp(a * b + random.normal(0, 0.1, count))}

    model = OnlineGAM("y ~ s(a) + s(b) + offset(log(days))", "gamma", interactions=1, warmup_rows=2000)
    for seed in range(3):
        model.partial_fit(rows(seed, 2000))
    assert model.interactions_ == ["a:b"]
    assert model.status()["ranges"]["coverage"] == pytest.approx(0.9, abs=0.03)
    assert_holds(model, rows(9, 20_000))


def test_bad_quantiles_and_too_few_rows_are_refused_and_an_unusable_row_gets_nan():
    model = OnlineGAM(FORMULA).fit(draw(normal(1), 200, 0))
    assert np.isnan(model.predict_quantiles({"x": [0.5, np.nan]})).tolist() == [[False] * 2, [True] * 2]
    assert model.predict_quantiles({"x": []}, [0.1, 0.5, 0.9]).shape == (0, 3)
    for bad in ([5, 95], [0, 0.5], [], "median", [[0.5]], [np.nan]):
        with pytest.raises(InputError, match="between 0 and 1"):
            model.predict_quantiles({"x": [0.5]}, bad)
    with pytest.raises(InputError, match="no ranges yet"):
        model.fit(draw(normal(1), 10, 0)).predict_quantiles({"x": [0.5]})
