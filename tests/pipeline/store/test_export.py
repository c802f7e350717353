import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import pipeline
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


def test_the_documented_scorer_knows_every_link_and_transform():
    assert SCORER["TRANSFORMS"].keys() == TRANSFORMS.keys()
    assert SCORER["MEANS"].keys() == LINKS.keys()
    for name, link in LINKS.items():
        assert SCORER["MEANS"][name](0.7) == pytest.approx(link.mean(np.array(0.7)))
