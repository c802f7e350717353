"""Lazy frames given to `partial_fit`."""

import weakref

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

from ogam_core import GAMClassifier, OnlineGAM
from ogam_core.data import lazy
from ogam_core.errors import FitWarning, InputError

FORMULA = "y ~ s(x) + g"
LAZY = {
    "dask": lambda frame: dd.from_pandas(frame, chunksize=500),
    "polars": lambda frame: pl.from_pandas(frame).lazy(),
}


@pytest.fixture(autouse=True)
def short_parts(monkeypatch):
    monkeypatch.setattr(lazy, "PART_ROWS", 500)
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(params=LAZY)
def made_lazy(request):
    return LAZY[request.param]


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    x, g, w = random.random(2000), random.choice(["a", "b"], 2000), random.integers(1, 4, 2000)
    return pd.DataFrame(
        {"y": np.sin(6 * x) + (g == "a") + random.normal(0, 0.3, 2000), "x": x, "g": g, "w": w}
    )


def by_hand(frame, **options):
    model = OnlineGAM(FORMULA, **options)
    for start in range(0, len(frame), 500):
        model.partial_fit(frame[start : start + 500])
    return pytest.approx(model.predict(frame))


def test_a_lazy_frame_gives_the_model_of_its_parts(frame, made_lazy):
    model = OnlineGAM(FORMULA, weights="w", warmup_rows=500).partial_fit(made_lazy(frame))
    assert (model.n_samples_seen_, model.status()["blocks"]) == (2000, 4)
    assert model.predict(frame) == by_hand(frame, weights="w", warmup_rows=500)


def test_responses_and_weights_beside_it_are_cut_alike(frame, made_lazy):
    model = OnlineGAM(FORMULA).partial_fit(made_lazy(frame[["x", "g"]]), frame.y, list(frame.w))
    assert model.predict(frame) == by_hand(frame, weights="w")


def test_dask_series_are_computed_with_their_frame(frame):
    rows = LAZY["dask"](frame)
    model = OnlineGAM(FORMULA).partial_fit(rows[["x", "g"]], rows.y, rows.w)
    assert model.predict(frame) == by_hand(frame, weights="w")


def test_dask_partitions_are_let_go_as_the_next_ones_come(frame):
    made, held = [], []

    def partition(start):
        held.append(sum(each() is not None for each in made))
        part = frame[start : start + 100].copy()
        made.append(weakref.ref(part))
        return part

    with dask.config.set({"dataframe.convert-string": False}):
        rows = dd.from_map(partition, range(0, 2000, 100), meta=frame[:0])
        assert OnlineGAM(FORMULA, weights="w").partial_fit(rows).n_samples_seen_ == 2000
    assert len(held) == 20
    assert max(held) <= 2


@pytest.mark.parametrize("is_old", [False, True])
def test_polars_reads_only_the_columns_needed(frame, monkeypatch, is_old):
    if is_old:
        monkeypatch.delattr(pl.LazyFrame, "collect_batches")
    rows = LAZY["polars"](frame).with_columns(unreadable=pl.col("g").cast(pl.Int8))
    assert OnlineGAM(FORMULA).partial_fit(rows).predict(frame) == by_hand(frame)


def test_first_parts_without_a_usable_row_are_only_counted(frame, made_lazy):
    frame.loc[:999, "x"] = np.nan
    with pytest.warns(FitWarning, match="x is missing"):
        model = OnlineGAM(FORMULA).partial_fit(made_lazy(frame))
    assert (model.n_samples_seen_, model.status()["rejected"]) == (1000, 1000)
    with pytest.raises(InputError, match="No row can be used"):
        OnlineGAM(FORMULA).partial_fit(made_lazy(frame[:1000]))


@pytest.mark.parametrize("rows", [1700, 2001])
def test_an_error_in_a_late_part_leaves_the_model_as_it_was(frame, made_lazy, rows):
    model = OnlineGAM(FORMULA).partial_fit(frame[:100])
    with pytest.raises(InputError):
        model.partial_fit(made_lazy(frame), np.zeros(rows))
    assert model.n_samples_seen_ == 100


def test_a_lazy_response_that_cannot_be_matched_is_refused(frame):
    rows = LAZY["polars"](frame)
    with pytest.raises(InputError, match="Make it a column of X"):
        OnlineGAM(FORMULA).partial_fit(rows, rows.select("y"))


def test_a_classifier_without_a_formula_takes_one_too(frame, made_lazy):
    X, y = frame[["x", "g"]], frame.y > 0.5
    model = GAMClassifier().partial_fit(made_lazy(X), y)
    assert list(model.feature_names_in_) == ["x", "g"]
    assert model.predict_proba(X) == pytest.approx(GAMClassifier().partial_fit(X, y).predict_proba(X))
