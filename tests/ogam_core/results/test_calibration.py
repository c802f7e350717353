"""What a model says of its own quality, against fresh rows."""

import json

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss, roc_auc_score

from ogam_core import OnlineGAM
from ogam_core.results.effects import effects
from ogam_core.results.recent import recent_effects


def draw(seed, rows):
    random = np.random.default_rng(seed)
    x, shop = random.random(rows), random.integers(800, size=rows)
    return {"x": x, "shop": shop, "y": random.random(rows) < expit(np.sin(6 * x) + np.sin(shop) - 1)}


def test_quality_is_that_of_the_model_now_though_its_early_self_was_poor():
    model, fresh = OnlineGAM("y ~ s(x) + C(shop)", "binomial", method="tables"), draw(1, 50_000)
    status = model.partial_fit(draw(0, 45_000)).status()
    chance, y, quality = model.predict(fresh), fresh["y"], json.loads(json.dumps(status))["quality"]
    explained = 1 - log_loss(y, chance) / log_loss(y, np.full(len(y), y.mean()))
    assert 1 - status["deviance"] / status["null_deviance"] < explained - 0.04
    assert quality["deviance_explained"] == pytest.approx(explained, abs=0.015)
    assert quality["auc"] == pytest.approx(roc_auc_score(y, chance), abs=0.015)
    groups = quality["calibration"]
    assert (len(groups), sum(each["share"] for each in groups)) == (10, pytest.approx(1))
    assert [each["observed"] for each in groups] == pytest.approx(
        [each["predicted"] for each in groups], abs=0.06
    )


def test_calibration_shows_a_link_that_is_wrong():
    x = np.random.default_rng(0).uniform(0, 3, 3000)
    groups = OnlineGAM("y ~ x").fit({"x": x, "y": x**2}).status()["quality"]["calibration"]
    gaps = [each["observed"] - each["predicted"] for each in groups]
    assert min(gaps[0], gaps[-1]) > 0.7
    assert gaps[5] < -0.5


@pytest.mark.parametrize("size", [1000, 20_000])
def test_the_recent_effect_is_the_new_one_in_short_blocks_or_long(size):
    def rows(seed, count, is_new):
        random = np.random.default_rng(seed)
        x, z, group = random.random(count), random.normal(size=count), random.integers(3, size=count)
        y = np.sin(6 * x) + z + (group == 0) + is_new * (2 * x - 0.5 * z + (group == 1))
        return {"x": x, "z": z, "group": group, "y": y + random.normal(0, 0.3, count)}

    model = OnlineGAM("y ~ s(x) + z + C(group)", method="tables").fit(rows(0, 40_000, False))
    for seed in range(1, 1 + 40_000 // size):
        model.partial_fit(rows(seed, size, True))
    recent, (curve, line, levels) = recent_effects(model._results), effects(model._results)
    truth = {
        "x": np.sin(6 * curve.x) + 2 * curve.x - 1,
        "z": 0.5 * line.x,
        "group": np.array([(each != "2") - 2 / 3 for each in levels.x]),
    }
    for effect in (curve, line, levels):
        assert recent[effect.name] == pytest.approx(truth[effect.name], abs=0.08)
        assert np.abs(effect.y - truth[effect.name]).max() > 0.25


@pytest.mark.parametrize(("before", "after", "size"), [(0.3, 1, 1000), (0.3, 1, 80), (1, 0.3, 1000)])
def test_quality_and_ranges_soon_follow_a_change_though_the_model_forgets_nothing(before, after, size):
    def rows(seed, count, noise):
        random = np.random.default_rng(seed)
        x = random.random(count)
        return {"x": x, "y": x + random.normal(0, noise, count)}

    model = OnlineGAM("y ~ x").fit(rows(0, 40_000, before))
    for seed in range(1, 1 + 10_000 // size):
        model.partial_fit(rows(seed, size, after))
    assert model.status()["quality"]["typical_error"] == pytest.approx(after, rel=0.25)
    assert np.ptp(model.predict_quantiles({"x": [0.5]})) == pytest.approx(2 * 1.645 * after, rel=0.15)


def test_a_right_model_is_off_its_calibration_by_about_the_standard_errors():
    def rows(seed):
        x, chance = np.random.default_rng(seed).random((2, 30_000))
        return {"x": x, "y": chance < expit(3 * x - 2)}

    groups = [
        group
        for seed in range(10)
        for group in OnlineGAM("y ~ x", "binomial").fit(rows(seed)).status()["quality"]["calibration"]
    ]
    gaps = [(each["observed"] - each["predicted"]) / each["standard_error"] for each in groups]
    assert np.std(gaps) == pytest.approx(1, abs=0.2)
