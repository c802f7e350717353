import json
import runpy
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ogam
import pipeline
from ogam_core.data import arithmetic
from ogam_core.data.columns import Labels
from ogam_core.data.variables import TRANSFORMS
from ogam_core.learning.learner import Learner
from ogam_core.model.links import LINKS
from ogam_core.model.spec import Spec
from pipeline.store import Checkpoint
from tests.pipeline.stores import absorb, command, writer

SCORER = runpy.run_path(Path(__file__).parents[3] / "docs" / "export_scorer.py")
EVERY_KIND = (
    "y ~ s(x) + s(log(size)) + s(hour(when)) + s(angle, cyclic=(-3, 3)) + sqrt(age) + dayofyear(when)"
    " + C(weekday(when)) + C(shop) + offset(log(days))"
)
CROSSED = (
    "y ~ s(x) * s(angle, cyclic=(-3, 3)) + s(x) * C(shop) + sqrt(age) * C(weekday(when)) + s(x):sqrt(age)"
    " + re(hour(when))"
)


def draw(random, rows, reach):
    """Covariates with some gaps. With a `reach` over 1 they go beyond the ranges and levels learned."""
    columns = {
        "x": random.uniform(-reach, reach, rows),
        "size": random.lognormal(0, reach, rows),
        "when": random.uniform(1.6e9, 1.7e9, rows),
        "angle": random.uniform(-3 * reach, 3 * reach, rows),
        "age": random.uniform(0, 9 * reach, rows),
        "shop": random.choice(list("abcdefghi")[: 3 * reach], rows),
    }
    gapped = {
        name: np.where(random.random(rows) < 0.05, None, each).tolist() for name, each in columns.items()
    }
    return gapped | {"days": random.uniform(1, 2, rows).tolist()}


@pytest.mark.parametrize(
    ("formula", "family", "link", "method"),
    [
        (EVERY_KIND, "poisson", "log", "candidates"),
        (CROSSED, "poisson", "log", "candidates"),
        (EVERY_KIND, "gaussian", "identity", "tables"),
        *(("y ~ s(x) + age", "binomial", link, "tables") for link in ("logit", "probit", "cloglog")),
        ("y ~ s(x) + age", "poisson", "sqrt", "tables"),
        ("y ~ s(x) + age", "gamma", "inverse", "tables"),
    ],
)
def test_the_documented_scorer_predicts_from_the_export_alone(
    folder, tmp_path, formula, family, link, method
):
    random = np.random.default_rng(0)
    learner = Learner(
        Spec(formula, family, link, missing="level", method=method, candidates=2, warmup_rows=1500)
    )
    for _ in range(2):
        block = draw(random, 1500, reach=1)
        columns = {
            name: Labels.of(each) if name == "shop" else np.array(each, float) for name, each in block.items()
        }
        x, angle, age, when = (np.nan_to_num(columns[name]) for name in ("x", "angle", "age", "when"))
        shop, hour, day = np.array(block["shop"]) == "a", when // 3600 % 24, when // 86400 % 7
        crossed = x * (np.sin(angle) + shop + age / 9) + np.sqrt(age) * (day == 2) + hour % 2
        counts = random.poisson(np.exp(np.sin(2 * x) + 0.5 * crossed * (formula == CROSSED)))
        y = {"binomial": counts > 0, "gamma": counts + 0.5}.get(family, counts)
        learner = absorb(learner, columns | {"y": y.astype(float)})
    writer(folder, Checkpoint(learner))
    command("export", folder, "-o", tmp_path / "model.json")
    model = json.loads((tmp_path / "model.json").read_text())
    assert model == json.loads(command("export", folder))
    assert (model["ogam_export"], model["rows"]) == (2 if formula == CROSSED else 1, 3000)

    fresh = draw(random, 300, reach=3)
    rows = [dict(zip(fresh, values, strict=True)) for values in zip(*fresh.values(), strict=True)]
    expected = pipeline.load(folder).predict(fresh)
    assert np.std(expected) > 0.05
    assert formula != CROSSED or all(np.ptp(term["y"]) > 0.1 for term in model["terms"][-4:])
    assert [SCORER["score"](model, row) for row in rows] == pytest.approx(expected, rel=1e-9, abs=1e-12)


TIMES = pd.date_range("2024-01-01", periods=600, freq="14h30min")
# Each column as it is learned, and then the values that a program might hand to a scorer.
LEARNED = {
    "x": np.linspace(0, 4, 600),
    "paid": np.resize([True, False, False], 600),
    "term": np.resize([" 36 months", " 60 months", "Zürich", "007", None], 600),
    "version": np.resize(["1.1", "1.10", "0.50", "7.0", "3", "3", "3"], 600),
    "t": TIMES,
    "ms": TIMES.as_unit("ms").asi8[::-1],
}
MOMENTS = [datetime(2024, 7, 4, 1, tzinfo=UTC), datetime(2024, 7, 4, 23, 30), date(2024, 11, 28), TIMES[9]]
MOMENTS += ["2024-03-10 02:30", "2024-07-05T01:00:00+02:00", 1.72e9, 1.72e12, None, pd.NaT, "soon"]
ASKED = {
    "x": [
        1,
        2.5,
        " 3 ",
        True,
        "yes",
        Decimal("0.5"),
        np.float32(2),
        -2,
        None,
        np.nan,
        pd.NA,
        "NA",
        "a",
        np.inf,
    ],
    "paid": [True, False, 1, 0.0, "TRUE", " false", np.True_, None],
    "term": ["36 months", " 60 months ", "Zu\u0308rich", "007", 7, "new", "", None, np.nan],
    "version": ["1.1", "1.10", 1.1, "1.100", 0.5, "0.50", 7, "3.0", "3e0", 9],
    "t": MOMENTS,
    "ms": MOMENTS,
}


