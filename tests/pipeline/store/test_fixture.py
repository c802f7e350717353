"""Stores written by the first release must open for ever."""

import json
import tarfile

import numpy as np
import pytest

import pipeline
from pipeline.store import read_status
from tests.pipeline.store.make_fixture import FIXTURES, MODELS, POINTS, ROWS, curve, write_rows
from tests.pipeline.stores import command, run


@pytest.mark.parametrize("name", MODELS)
def test_a_store_of_format_1_opens_predicts_and_resumes(tmp_path, name):
    with tarfile.open(FIXTURES / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    store, expected = tmp_path / f"{name}.zarr", json.loads((tmp_path / "expected.json").read_text())[name]
    status = read_status(store)
    assert (status["format"], status["rows"], status["rejected"]) == (1, 1980, 20)
    assert "1,980" in command("status", store)
    # A model that is warming up is fitted again from its rows, so it may follow a better solver.
    assert pipeline.load(store).predict(POINTS) == pytest.approx(
        expected, rel=0.02 if name == "warming" else 1e-9
    )

    write_rows(tmp_path / "rows.csv", 4 * ROWS)
    run(tmp_path / "rows.csv", store)
    status, x = read_status(store), np.linspace(0.05, 0.95, 19)
    assert (status["rows"], status["rejected"]) == (7920, 80)
    assert np.std(pipeline.load(store).component("x", x) - curve(x)) < 0.03
    command("report", store, "-o", tmp_path / "report.html")
