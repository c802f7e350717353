"""What the report shows of each term, and in what order."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import expect
from scipy.special import expit, ndtr

from ogam_core import OnlineGAM
from ogam_core.results import effects
from pipeline.report import terms
from pipeline.report.levels import natural_order
from pipeline.report.scales import WEEKDAYS, Scale
from pipeline.report.units import units_for
from pipeline.store import Checkpoint
from pipeline.store.history import HistoryPoint
from tests.pipeline.report.screens import card, curve_on, plain, show, spilt

ROWS = 4000
MONDAY = 1_704_067_200  # 1 January 2024


def fitted(formula="y ~ weak + s(x, range=(0, 1)) + C(weekday(t))", family="poisson", **options):
    random = np.random.default_rng(0)
    rows = {"x": random.random(ROWS), "weak": random.random(ROWS), "day": random.integers(7, size=ROWS)}
    rows["t"] = MONDAY + 86_400.0 * rows["day"]
    eta = np.sin(2 * np.pi * rows["x"]) + 0.1 * rows["weak"] + 0.5 * (rows["day"] == 5)
    rows["y"] = {
        "poisson": random.poisson(50 * np.exp(eta)),
        "gaussian": np.exp(eta + random.normal(0, 0.1, ROWS)),
        "binomial": random.binomial(50, (ndtr if options.get("link") else expit)(eta)) / 50,
    }[family]
    return OnlineGAM(formula, family, **options).fit(
        rows, sample_weight=np.full(ROWS, 50 * (family == "binomial") or 1)
    )


@pytest.fixture(scope="module")
def model():
    return fitted()


def test_alarms_come_first_as_text_and_then_the_terms_by_size(page, model, monkeypatch):
    alarms = [{"kind": "units", "column": "x", "since_rows": 1, "message": "<u>x</u> is 1,000 times larger."}]
    status = Checkpoint.status
    monkeypatch.setattr(Checkpoint, "status", lambda *given: status(*given) | {"alarms": alarms})
    show(page, model, 360)
    assert page.locator(".alarm li").all_text_contents() == [alarms[0]["message"]]
    tops = [page.locator(each).bounding_box()["y"] for each in (".alarm", ".tiles", "#terms", "#effects")]
    assert tops == sorted(tops)
    assert page.locator("#terms td:first-child").all_text_contents() == ["x", "weekday(t)", "weak"]


def test_a_weak_effect_looks_weak_until_it_is_given_its_own_scale(page, model):
    def heights():
        return [card(page, name).locator(".line:visible").bounding_box()["height"] for name in ("x", "weak")]

    show(page, model)
    strong, weak = heights()
    assert weak < 0.12 * strong
    page.click("text=Own scales")
    strong, weak = heights()
    assert weak > 0.6 * strong
    x, y = curve_on(card(page, "weak").locator(".plot:visible"))
    assert np.polyfit(x, y, 1)[0] == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("options", "switch", "undo"),
    [
        ({}, "Percentage change", lambda shown: math.log1p(shown / 100)),
        (
            {"formula": "log(y) ~ s(x)", "family": "gaussian"},
            "Percentage change",
            lambda p: math.log1p(p / 100),
        ),
        ({"family": "binomial"}, "Odds ratio", math.log),
    ],
)
def test_an_effect_reads_true_in_the_responses_own_terms(page, options, switch, undo):
    show(page, model := fitted(**options), 360)
    page.click(f"label:has-text('{switch}')")
    x, y = curve_on(card(page, "x").locator(".plot:visible"), lambda label: undo(plain(label)))
    assert y == pytest.approx(model.component("x", x), abs=0.06)
    assert spilt(page) == []


def test_under_other_links_the_labels_are_means():
    model = fitted(family="binomial", link="probit")
    _, means = units_for(model._results)
    for place, label in means.ticks(Scale(-1, 1)):
        assert plain(label) == pytest.approx(ndtr(model.intercept_ + place / 50 - 1), abs=1e-3)


@given(st.floats(-10, -1e-5), st.floats(1e-5, 10))
def test_every_percentage_on_an_axis_is_the_change_at_its_place(model, low, high):
    ticks = units_for(model._results)[1].ticks(Scale(low, high))
    assert 1 <= len(ticks) <= 7
    for place, label in ticks:
        assert Scale(low, high).percent(math.log1p(plain(label) / 100)) == pytest.approx(place, abs=0.1)


def test_weekdays_have_their_names_and_order(page, model):
    show(page, model)
    week = card(page, "weekday(t)")
    assert week.locator(".name:visible").all_text_contents() == list(WEEKDAYS)
    dots = [each.bounding_box()["x"] for each in week.locator("circle:visible").all()]
    assert WEEKDAYS[np.argmax(dots)] == "Saturday"
    show(page, fitted("y ~ s(weekday(t))"))
    assert page.locator(".shared text[dy='18']").all_text_contents() == [day[:3] for day in WEEKDAYS]


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["Sun", "(missing)", "TUES", "monday"], [3, 2, 0, 1]),
        (["May", "Sept.", "Jan"], [2, 0, 1]),
        (["10", "9", "-1"], [2, 1, 0]),
        (["Mon", "Moon"], None),
    ],
)
def test_levels_that_have_an_order_keep_it(names, order):
    assert natural_order(names) == order


def test_100_000_levels_make_a_small_page_that_draws_the_strongest_and_finds_any(page, model, monkeypatch):
    count, random = 100_000, np.random.default_rng(0)
    names, y, reach = [f"shop {n}" for n in range(count)], random.normal(0, 0.1, count), np.full(count, 0.2)
    names[7], y[7], y[8] = "</td><u>Café</u>", 0.05, -0.9
    y[9], reach[9] = 3, 4  # large only by chance
    many = {"x": names, "y": y, "lower": y - reach, "upper": y + reach, "density": np.ones(count)}
    usual = effects.effects(model._results)
    monkeypatch.setattr(terms, "effects", lambda *_: [*usual[:2], replace(usual[2], **many)])
    show(page, model, 360)
    assert len(page.content()) < 1_000_000
    assert page.locator("*").count() < 2000
    drawn = page.locator(".levels .name:visible").all_text_contents()
    assert (len(drawn), drawn[-1], "shop 9" in drawn) == (16, "shop 8", False)

    page.click("summary")
    for wanted, said, first in (
        ("SHOP 8", "11,111 found; the 50 strongest are listed", ["shop 8", "−0.9", "−1.1", "−0.7", "<0.1%"]),
        ("café", "1 found", [names[7], "0.05", "−0.15", "0.25", "<0.1%"]),
    ):
        page.fill("input[type=search]", wanted)
        expect(page.locator("output")).to_have_text(said, timeout=60_000)
        assert page.locator("details tbody tr:first-child td").all_inner_texts() == first
    page.click("label:has-text('Percentage change')")
    assert page.locator("details tbody td").nth(1).inner_text() == "+5.13%"
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_history_shows_a_single_point_and_goes_by_time_too(page, model):
    def dots():
        return [each.bounding_box()["x"] for each in card(page, "Bandwidths").locator(".dot:visible").all()]

    show(page, model)  # a saved model has no history, so its own figures are the one point
    assert len(dots()) == 1
    history = [
        HistoryPoint(MONDAY + 3600 * hour, 1, rows, 0, 1, 2, {"x": 0.1})
        for hour, rows in ((0, 900), (3, 1000))
    ]
    show(page, model, history=tuple(history))
    by_rows = np.ptp(dots())
    page.click("text=By time")
    assert np.ptp(dots()) > 3 * by_rows
    labels = card(page, "Bandwidths").locator("text[dy='18']:visible").all_text_contents()
    assert labels == ["00:00", "01:00", "02:00", "03:00"]


def test_the_schema_and_not_the_name_says_which_axes_show_dates():
    days = np.datetime64("2013-01-01") + np.random.default_rng(0).permutation(365)
    rows = {"departure": days, "lifetime_value": np.linspace(2e8, 3e9, 365), "y": np.arange(365) % 3}
    rows["ms"] = days[::-1].astype("datetime64[ms]").astype(np.int64)
    model = OnlineGAM("y ~ s(departure) + s(lifetime_value) + ms + s(month(ms))").fit(rows)
    labels = {
        each.name: [label for _, label in each.chart.x.ticks()] for each in terms.term_cards(model._results)
    }
    assert labels["departure"] == labels["ms"] == ["Jan 2013", "Apr 2013", "Jul 2013", "Oct 2013"]
    assert labels["lifetime_value"] == ["0.5G", "1.0G", "1.5G", "2.0G", "2.5G", "3.0G"]
    assert labels["month(ms)"] == ["Jan", "Mar", "May", "Jul", "Sep", "Nov"]
