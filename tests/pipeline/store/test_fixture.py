"""Stores written by any release must open for ever."""

import json
import tarfile

import numpy as np
import pytest

import pipeline
from pipeline.store import read_status
from pipeline.store.root import FORMAT
from tests.pipeline.store.make_fixture import FIXTURES, MODELS, NEWER_MODELS, POINTS, ROWS, curve, write_rows
from tests.pipeline.stores import command, run


@pytest.mark.parametrize(
    ("number", "name"),
    [
        (number, name)
        for number in range(1, FORMAT + 1)
        for name in [*MODELS, *(NEWER_MODELS if number > 1 else ())]
    ],
)
def test_a_store_of_each_format_opens_predicts_and_resumes(tmp_path, number, name):
    with tarfile.open(FIXTURES / f"format-{number}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    store, expected = tmp_path / f"{name}.zarr", json.loads((tmp_path / "expected.json").read_text())[name]
    status = read_status(store)
    assert (status["format"], status["rows"], status["rejected"]) == (number, 1980, 20)
    assert "1,980" in command("status", store)
    # A model that is warming up is fitted again from its rows, so it may follow a better solver.
    assert pipeline.load(store).predict(POINTS) == pytest.approx(
        expected, rel=0.02 if name == "warming" else 1e-9
    )

    write_rows(tmp_path / "rows.csv", 4 * ROWS)
    run(tmp_path / "rows.csv", store)
    status, x = read_status(store), np.linspace(0.05, 0.95, 19)
    assert (status["format"], status["rows"], status["rejected"]) == (FORMAT, 7920, 80)
    assert np.std(pipeline.load(store).component("x", x) - curve(x)) < 0.03
    command("report", store, "-o", tmp_path / "report.html")
