"""What the tables allow without the rows: merging, smoothing again, and being stored."""

import json

import numpy as np
import pytest

from ogam_core import InputError, OnlineGAM
from ogam_core.saving.state import decode, encode
from tests.ogam_core.streams import GRID, curve_error, draw, feed, first, respond, second, take

FIXED = "y ~ s(x1, range=(0, 1), bandwidth=0.08) + s(x2, range=(0, 1), bandwidth=0.2) + z + C(g)"


def regional(rows, family, seed=0):
    """Eight regions, each with its own part of x1, its own levels of g and its own mean of z."""
    rng = np.random.default_rng(seed)
    region = rng.integers(8, size=rows)
    x1, x2 = (region + 3 * rng.random(rows)) / 10, rng.random(rows) ** 3
    g, z = region + rng.integers(3, size=rows), rng.normal(region)
    eta = first(x1) + second(x2) + 0.1 * z + 0.3 * np.cos(g)
    return {"x1": x1, "x2": x2, "g": g, "z": z, "region": region, "y": respond(rng, family, eta)}


def merged_and_single(formula, family, data, **options):
    def fitted(rows):
        return feed(OnlineGAM(formula, family, **options), rows, 4000)

    shards = [fitted(take(data, data["region"] == region)) for region in range(8)]
    return OnlineGAM.merge(*shards), fitted(data)


@pytest.mark.parametrize("missing", ["reject", "level"])
def test_eight_gaussian_shards_equal_the_single_stream(missing):
    data = regional(40_000, "gaussian")  # so that some shards are still warming up
    if missing == "level":
        data["z"][::7] = data["x1"][::11] = np.nan
    merged, single = merged_and_single(FIXED, "gaussian", data, method="tables", missing=missing)
    assert merged.n_samples_seen_ == 40_000
    assert merged.predict(data) == pytest.approx(single.predict(data), abs=1e-6)


@pytest.mark.parametrize("method", ["candidates", "tables"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_shards_with_different_learned_axes_merge_to_the_deviance_of_the_single_stream(family, method):
    data, fresh = regional(64_000, family), regional(50_000, family, seed=1)
    models = merged_and_single("y ~ s(x1) + s(x2) + z + C(g)", family, data, method=method)
    deviance = models[0]._learner.spec.distribution.deviance
    merged, single = (deviance(fresh["y"], model.predict(fresh)).mean() for model in models)
    assert merged == pytest.approx(single, rel=0.002)
    assert models[0].partial_fit(fresh).n_samples_seen_ == 114_000


def test_different_models_are_not_merged():
    with pytest.raises(InputError, match="formula is the same"):
        OnlineGAM("y ~ s(x1)").fit(draw(50)).merge(OnlineGAM("y ~ s(x2)").fit(draw(50)))


@pytest.mark.parametrize("method", ["candidates", "tables"])
def test_smoothing_again_equals_having_fitted_with_that_bandwidth(method):
    data = regional(12_000, "gaussian")
    model = feed(OnlineGAM(FIXED.replace(", bandwidth=0.08", ""), method=method), data, 3000)
    before, again = model.predict(data), model.resmooth({"x1": 0.08})
    assert again.predict(data) == pytest.approx(
        OnlineGAM(FIXED, method=method).fit(data).predict(data), abs=1e-6
    )
    assert np.array_equal(model.predict(data), before)
    assert again.partial_fit(data).bandwidths_["x1"] == 0.08
    with pytest.raises(InputError, match=r"not an s\(\) term"):
        model.resmooth({"z": 0.1})


def test_tables_smooth_a_straight_line_widely_and_beat_the_candidates_on_a_curve():
    data = draw(100_000)
    data["y"] += data["x2"] - second(data["x2"])
    tables, candidates = (
        OnlineGAM("y ~ s(x1) + s(x2)", method=each).partial_fit(data) for each in ("tables", "candidates")
    )
    assert tables.bandwidths_["x2"] > 3 * tables.bandwidths_["x1"]
    assert curve_error(tables) < curve_error(candidates)


@pytest.mark.parametrize("rows", [0, 300, 9000])
@pytest.mark.parametrize("options", [{}, {"method": "tables", "half_life": 9000, "missing": "level"}])
def test_a_stored_learner_goes_on_exactly_as_the_original(rows, options):
    data, later = regional(rows, "poisson"), regional(6000, "poisson", seed=1)
    model = OnlineGAM("y ~ s(x1) + s(x2, cyclic=(0, 1)) + z + C(g)", "poisson", **options).partial_fit(data)
    meta, arrays = encode(model._learner)
    for array in arrays.values():
        array.flags.writeable = False
    copy = OnlineGAM._from_learner(decode(json.loads(json.dumps(meta, allow_nan=False)), arrays))
    assert encode(copy._learner)[0] == meta
    assert copy.partial_fit(later).component("x1", GRID) == pytest.approx(
        model.partial_fit(later).component("x1", GRID), abs=1e-7
    )
