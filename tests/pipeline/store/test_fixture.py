"""Stores written by any release must open for ever."""

import json
import tarfile

import numpy as np
import pytest

import pipeline
from pipeline.store import read_status
from pipeline.store.root import FORMAT
from tests.pipeline.store.make_fixture import (
    FIXTURES,
    MODELS,
    NEWER_MODELS,
    POINTS,
    ROWS,
    SEGMENT_ROWS,
    TIMED_MODELS,
    curve,
    scored,
    write_rows,
)
from tests.pipeline.stores import command, run


def unpacked(folder, number, name):
    """One store of a format's fixture, and what it predicted when it was made."""
    with tarfile.open(FIXTURES / f"format-{number}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / f"{name}.zarr", json.loads((folder / "expected.json").read_text())[name]


@pytest.mark.parametrize("number", range(3, FORMAT + 1))
def test_a_stored_scorer_and_segment_still_read(tmp_path, number):
    store, expected = unpacked(tmp_path, number, "segments")
    assert scored(store) == pytest.approx(expected, rel=1e-9)
    model = pipeline.load(store)
    assert model.n_samples_seen_ == 1980 + SEGMENT_ROWS
    assert model.predict(POINTS) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("number", "name"),
    [
        (number, name)
        for number in range(1, FORMAT + 1)
        for name in [*MODELS, *(NEWER_MODELS if number > 1 else ()), *(TIMED_MODELS if number > 2 else ())]
    ],
)
def test_a_store_of_each_format_opens_predicts_and_resumes(tmp_path, number, name):
    store, expected = unpacked(tmp_path, number, name)
    status = read_status(store)
    assert (status["format"], status["rows"], status["rejected"]) == (number, 1980, 20)
    assert "1,980" in command("status", store)
    # A model that is warming up is fitted again from its rows, so it may follow a better solver.
    assert pipeline.load(store).predict(POINTS) == pytest.approx(
        expected, rel=0.02 if name == "warming" else 1e-9
    )

    write_rows(tmp_path / "rows.csv", 4 * ROWS, timed=name in TIMED_MODELS)
    run(tmp_path / "rows.csv", store)
    status, x = read_status(store), np.linspace(0.05, 0.95, 19)
    assert (status["format"], status["rows"], status["rejected"]) == (FORMAT, 7920, 80)
    assert np.std(pipeline.load(store).component("x", x) - curve(x)) < 0.03
    command("report", store, "-o", tmp_path / "report.html")
