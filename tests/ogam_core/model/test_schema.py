"""The schema is stored, and a store from before there was one gets it."""

import json

import numpy as np
import pandas as pd
import pytest

from ogam import InputError, OnlineGAM
from ogam_core.data.schema import ColumnType
from ogam_core.errors import UnknownField
from ogam_core.model.spec import Spec
from ogam_core.saving import state

DAYS = pd.date_range("2024-01-01", periods=300)
ROWS = {
    "y": np.arange(300.0) % 7,
    "x": np.sqrt(np.arange(300)),
    "town": np.resize(["north", "south", "west"], 300),
    "paid": np.resize([True, False], 300),
    "t": DAYS[::-1].tz_localize("UTC"),
    "ms": np.random.default_rng(0).permutation(DAYS.as_unit("ms").asi8),
}
FORMULA = "y ~ s(x) + town + paid + t + s(ms) + C(weekday(ms))"


def test_each_column_has_one_type_which_survives_json():
    spec = OnlineGAM(FORMULA).fit(ROWS)._learner.spec
    assert dict(spec.schema.entries) == {
        "y": ColumnType("number"),
        "x": ColumnType("number"),
        "town": ColumnType("level", is_text=True),
        "paid": ColumnType("truth"),
        "t": ColumnType("time", zone="UTC"),
        "ms": ColumnType("time", "ms"),
    }
    assert Spec.from_dict(json.loads(json.dumps(spec.to_dict()))) == spec


@pytest.mark.parametrize("warmup_rows", [100, 5000])
def test_a_store_without_a_schema_gets_one_and_keeps_its_predictions(warmup_rows):
    model = OnlineGAM(FORMULA, warmup_rows=warmup_rows).fit(ROWS)
    meta, arrays = state.encode(model._learner)
    del meta["spec"]["schema"]
    meta["spec"] |= {"factors": ["town"], "times": ["t"]}
    old = OnlineGAM._from_learner(state.decode(meta, arrays))
    schema = old._learner.spec.schema
    assert [schema[name].holds for name in ("x", "town", "t", "ms")] == ["number", "level", "time", "time"]
    as_dates = ROWS | {"ms": ROWS["ms"].astype("datetime64[ms]")}
    assert old.predict(as_dates) == pytest.approx(model.predict(ROWS), abs=1e-9)


def test_a_schema_from_a_later_release_is_refused():
    stored = OnlineGAM("y ~ x").fit(ROWS)._learner.spec.to_dict()
    stored["schema"]["columns"][0]["currency"] = "EUR"
    with pytest.raises(UnknownField, match="currency"):
        Spec.from_dict(stored)


def test_models_that_count_a_time_in_different_units_are_not_merged():
    one, other = (OnlineGAM("y ~ t").fit({"t": t}, ROWS["y"]) for t in (DAYS, DAYS.as_unit("ms").asi8))
    with pytest.raises(InputError, match="different units"):
        one.merge(other)
