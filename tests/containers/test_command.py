"""The command decides and reads columns as Python does, and says the same about them."""

import io

import numpy as np
import pandas as pd
import pytest

import ogam
from tests.pipeline.stores import command, run

HOURS = pd.date_range("2024-03-20", periods=24 * 20, freq="h", tz="Europe/Berlin")
WRITERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "jsonl": lambda rows, path: rows.to_json(path, orient="records", lines=True, date_format="iso"),
    "parquet": lambda rows, path: rows.to_parquet(path, index=False),
}


@pytest.fixture
def file(tmp_path):
    """Writes columns to a new file."""

    def file(columns, kind="csv"):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.{kind}"
        WRITERS[kind](pd.DataFrame(columns), path)
        return path

    return file


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


def predicted(store, path):
    return pd.read_csv(io.StringIO(command("predict", store, path))).prediction.to_numpy()


@pytest.mark.parametrize("kind", WRITERS)
def test_a_model_of_milliseconds_takes_dates(file, store, kind):
    days = pd.date_range("2024-01-01", periods=100)
    run(file({"t": days.as_unit("ms").asi8, "y": np.arange(100)}, kind), store, model={"formula": "y ~ t"})
    assert predicted(store, file({"t": days[[10, 90]]}, kind)) == pytest.approx([10, 90], abs=0.01)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_response_may_be_y_or_n(file, store, kind):
    rows = {"g": ["a"] * 40 + ["b"] * 40, "y": [*"NNNY" * 10, *"NYYY" * 10]}
    run(file(rows, kind), store, model={"formula": "y ~ g", "family": "binomial"})
    assert predicted(store, file({"g": ["a", "b"]}, kind)) == pytest.approx([0.25, 0.75], abs=1e-3)


@pytest.mark.parametrize("kind", WRITERS)
def test_words_that_come_in_a_later_run_make_a_factor_and_no_row_counts_twice(file, store, kind):
    model = {"formula": "y ~ coupon", "missing": "level"}
    first = file({"coupon": [None] * 40, "y": 5 + np.arange(40) / 1e4}, kind)
    run(first, store, model=model)
    run(file({"coupon": ["a", "b"] * 20, "y": [0, 10] * 20}, kind), store, model=model)
    assert run(first, store).rows == 80
    assert ogam.load(store).predict({"coupon": ["a", "b", None]}) == pytest.approx([0, 10, 5], abs=0.01)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_version_that_comes_in_a_later_file_is_apart_or_else_named(file, store, kind):
    run(file({"v": ["1.1", "1.2"] * 20, "y": [0, 5] * 20}, kind), store, model={"formula": "y ~ C(v)"})
    run(file({"v": ["1.10"] * 20, "y": 10 + np.arange(20) / 1e4}, kind), store)
    model = ogam.load(store)
    if kind == "csv":
        assert any("1.1 and 1.10 are the same number" in each for each in model.status()["notes"])
    else:
        assert model.predict({"v": ["1.1", "1.10"]}) == pytest.approx([0, 10], abs=0.01)


@pytest.mark.parametrize(
    ("formula", "values", "words"),
    [
        ("y ~ C(hour(t))", HOURS, "but their hours and dates are taken in UTC"),
        ("y ~ s(hour(t))", 45_352 + np.arange(480) / 24, "serial dates"),
        ("y ~ s(t, cyclic=(1, 12))", np.arange(480) % 12 + 1, "write cyclic=(1, 13)"),
        ("y ~ s(t, bs='cc')", np.arange(480) % 24, "as s(t, cyclic=(0, 24)) would"),
    ],
)
def test_doubts_about_the_first_rows_are_logged(file, store, caplog, formula, values, words):
    path = file({"t": values, "y": np.random.default_rng(0).random(480)})
    run(path, store, model={"formula": formula})
    assert words in caplog.text
    assert run(path, store, model={"formula": formula}).rows == 480


def test_a_later_file_whose_times_have_a_zone_draws_a_warning(file, store, caplog):
    run(file({"t": HOURS[:50].tz_localize(None), "y": np.arange(50)}), store, model={"formula": "y ~ t"})
    assert "zone" not in caplog.text.replace(str(store.parent), "")
    run(file({"t": HOURS[50:100], "y": np.arange(50)}), store)
    assert "have a zone and others have none" in caplog.text


@pytest.mark.parametrize(
    "times", [HOURS, HOURS.tz_localize(None), HOURS.as_unit("ms").asi8], ids=["zoned", "naive", "epoch"]
)
def test_where_follows_the_timezone(file, store, times):
    is_wanted = (HOURS.hour == 0) & (pd.Timestamp("2024-03-25", tz="Europe/Berlin") <= HOURS)
    path = file({"t": times, "y": np.where(is_wanted, 1, 100)})
    model = {"formula": "y ~ 1", "timezone": "Europe/Berlin"}
    assert run(path, store, model=model, where="hour(t) == 0 and t >= '2024-03-25'").rows == is_wanted.sum()
    assert ogam.load(store).intercept_ == pytest.approx(1)


def test_a_half_life_in_time_must_be_the_stores(file, store):
    path, model = file({"t": HOURS, "y": np.arange(480) % 5}), {"formula": "y ~ 1", "time": "t"}
    run(path, store, model=model | {"half_life": "7d"})
    run(path, store, model={"half_life": "168h"})
    with pytest.raises(ogam.InputError, match="made with --half-life '1w', not with '30d'"):
        run(path, store, model={"half_life": "30d"})
