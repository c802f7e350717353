"""What the report shows of a model with `time`."""

import numpy as np
import pandas as pd
import pytest

from ogam_core import OnlineGAM
from tests.pipeline.report.screens import card, read_off, show, spilt

SHOPS = ["<b>north</b>", "south", "west"]


def fitted(**options):
    """The level rises by 4 in 80 days. Halfway, the first shop rises by 3 more."""
    random, count = np.random.default_rng(0), 80 * 48
    rows = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=count, freq="30min")})
    rows["shop"], rows["x"], age = np.resize(SHOPS, count), random.random(count), np.arange(count) / count
    rows["y"] = 4 * age + 3 * (age > 0.5) * (rows.shop == SHOPS[0]) + rows.x + random.normal(0, 0.3, count)
    return OnlineGAM("y ~ s(x)", time="t", step="1d", timezone="Europe/Berlin", **options).fit(rows)


def ends(plot, line=0):
    """The values at the two ends of a line, read against the labels."""
    heights = (
        plot.locator(".line")
        .nth(line)
        .evaluate(
            """line => [0, line.getTotalLength()].map(
            at => line.getPointAtLength(at).matrixTransform(line.getScreenCTM()).y)"""
        )
    )
    return read_off(plot, "y", heights)


@pytest.mark.parametrize("width", [360, 1280])
def test_the_level_and_the_series_are_drawn_over_time(page, width):
    show(page, fitted(series="shop", half_life="400d"), width)
    assert "half-life of 400d · steps of 1d in t" in page.locator("header").inner_text()
    assert page.locator("#terms td:first-child").all_text_contents() == ["x"]
    assert np.diff(ends(card(page, "The level").locator(".plot"))) == pytest.approx(4 + 3 / 3, abs=0.4)
    series = card(page, "The series")
    assert series.locator(".legend li").all_inner_texts() == SHOPS
    north, south = (ends(series.locator(".plot"), line)[1] for line in (0, 1))
    assert north - south == pytest.approx(3, abs=0.5)
    assert "Europe/Berlin" in series.inner_text()
    assert page.locator("#moved td:first-child").count() >= 2
    assert spilt(page) == []


def test_a_model_whose_effects_do_not_move_shows_the_level_alone(page):
    show(page, fitted(moving=False))
    assert page.locator("#movement h3").all_text_contents() == ["The level"]
