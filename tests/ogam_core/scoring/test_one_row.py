"""The quick path for one row gives the general path's number, or declines."""

import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ogam_core import OnlineGAM

FORMULA = "y ~ s(x) + s(log(size)) + s(hour(t)) + z + C(shop) + C(weekday(t)) + offset(log(days))"
ROW = {"x": 0.3, "size": 2, "t": 1.7e9, "z": -1.0, "shop": "a", "days": 2}


CROSSED = "y ~ s(x) * s(log(size)) + s(hour(t)) * C(shop) + z * C(weekday(t)) + re(days)"


@pytest.fixture(scope="module", params=[FORMULA, CROSSED], ids=["additive", "crossed"])
def model(request):
    random, n = np.random.default_rng(0), 2000
    rows = {
        "x": random.random(n),
        "size": random.uniform(1, 5, n),
        "t": random.uniform(1.6e9, 1.8e9, n),
        "z": random.normal(size=n),
        "shop": random.choice(["a", "1", "true", "0.5", "01"], n),
        "days": random.integers(1, 4, n),
    }
    crossed = (rows["shop"] == "1") * np.sin(rows["t"] / 13751) + 0.1 * rows["z"] * (rows["t"] // 86400 % 7)
    rows["y"] = random.poisson(rows["days"] * np.exp(np.sin(rows["size"] * rows["x"]) + crossed))
    return OnlineGAM(request.param, "poisson", missing="level").fit(rows)


@pytest.fixture(scope="module")
def quick(model):
    return model._scorer.one_row


def general(model, row):
    return model.predict([row, row])[0]


@pytest.mark.parametrize(
    "table",
    [
        dict,
        lambda row: [row],
        lambda row: {name: [value] for name, value in row.items()},
        lambda row: {name: np.array([value]) for name, value in row.items()},
        lambda row: pd.DataFrame([row]),
        lambda row: pl.DataFrame([row]),
    ],
)
def test_an_ordinary_row_is_scored_in_any_kind_of_table(model, quick, table):
    for shop in ("a", " a", 1, 1.0, "1.0", 0.5, "TRUE", "01"):
        row = ROW | {"shop": shop}
        assert quick.predict(table(row)) == pytest.approx([general(model, row)], rel=1e-12)


@pytest.mark.parametrize("model", [FORMULA], indirect=True, ids=["additive"])
def test_it_can_be_pickled_after_use(model, quick):
    assert quick.mean(ROW) == pickle.loads(pickle.dumps(model._scorer)).one_row.mean(ROW) > 0


ANYTHING = st.one_of(
    st.floats(-1, 6),
    st.floats(),
    st.integers(),
    st.booleans(),
    st.none(),
    st.sampled_from(["", "0.5", "NA", "b"]),
)


@pytest.mark.parametrize("name", ROW)
@given(value=ANYTHING)
def test_any_other_value_gets_the_same_number_or_is_declined(model, quick, name, value):
    row = ROW | {name: value}
    if (mean := quick.mean(row)) is not None:
        assert mean == pytest.approx(general(model, row), rel=1e-9)


@pytest.mark.parametrize(
    "rows",
    [
        [ROW, ROW],
        [],
        {name: [value, value] for name, value in ROW.items()},
        [ROW | {"x": math.nan}],
        [ROW | {"shop": "unseen"}],
        [ROW | {"z": 100.0}],
        [{"x": 0.3}],
        pd.DataFrame([[*ROW.values(), 0.9]], columns=[*ROW, "x"]),
    ],
)
def test_what_is_not_one_ordinary_row_is_declined(quick, rows):
    assert quick.predict(rows) is None
