import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from ogam_core import GAMClassifier, GAMRegressor, InputError, OnlineGAM
from tests.ogam_core.streams import draw

FORMULA = "y ~ s(x1) + x2 + C(g) + C(k) + s(t)"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    extra = {"g": rng.choice(["a", "b"], 800), "k": rng.integers(3, size=800)}
    return pd.DataFrame(draw(800) | extra | {"t": pd.date_range("2024-01-01", periods=800, freq="D")})


CONTAINERS = {
    "polars": pl.from_pandas,
    "polars, lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "polars, typed": lambda frame: pl.from_pandas(frame).cast(
        {"g": pl.Categorical, "t": pl.Date, "k": pl.Float32}
    ),
    "arrow": pa.Table.from_pandas,
    "arrow, chunked": lambda frame: pa.concat_tables(map(pa.Table.from_pandas, (frame[:300], frame[300:]))),
    "arrow batch": pa.RecordBatch.from_pandas,
    "pandas, nullable": lambda frame: frame.convert_dtypes(),
    "pandas, arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "pandas, objects": lambda frame: frame.astype(object),
    "arrays": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "lists": lambda frame: frame.to_dict("list"),
    "records": lambda frame: frame.to_dict("records"),
    "structured": lambda frame: frame.to_records(),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_model(frame, convert):
    expected = OnlineGAM(FORMULA).fit(frame).predict(frame)
    assert OnlineGAM(FORMULA).fit(convert(frame)).predict(convert(frame)) == pytest.approx(expected, abs=1e-9)


def test_a_matrix_gives_its_columns_by_number_or_in_the_order_of_the_formula(frame):
    expected = OnlineGAM("y ~ s(x1) + s(x2)").fit(frame).predict(frame)
    for formula, names in [("y ~ s(a) + s(b)", ["x1", "x2"]), ("y ~ s(x2) + s(x0)", ["x2", "k", "x1"])]:
        matrix = frame[names].to_numpy()
        assert OnlineGAM(formula).partial_fit(matrix, frame.y).predict(matrix) == pytest.approx(expected)


def test_without_a_formula_numbers_are_smooth_and_the_rest_are_factors(frame):
    columns = frame.assign(flag=frame.k > 0, k=frame.k.astype("category")).rename(columns={"x2": "x 2"})
    model = OnlineGAM().fit(columns.drop(columns="y"), columns.y)
    assert model.status()["formula"] == "y ~ s(x1) + s(`x 2`) + C(g) + C(k) + s(t) + C(flag)"


@pytest.mark.slow
@parametrize_with_checks([GAMRegressor(), GAMClassifier()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_the_regressor_works_in_a_pipeline_under_cross_validation(frame):
    scores = cross_val_score(
        make_pipeline(StandardScaler(), GAMRegressor()), frame[["x1", "x2"]], frame.y, cv=3
    )
    best = 1 - 0.25 / frame.y.var()
    assert scores.mean() > best - 0.05


def test_the_classifier_takes_any_labels_frames_in_any_order_and_classes_up_front():
    frame = pd.DataFrame(draw(3000, "binomial")).assign(g="a")
    X, labels = frame[["x1", "x2", "g"]], np.where(frame.y > 0, "late", "early")
    model = GAMClassifier().fit(X, labels)
    expected = OnlineGAM("y ~ s(x1) + s(x2)", "binomial").fit(frame).predict(frame)
    assert model.predict_proba(X[["g", "x2", "x1"]])[:, 1] == pytest.approx(expected, abs=1e-4)
    assert np.array_equal(model.predict(X) == "late", model.predict_proba(X)[:, 1] > 0.5)
    with pytest.raises(InputError, match="pass classes="):
        clone(model).partial_fit(X[:1], labels[:1])
    assert clone(model).partial_fit(X[:1], labels[:1], classes=["late", "early"]).n_samples_seen_ == 1


def test_a_pickled_model_goes_on_learning_and_a_clone_starts_afresh():
    model, later = OnlineGAM("y ~ s(x1) + s(x2)").partial_fit(draw(7000)), draw(1000, seed=1)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.partial_fit(later).predict(later) == pytest.approx(model.partial_fit(later).predict(later))
    assert clone(model).partial_fit(later).n_samples_seen_ == 1000


def test_the_statistics_import_nothing_of_the_pipeline():
    code = """
import importlib, pkgutil, sys, ogam_core
for module in pkgutil.walk_packages(ogam_core.__path__, "ogam_core."):
    importlib.import_module(module.name)
print(sorted({"pipeline", "confluent_kafka", "dask", "distributed", "zarr"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
