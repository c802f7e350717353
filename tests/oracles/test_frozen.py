"""Against other people's programs, through values that they gave on seeded inputs. See frozen/make.py."""

import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.simulation import FORMULA, NAMES, cut
from ogam_core import OnlineGAM
from tests.oracles.frozen.inputs import CASES, points, rows_for, rows_for_authors


def frozen(name):
    return json.loads((Path(__file__).with_name("frozen") / f"{name}.json").read_text())


@pytest.mark.parametrize("way", ["batch", "candidates", "tables"])
@pytest.mark.parametrize("family", CASES)
def test_a_fit_agrees_with_mgcvs(family, way):
    case, theirs, rows = CASES[family], frozen("mgcv")[family], rows_for(family)
    model = OnlineGAM(f"y ~ s(x1) + s(x2) + z + C(shop){case.offset}", family, weights="w", **case.options)
    if way == "batch":
        model.fit(rows)
    else:
        model.set_params(method=way, candidates=3, warmup_rows=1000)
        for block in cut(rows, 2000):
            model.partial_fit(block)

    # Kernels are not splines, but on the same rows they should differ by less than either one's error.
    gaps = (sum(model.explain(points()).values()) - theirs["eta"]) / theirs["error"]
    assert np.sqrt(np.mean(gaps**2)) < 1
    assert np.abs(gaps).max() < 3
    slope, error = model.summary().coefficients["z"]
    assert slope == pytest.approx(theirs["slope"], abs=0.2 * theirs["slope_error"])
    assert error == pytest.approx(theirs["slope_error"], rel=0.03)
    assert model.status()["dispersion"] == pytest.approx(theirs["dispersion"], rel=0.03)


def test_curves_agree_with_the_authors_code():
    theirs = frozen("authors")
    model = OnlineGAM(FORMULA, "poisson", candidates=10, warmup_rows=500, bandwidth=lambda n: 0.5 * n**-0.2)
    for block in cut(rows_for_authors(), 500):
        model.partial_fit(block)
    for name in NAMES:
        # A spread, since they centre a curve in another way.
        assert np.std(model.component(name, theirs["x"]) - theirs[name]) < 0.004
