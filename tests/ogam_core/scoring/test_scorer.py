"""The scorer stands without the tables, and says when a row is unlike those learned."""

import json
import pickle
import warnings

import numpy as np
import pytest

from ogam_core import GAMClassifier, OnlineGAM
from ogam_core.data.frames import Frame
from ogam_core.errors import PredictionWarning
from ogam_core.model.reading import read_rows
from ogam_core.saving import state
from tests.ogam_core.streams import draw, take


def table(rows, seed=0):
    g, shop = np.random.default_rng(seed).integers([[3], [30]], size=(2, rows))
    return draw(rows, "poisson", seed, 0.3 * g + np.sin(shop) / 3) | {"g": g.astype(str), "shop": shop}


def through_json(encoded):
    meta, arrays = encoded
    return json.loads(json.dumps(meta, allow_nan=False)), arrays


def rows_of(spec, data):
    return read_rows(spec, Frame.of(data).columns(spec.columns())).rows


@pytest.fixture(scope="module")
def model():
    return OnlineGAM("y ~ s(x1) * C(g) + x2 + re(shop)", "poisson", warmup_rows=1000).partial_fit(table(3000))


@pytest.mark.parametrize("way", ["encoded", "pickled"])
def test_a_copy_of_the_scorer_gives_the_same_answers(model, way):
    scorer, new = model._scorer, table(50, 1)
    model.predict(take(new, slice(1)))
    if way == "encoded":
        copy = state.decode_scorer(*through_json(state.encode_scorer(scorer)))
    else:
        copy = pickle.loads(pickle.dumps(scorer))
    columns = Frame.of(new).columns(scorer.spec.columns(training=False))
    assert np.array_equal(copy.predict(columns), model.predict(new))
    assert np.array_equal(copy.quantiles(columns, [0.1, 0.9]), model.predict_quantiles(new, [0.1, 0.9]))
    assert copy.export() == scorer.export()


def test_the_scorer_does_not_hold_the_tables_of_pairs():
    data = {f"x{j}": draw(600, seed=j)["x1"] for j in range(6)}
    model = OnlineGAM().fit(data, draw(600)["y"])
    assert len(pickle.dumps(model._scorer)) < 300_000 < 6_000_000 < len(pickle.dumps(model._learner.fitted))


@pytest.mark.parametrize("first", [300, 3000])
def test_a_snapshot_and_the_segments_since_give_the_learner_back(first):
    learner = OnlineGAM("y ~ s(x1) + C(g)", "poisson", warmup_rows=1000).partial_fit(table(first))._learner
    snapshot, segments = state.decode(*through_json(state.encode(learner))), []
    for seed in (1, 2, 3):
        rows = rows_of(learner.spec, table(20, seed))
        learner = learner.screen(rows).learner.take(rows)
        segments.append(state.decode_rows(*through_json(state.encode_rows(rows))))
    progress = through_json(state.encode_progress(learner))
    for back in (
        state.resume(snapshot, *progress, segments),
        state.decode(*through_json(state.encode(learner))),
    ):
        assert (back.rows, back.blocks) == (first + 60, learner.blocks)
        assert back.plausibility.response.count == learner.plausibility.response.count
        assert back.caught_up().scorer.export() == learner.caught_up().scorer.export()
    with pytest.raises(ValueError, match="rows"):
        state.resume(snapshot, *progress, segments[1:])


@pytest.mark.parametrize("method", ["predict", "predict_interval", "predict_quantiles", "explain"])
@pytest.mark.parametrize(
    ("change", "said"),
    [({"g": "7"}, r"g has an unseen level \(1\)"), ({"x2": 40.0}, r"x2 has a value far outside its range")],
)
def test_an_unfamiliar_row_is_warned_of_at_the_callers_line(model, method, change, said):
    with pytest.warns(PredictionWarning, match=said) as caught:
        getattr(model, method)([{"x1": 0.5, "x2": 0.5, "g": "1", "shop": 3} | change])
    assert caught[0].filename == __file__


def test_ordinary_rows_and_a_new_level_of_a_random_effect_raise_no_warning(model):
    with warnings.catch_warnings(action="error"):
        model.predict(table(50, 1) | {"shop": np.arange(50)})


@pytest.mark.parametrize("term", ["C", "re"])
@pytest.mark.parametrize("written", ["new york", "NewYork", "New  York"])
def test_a_level_that_differs_only_in_case_or_spacing_is_named(term, written):
    model = OnlineGAM(f"y ~ {term}(town)").fit({"town": ["New York", "Oslo"] * 20, "y": np.arange(40.0) % 4})
    with pytest.warns(PredictionWarning, match=f"'{written}' of town differs from 'New York' only in case"):
        model.predict({"town": [written, "Oslo"]})


def test_a_classifier_says_when_a_label_is_not_a_prediction():
    data = draw(300, "binomial")
    model = GAMClassifier("y ~ x1").fit({"x1": data["x1"]}, data["y"])
    with pytest.warns(PredictionWarning, match="1 of 2 rows cannot be scored.*x1 is missing"):
        model.predict({"x1": [0.5, np.nan]})


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_the_range_for_a_new_level_of_a_random_effect_holds_its_outcomes(family):
    random, shop = np.random.default_rng(0), np.repeat(np.arange(600), 10)
    eta = 4 + random.normal(0, 0.7, 600)[shop]
    y = {"gaussian": random.normal(eta, 0.2), "gamma": random.gamma(25, np.exp(eta) / 25)}
    data = {"shop": shop, "y": y.get(family, random.poisson(np.exp(eta)))}
    model = OnlineGAM("y ~ re(shop)", family).fit(take(data, slice(3000)))
    lower, upper = model.predict_quantiles(data).T
    is_held = (lower <= data["y"]) & (data["y"] <= upper)
    assert is_held[3000:].mean() == pytest.approx(0.9, abs=0.05)
    assert is_held[:3000].mean() == pytest.approx(0.92, abs=0.04)


@pytest.mark.parametrize("unseen", [(0.35, 0.65), (0.7, 1.0)])
def test_the_range_widens_on_a_stretch_that_was_never_seen(unseen):
    x, noise = np.random.default_rng(0).random(4000), np.random.default_rng(1).normal(0, 0.05, 4000)
    is_unseen, held = (x > unseen[0]) & (x < unseen[1]), []
    for phase in range(6):  # one curve is one draw of what the stretch may hide
        data = {"x": x, "y": np.sin(15 * x + phase / 2) + noise}
        lower, upper = OnlineGAM("y ~ s(x)").fit(take(data, ~is_unseen)).predict_quantiles(data).T
        held.append(((lower < data["y"]) & (data["y"] < upper))[is_unseen].mean())
        assert (upper - lower)[~is_unseen].mean() == pytest.approx(2 * 1.645 * 0.05, rel=0.1)
    assert np.mean(held) > 0.75
