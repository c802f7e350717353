import re
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import expect

from benchmarks.processes import PATIENCE
from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec
from pipeline.monitoring.server import serving
from pipeline.process.figures import RunFigures
from pipeline.report.page import render
from pipeline.report.scales import LogScale, Scale
from pipeline.store import Checkpoint
from pipeline.store.history import HistoryPoint
from tests.pipeline.report.screens import curve_on, spilt
from tests.pipeline.stores import absorb, after, command, draw, labels, writer

RESPONSE = "</title><u>y</u>"
COLUMN = '"><u onmouseover=alert(1)>{{ 7*7 }}'
FACTOR = "<script>alert(2)</script>"
LEVELS = ["</svg><img src=x onerror=alert(3)>", "R&amp;D", "long" * 60, *(f"level {n}" for n in range(30))]
REASON = "<u>y</u> is missing"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The report on y = sin(2πx) + ..., in which every name that a user can choose is markup."""
    folder, random = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    formula = f"`{RESPONSE}` ~ s(`{COLUMN}`, range=(0, 1)) + z + C(`{FACTOR}`)"
    store, learner = writer(folder / "store"), Learner(Spec(formula, candidates=2, warmup_rows=1000))
    for _ in range(6):
        x, z, level = random.random(1000), random.normal(size=1000), random.geometric(0.15, 1000) - 1
        level %= len(LEVELS)
        y = np.sin(2 * np.pi * x) + 0.2 * z + 0.5 * (level == 1) + random.normal(0, 0.3, 1000)
        learner = absorb(learner, {RESPONSE: y, COLUMN: x, "z": z, FACTOR: labels(np.array(LEVELS)[level])})
        checkpoint = Checkpoint(learner, {}, {REASON: 1200, "not valid JSON": 34})
        store.note(checkpoint)
    store.commit(checkpoint)
    command("report", store.url, "-o", folder / "report.html")
    return folder / "report.html"


@pytest.mark.parametrize("width", [360, 1280])
def test_the_report_fits_the_screen_fetches_nothing_and_keeps_markup_as_text(page, report, width):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(report.as_uri())
    page.click("summary")
    assert requests == [report.as_uri()]
    assert page.locator("u, img, script").count() == 0
    assert page.title().startswith(RESPONSE)
    assert page.locator("#effects h3").all_text_contents() == [COLUMN, "z", FACTOR]
    assert set(LEVELS[:3]) < set(page.locator(".levels .name").all_text_contents())
    assert page.locator("#reasons td:first-child").all_text_contents() == [REASON, "not valid JSON"]
    assert (page.inner_text("#rows"), page.inner_text("#rejected")) == ("6,000", "1,234")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    boxes = page.eval_on_selector_all(
        "#effects figure", "all => all.map(each => each.getBoundingClientRect().toJSON())"
    )
    assert len({box["left"] for box in boxes}) == (1 if width == 360 else 3)
    assert spilt(page) == []
    largest, *_, smallest = (each.bounding_box()["width"] for each in page.locator("#terms .bar i").all())
    assert largest > max(40, 2 * smallest)
    for drawn, count in {".shared .band": 2, ".shared .density": 1, "#learning .plot.rows .line": 4}.items():
        widths = page.eval_on_selector_all(
            drawn, "all => all.map(each => each.getBoundingClientRect().width)"
        )
        assert len(widths) == count
        assert min(widths) > 100


def test_the_curve_on_the_screen_reads_true_against_its_own_axes(page, report):
    page.goto(report.as_uri())
    x, y = curve_on(page.locator("#effects .plot").first)
    assert (x[0], x[-1]) == pytest.approx((0, 1), abs=0.02)
    assert np.abs(y - np.sin(2 * np.pi * x)).max() < 0.15
    assert page.locator(".levels .name").first.text_content() == LEVELS[1]
    assert page.locator("#terms td:first-child").first.text_content() == COLUMN


def test_the_live_page_follows_the_run_shows_drift_and_says_when_the_run_has_gone(page, tmp_path):
    figures, patiently = RunFigures(after(12).learner), {"timeout": 1000 * PATIENCE}
    with serving("127.0.0.1:0", figures, writer(tmp_path, 11, 12).url) as url:
        page.goto(url)
        assert (page.inner_text("#rows"), page.locator(".alarm").count()) == ("6,000", 0)
        assert page.locator("#learning .plot:visible").count() == 3
        page.click("summary")
        page.click("text=Own scales")
        learner = figures.learner
        for block in map(draw, range(100, 104)):
            learner = absorb(learner, block | {"y": block["y"] + 3 * block["x"] - 1.5})
        figures.learner = learner
        expect(page.locator("#rows")).to_have_text("8,000", **patiently)
        assert "The effect of x has changed" in page.inner_text(".alarm")
        assert page.locator("details[open]").count() == 1
        assert (page.locator(".own:visible").count(), page.locator(".shared:visible").count()) == (2, 0)
    expect(page.locator(".live")).to_have_text("the run is not answering", **patiently)


@pytest.mark.parametrize("method", ["candidates", "tables"])
@pytest.mark.parametrize("rows", [1, 40])
def test_a_model_of_a_few_rows_with_constant_columns_has_a_report(tmp_path, method, rows):
    learner = Learner(Spec("y ~ s(x) + s(same) + flat + C(group)", method=method))
    block = draw(0, rows) | {"same": np.full(rows, 5.0), "flat": np.zeros(rows)}
    writer(tmp_path / "store", Checkpoint(absorb(learner, block)))
    command("report", tmp_path / "store", "-o", tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text()
    assert "still warming up" in html
    assert not re.search(r"\b(nan|inf)\b", html)


def test_throughput_is_measured_between_points_so_merged_rows_do_not_count():
    history = tuple(
        HistoryPoint(0, seconds, rows, 0) for seconds, rows in ((0.001, 10**6), (10.001, 10**6 + 4560))
    )
    assert "Rows a second<dd>456<" in render(after(2), history, 0)
    assert "Rows a second<dd>–<" in render(after(2), history[:1], 0)


def test_a_report_that_cannot_be_saved_says_so(tmp_path):
    writer(tmp_path / "store", 2)
    with pytest.raises(InputError, match=r"Cannot write .*No such file"):
        command("report", tmp_path / "store", "-o", tmp_path / "absent" / "report.html")


@given(st.integers(-12, 15), st.floats(-1000, 1000), st.floats(0.01, 1000))
def test_every_label_of_an_axis_is_the_value_at_its_place(power, low, width):
    scale = Scale(low * 10.0**power, (low + width) * 10.0**power)
    assert len(scale.ticks()) >= 1
    for place, label in scale.ticks():
        value = float(label.translate(str.maketrans({"−": "-", "k": "e3", "M": "e6", "G": "e9", "T": "e12"})))
        assert -0.01 <= place <= 100.01
        assert scale.percent(value) == pytest.approx(place, abs=0.02)


def test_a_log_axis_is_labelled_by_powers_of_ten():
    assert LogScale(0.1, 10_000).ticks() == [
        (0, "0.1"),
        (20, "1"),
        (40, "10"),
        (60, "100"),
        (80, "1000"),
        (100, "10k"),
    ]


@pytest.mark.parametrize(
    ("end", "expected"),
    [
        ((2024, 1, 15, 3), ["00:00", "01:00", "02:00", "03:00"]),
        ((2024, 12, 31), ["Apr 2024", "Jul 2024", "Oct 2024"]),
        ((2031, 1, 1), ["2026", "2028", "2030"]),
    ],
)
def test_a_time_axis_is_labelled_by_the_calendar(end, expected):
    times = [datetime(*each, tzinfo=UTC).timestamp() for each in ((2024, 1, 15), end)]
    assert [label for _, label in Scale.around(times, is_time=True).ticks()] == expected
