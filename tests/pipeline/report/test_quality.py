"""How good the model is now, and what has changed."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss, roc_auc_score

from ogam_core import OnlineGAM
from tests.pipeline.report.screens import card, curve_on, plain, read_off, show, spilt


def test_the_tiles_agree_with_fresh_rows_and_calibration_reads_true(page):
    def rows(seed):
        x, chance = np.random.default_rng(seed).random((2, 20_000))
        return {"x": x, "y": chance < expit(16 * x**2 - 4)}

    # A straight line through a bent effect, so that the calibration is off.
    model, fresh = OnlineGAM("y ~ x", "binomial").fit(rows(0)), rows(1)
    chance, y = model.predict(fresh), fresh["y"]
    show(page, model, 360)
    explained = 1 - log_loss(y, chance) / log_loss(y, np.full(len(y), y.mean()))
    assert plain(page.inner_text("#explained")) / 100 == pytest.approx(explained, abs=0.03)
    assert plain(page.inner_text("#auc")) == pytest.approx(roc_auc_score(y, chance), abs=0.01)
    plot = card(page, "Calibration").locator(".plot")
    dots = [each.bounding_box() for each in plot.locator(".dot").all()]
    predicted = read_off(plot, "x", [each["x"] + each["width"] / 2 for each in dots])
    observed = read_off(plot, "y", [each["y"] + each["height"] / 2 for each in dots])
    order = np.argsort(chance)
    assert observed == pytest.approx(
        np.interp(predicted, chance[order], expit(16 * fresh["x"] ** 2 - 4)[order]), abs=0.04
    )
    assert (len(dots), page.locator("#coverage").count(), spilt(page)) == (10, 0, [])


def test_only_a_drifting_term_has_its_recent_effect_drawn_over_the_old(page):
    def rows(seed, count, is_new):
        random = np.random.default_rng(seed)
        x, z, group = *random.random((2, count)), random.integers(2, size=count)
        y = z + (x + group / 2) * (-1 if is_new else 1) + random.normal(0, 0.3, count)
        return {"x": x, "z": z, "group": group, "y": y}

    model = OnlineGAM("y ~ s(x) + s(z) + C(group)", method="tables").fit(rows(0, 40_000, False))
    for seed in range(1, 9):
        model.partial_fit(rows(seed, 2000, True))
    show(page, model)
    for line, slope in enumerate(((40 - 16) / 56, -1)):
        x, y = curve_on(card(page, "x").locator(".plot:visible"), line=line)
        assert np.polyfit(x, y, 1)[0] == pytest.approx(slope, abs=0.1)
    assert card(page, "x").locator(".legend li").all_text_contents() == ["all rows", "recent rows"]
    assert card(page, "z").locator(".plot:visible .line").count() == 1
    ever, lately = (
        [each.bounding_box()["x"] for each in card(page, "group").locator(f".shared circle{kind}").all()]
        for kind in (":not(.recent)", ".recent")
    )
    assert lately[1] < ever[0] < ever[1] < lately[0]
    fresh = rows(9, 5000, True)
    error = np.sqrt(np.mean((fresh["y"] - model.predict(fresh)) ** 2))
    # The model is catching up fast, so each block was predicted worse than the next rows will be.
    assert error < plain(page.inner_text("#error")) < 1.3 * error
    assert "The 90% range for a single outcome held" in page.inner_text("#coverage")
