import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import ogam
import ogam_core
from benchmarks.streams import simulate, write_csv
from pipeline.store import read_model, read_status
from tests.pipeline.stores import command, contents, run

OPTIONS = {"formula": "y ~ s(x1) + x2", "family": "poisson", "method": "tables", "warmup_rows": 300}
POINTS = {"x1": [0.2, 0.7], "x2": [0.5, 0.1]}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "model.zarr"


@pytest.fixture
def file(tmp_path):
    return write_csv(tmp_path / "rows.csv", simulate(1000, seed=1))


def fitted(rows=600, seed=0):
    return ogam.OnlineGAM(**OPTIONS).fit(simulate(rows, seed=seed))


def test_the_package_has_all_that_is_public_in_the_core_and_loads_it_late():
    assert set(ogam.__all__) == {*ogam_core.__all__, "load", "save"}
    assert all(getattr(ogam, name) is getattr(ogam_core, name) for name in ogam_core.__all__)
    code = "import ogam, sys; assert not {'sklearn', 'zarr', 'numba', 'ogam._pipeline'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("rows", [100, 600], ids=["warming up", "online"])
def test_a_saved_model_comes_back_and_the_commands_use_it(tmp_path, store, file, rows):
    model = fitted(rows)
    ogam.save(model, store)
    assert ogam.load(store).predict(POINTS) == pytest.approx(model.predict(POINTS), rel=1e-9)
    command("report", store, "-o", tmp_path / "report.html")
    assert run(file, store).rows == rows + 1000


def test_a_loaded_model_keeps_its_positions_until_it_starts_afresh(tmp_path, store, file):
    run(file, store, model=OPTIONS)
    loaded = pickle.loads(pickle.dumps(ogam.load(store)))
    ogam.save(loaded.partial_fit(simulate(50)), store)
    assert run(file, store).rows == 1050
    derived = {"resmoothed": loaded.resmooth({"x1": 0.3}), "merged": fitted().merge(loaded)}
    for (name, model), rows in zip(derived.items(), (1050, 1650), strict=True):
        ogam.save(model, tmp_path / name)
        assert run(file, tmp_path / name).rows == rows
    ogam.save(loaded.fit(simulate(400)), tmp_path / "afresh")
    assert run(file, tmp_path / "afresh").rows == 1400


def test_saving_never_drops_rows_that_a_store_has_read_unless_told(tmp_path, store, file):
    run(file, store, model=OPTIONS)
    stale = ogam.load(store)
    run(write_csv(tmp_path / "more.csv", simulate(200, seed=2)), store)
    before = contents(store)
    for model in (stale, fitted()):
        with pytest.raises(ogam.InputError, match="overwrite=True"):
            ogam.save(model, store)
    assert contents(store) == before
    ogam.save(fitted(), store, overwrite=True)
    assert (read_status(store)["rows"], read_status(store)["position"]) == (600, {})


def test_a_second_save_leaves_the_first_as_a_checkpoint(store):
    ogam.save(fitted(600), store)
    ogam.save(fitted(400), store)
    assert [ogam.load(store, each).n_samples_seen_ for each in (None, 1)] == [400, 600]


def test_the_history_goes_on_only_for_a_model_that_was_loaded(store):
    ogam.save(fitted(600), store)
    ogam.save(ogam.load(store).partial_fit(simulate(50)), store)
    assert [point.rows for point in read_model(store).history] == [600, 650]
    ogam.save(fitted(700), store)
    assert [point.rows for point in read_model(store).history] == [700]


def test_the_scikit_learn_wrappers_come_back_as_themselves(tmp_path):
    frame = pd.DataFrame(simulate(500))
    X, y = frame[["x1", "x2"]], frame["y"]
    regressor = ogam.GAMRegressor().fit(X.to_numpy(), y)
    classifier = ogam.GAMClassifier(family="quasibinomial").fit(X, np.where(y > 3, "many", "few"))
    for model, rows in ((regressor, X.to_numpy()), (classifier, X)):
        ogam.save(model, tmp_path / type(model).__name__)
        back = ogam.load(tmp_path / type(model).__name__)
        assert (type(back), back.n_features_in_) == (type(model), 2)
        assert back.predict(rows).tolist() == pytest.approx(model.predict(rows).tolist())
    assert back.family == back.status()["family"] == "quasibinomial"
    with pytest.raises(ogam.InputError, match="binomial or quasibinomial"):
        ogam.GAMClassifier(family="poisson").fit(X, y > 3)
    assert back.partial_fit(X[:3], ["few"] * 3).n_samples_seen_ == 503


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: ogam.OnlineGAM("y ~ x1"), "learned nothing yet"),
        (lambda: make_pipeline(ogam.GAMRegressor()), "not a Pipeline"),
        (lambda: ogam.OnlineGAM("y ~ s(x1)", bandwidth=lambda n: 0.2).fit(simulate(100)), "cannot be stored"),
    ],
)
def test_what_cannot_be_saved_makes_no_store(store, model, message):
    with pytest.raises(ogam.InputError, match=message):
        ogam.save(model(), store)
    assert not store.exists()


def test_what_the_store_was_told_is_missing_is_missing_in_python_until_a_fresh_fit(tmp_path):
    x = np.resize([-1.0, 0, 1, 2], 400)
    rows = pd.DataFrame({"x": x, "shop": np.resize(["a", "b", "?"], 400), "y": np.where(x, 5 + x, 99)})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    flags = ("--formula", "y ~ x + C(shop)", "--na", "0", "--na", "?")
    command("run", tmp_path / "rows.csv", "--store", tmp_path / "store", *flags)
    model = pickle.loads(pickle.dumps(ogam.load(tmp_path / "store")))
    assert np.isnan(model.predict(rows[:4])).tolist() == [False, True, True, False]
    for x_value, shop in ((0, "a"), (0.0, "a"), (np.int64(0), "a"), (1, " ? ")):
        assert np.isnan(model.predict([{"x": x_value, "shop": shop}]))
    with pytest.warns(ogam.FitWarning, match="y is missing"):
        model.partial_fit(rows[["x", "shop"]], rows.y.where(x < 2, 0))
    assert model.predict([{"x": 1, "shop": "a"}]) == pytest.approx([6], abs=0.01)
    assert np.isfinite(model.fit(rows).predict(rows)).all()


@pytest.mark.slow
def test_a_users_own_pipeline_module_breaks_neither_python_nor_the_command(tmp_path):
    (tmp_path / "pipeline.py").write_text("STEPS = 3\n")
    (tmp_path / "rows.jsonl").write_text("".join(f'{{"x": {x}, "y": {2 * x}}}\n' for x in range(50)))
    run = ["-m", "ogam", "run", "rows.jsonl", "--formula", "y ~ x", "--store", "m.zarr", "--workers", "1"]
    subprocess.run([sys.executable, *run], cwd=tmp_path, check=True)
    code = (
        "import ogam; ogam.save(ogam.load('m.zarr'), 'copy.zarr'); import pipeline; "
        "print(pipeline.STEPS, ogam.load('copy.zarr').n_samples_seen_)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "3 50\n"