@pytest.mark.parametrize("missing", ["reject", "level"])
@pytest.mark.parametrize(
    ("formula", "timezone", "version"),
    [
        ("s(x) + paid + C(term) + t + s(ms) + C(hour(t))", None, 1),
        ("C(paid) * C(term) + re(x) + C(t)", None, 2),
        ("C(version) * x", None, 3),
        ("s(hour(t)) + C(month(t)) + day(t) + year(t) + holiday(t, 'US') + ms", "America/New_York", 3),
        (
            "log(x + 1) + I(x^2 > 2 * paid) + C(floor(x)) + re(paid:version:weekday(t)) + C(term:paid)",
            None,
            3,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_the_documented_scorer_reads_each_value_as_predict_does(folder, formula, timezone, version, missing):
    random = np.random.default_rng(0)
    codes = (pd.factorize(np.asarray(each))[0] for each in LEARNED.values())
    y = sum(np.sin(each) for each in codes) + random.normal(size=600)
    model = ogam.OnlineGAM(f"y ~ {formula}", missing=missing, timezone=timezone).fit(LEARNED, y)
    ogam.save(model, folder)
    tables = json.loads(command("export", folder))
    assert tables["ogam_export"] == version

    usual = {"x": 1.0, "paid": True, "term": "007", "version": "3", "t": TIMES[50], "ms": 1.72e12}
    rows = [usual | {name: value} for name, values in ASKED.items() for value in values]
    expected = [model.predict([row, row])[0] for row in rows]
    assert np.isfinite(expected).mean() > 0.7
    for row, prediction in zip(rows, expected, strict=True):
        assert SCORER["score"](tables, row) == pytest.approx(prediction, nan_ok=True), row
        assert model.predict([row])[0] == pytest.approx(prediction, nan_ok=True), row


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("s(x) * C(kind) + s(hour(t))", "poisson", {"series": "shop", "timezone": "Europe/Berlin"}),
        ("x + re(kind)", "gaussian", {"series": ["shop", "paid"], "missing": "level"}),
        ("s(x)", "gaussian", {}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_the_documented_scorer_forecasts_as_predict_does(folder, formula, family, options):
    """Sixty days are learned. The clocks go forward in the thirty that follow."""
    random, count = np.random.default_rng(0), 100 * 24 * 2
    day = np.arange(count) // 48
    rows = pd.DataFrame(
        {"t": pd.date_range("2024-01-15", periods=count, freq="30min"), "x": random.random(count)}
    )
    rows["shop"] = random.choice(np.array(["a:1", "b", "7", None]), count, p=[0.4, 0.3, 0.27, 0.03])
    rows["kind"], rows["paid"] = random.choice(["0.50", "new", "used"], count), random.random(count) < 0.5
    walks = 0.15 * random.normal(size=(3, 100)).cumsum(axis=1)[:, day]
    eta = 2 + walks[0] + walks[1] * (rows.shop == "b") + (1 + walks[2]) * rows.x + 0.3 * (rows.kind == "new")
    rows["y"] = random.poisson(np.exp(eta)) if family == "poisson" else random.normal(eta, 0.2)
    model = ogam.OnlineGAM(f"y ~ {formula}", family, time="t", step="1d", **options).fit(rows[day < 60])
    ogam.save(model, folder)
    tables = json.loads(command("export", folder))
    assert tables["ogam_export"] == 3

    asked = rows[(day >= 55) & (day < 90)][::7].to_dict("records")
    changes = [{"shop": 7.0}, {"shop": "unseen"}, {"kind": 0.5}, {"kind": "unseen"}, {"x": None}, {"x": 9}]
    asked += [asked[40] | each for each in (*changes, {"paid": 1}, {"t": None}, {"t": 1_710_633_600_000})]
    expected = ogam.load(folder).predict(asked)
    found = [SCORER["score"](tables, row) for row in asked]
    assert found == pytest.approx(expected, rel=1e-6, nan_ok=True)
    del tables["moving"]
    assert np.nanstd(expected - [SCORER["score"](tables, row) for row in asked]) > 0.05


def test_the_documented_scorer_gives_no_forecast_beyond_its_tables(folder):
    rows = {"t": pd.date_range("2024-01-01", periods=240, freq="h"), "y": np.sin(np.arange(240) / 20)}
    ogam.save(ogam.OnlineGAM("y ~ 1", time="t", step="1h").fit(rows), folder)
    assert np.isnan(SCORER["score"](json.loads(command("export", folder)), {"t": "2030-01-01"}))


def test_the_documented_scorer_knows_every_link_and_transform():
    assert {*SCORER["FUNCTIONS"], *SCORER["CALENDAR"]} == {*arithmetic.FUNCTIONS, *TRANSFORMS}
    assert SCORER["OPERATORS"].keys() == arithmetic.OPERATORS.keys()
    assert SCORER["MEANS"].keys() == LINKS.keys()
    for name, link in LINKS.items():
        assert SCORER["MEANS"][name](0.7) == pytest.approx(link.mean(np.array(0.7)))
