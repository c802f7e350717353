"""Interactions and random effects on the page."""

import io
import re

import numpy as np
import pytest
from PIL import Image

from ogam_core import OnlineGAM
from pipeline.report.scales import WEEKDAYS
from tests.pipeline.report.screens import card, curve_on, read_off, show, spilt

ROWS = 8000
MARKUP = "<u>night</u>"


@pytest.fixture(scope="module")
def model():
    random = np.random.default_rng(0)
    a, b, x = random.uniform(-1, 1, (3, ROWS))
    shift, day, shop = (
        random.choice(["day", MARKUP], ROWS),
        random.integers(7, size=ROWS),
        random.integers(200, size=ROWS),
    )
    a = np.where((a > 0.4) & (b > 0.4), -a, a)  # which leaves a corner empty
    x = np.where(shift == "day", x, (x - 1) / 2)  # and a night's x below 0
    y = 2 * a * b + np.sin(3 * x) * (shift == "day") + (day == 5) * (shift == "day")
    y += random.normal(0, 0.5, 200)[shop] + random.normal(0, 0.2, ROWS)
    rows = {"a": a, "b": b, "x": x, "shift": shift, "t": 86_400.0 * (day + 4), "shop": shop, "y": y}
    return OnlineGAM("y ~ s(a) * s(b) + s(x) * C(shift) + C(weekday(t)) * C(shift) + re(shop)").fit(rows)


@pytest.mark.parametrize("width", [360, 1280])
def test_every_new_kind_of_term_fits_the_screen(page, model, width):
    show(page, model, width)
    assert page.locator("#effects figure").count() == 9
    assert (spilt(page), page.locator("u").count()) == ([], 0)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    deviation = re.search(
        r"200 levels, random, with a standard deviation of (\S+)", card(page, "shop").inner_text()
    )
    assert float(deviation[1]) == pytest.approx(0.5, abs=0.08)
    assert card(page, "weekday(t):shift").locator(".upright").all_text_contents() == list(WEEKDAYS)


def test_each_level_has_a_curve_that_fades_where_it_has_no_rows(page, model):
    show(page, model)
    curves = card(page, "x:shift")
    assert curves.locator(".legend li").all_text_contents() == [MARKUP, "day"]
    for line, (level, last) in enumerate({MARKUP: 0, "day": 1}.items()):
        x, y = curve_on(curves.locator(".plot:visible"), line=line)
        assert x.max() == pytest.approx(last, abs=0.1)
        assert y == pytest.approx(model.component("x:shift", {"x": x, "shift": [level] * len(x)}), abs=0.1)
    assert curves.locator(".faint:visible").count() == 2


def test_a_heat_map_is_red_above_zero_blue_below_and_blank_where_there_are_no_rows(page, model):
    show(page, model)
    plot = card(page, "a:b").locator(".heat")
    plot.scroll_into_view_if_needed()
    screen, box = np.asarray(Image.open(io.BytesIO(page.screenshot())), float), plot.bounding_box()
    across, down = (
        np.arange(int(box[at]), int(box[at] + box[size])) for at, size in (("x", "width"), ("y", "height"))
    )
    a, b = read_off(plot, "x", across), read_off(plot, "y", down)

    def redness(at_a, at_b):
        patch = screen[np.ix_(down[abs(b - at_b) < 0.08], across[abs(a - at_a) < 0.08])]
        return (patch[..., 0] - patch[..., 2]).mean()

    assert redness(-0.8, -0.8) > 2 * redness(-0.4, -0.4) > 0
    assert max(redness(-0.8, 0.8), redness(0.8, -0.8)) < -40
    assert abs(redness(0.8, 0.8)) < 10
