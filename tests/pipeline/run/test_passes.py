"""Files that are sorted by their outcome are read again."""

import json
import logging
import signal
import sys

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake

import pipeline
from benchmarks.processes import Process
from ogam import OnlineGAM
from pipeline.run import passes
from pipeline.run.amending import skip_files
from pipeline.sources.files.options import FileOptions
from pipeline.store import read_status
from tests.pipeline.run.test_run_files import run
from tests.pipeline.sources.files.reading import pipe, save

pytestmark = pytest.mark.slow

ROWS = 20_000
MODEL = {"formula": "y ~ s(x) + C(g)", "family": "binomial", "warmup_rows": 200}
ORDERS = {
    "rising": (["y"], True),
    "falling": (["y"], False),
    "rising within groups": (["g", "y"], True),
    "falling within groups": (["g", "y"], [True, False]),
}
KILLED_IN_PASS_3 = """
import os, signal, time
from pipeline.__main__ import main
from pipeline.run import passes
calls, real = [], passes.tabulate_splits
def tabulate(splits, plan, rules, context):
    while not context.figures.checkpoints:
        time.sleep(0.01)
    calls.append(plan)
    return real(splits, plan, rules, context) if len(calls) < 2 else os.kill(os.getpid(), signal.SIGKILL)
passes.tabulate_splits = tabulate
main()
"""


def draw(family="binomial"):
    random = np.random.default_rng(0)
    x, g = random.random(ROWS), random.integers(3, size=ROWS)
    mean = np.exp(0.8 * np.sin(6 * x) + 0.2 * g - 1)
    responses = {
        "binomial": 1 * (random.random(ROWS) < mean / (1 + mean)),
        "poisson": random.poisson(2 * mean),
        "gamma": random.gamma(2, mean),
    }
    return pd.DataFrame({"y": responses[family], "x": x, "g": g, "h": random.integers(40, size=ROWS)})


def by_outcome(frame, folder, suffix=".parquet"):
    return [save(rows, folder / f"{y}{suffix}") for y, rows in frame.groupby("y")]


def excess(store, frame, model=MODEL):
    """How much more deviance the store's model has than the batch fit."""
    y = frame["y"].to_numpy(float)

    def deviance(fitted):
        mean = fitted.predict(frame)
        if model["family"] == "binomial":
            return -np.log(np.where(y, mean, 1 - mean)).sum()
        if model["family"] == "poisson":
            return (y * np.log(y.clip(1) / mean) - y + mean).sum()
        return (y / mean - 1 - np.log(y / mean)).sum()

    return abs(deviance(pipeline.load(str(store))) / deviance(OnlineGAM(**model).fit(frame)) - 1)


def is_warned(store):
    return any("sorted by y" in note for note in read_status(str(store))["notes"])


@pytest.fixture
def store(tmp_path, caplog):
    caplog.set_level(logging.INFO, "ogam")
    return tmp_path / "model.zarr"


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_sorted_rows_end_at_the_batch_fit(tmp_path, store, family, order):
    frame, (by, ascending), model = draw(family), ORDERS[order], MODEL | {"family": family}
    assert (
        run([save(frame.sort_values(by, ascending=ascending), tmp_path / "a.parquet")], store, model).rows
        == ROWS
    )
    assert excess(store, frame, model) < 0.002
    assert not is_warned(store)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
@pytest.mark.parametrize("by", ["h", "g"])
def test_files_in_ordinary_order_are_read_once(tmp_path, store, monkeypatch, family, by):
    monkeypatch.delattr(passes, "open_files")
    path = save(draw(family).sort_values(by), tmp_path / "a.parquet")
    assert run([path], store, MODEL | {"family": family}).rows == ROWS


def test_one_pass_keeps_the_warning_and_a_later_run_mends_the_fit_once(tmp_path, store, caplog):
    paths = by_outcome(frame := draw(), tmp_path)
    run(paths, store, MODEL, one_pass=True)
    assert "without --one-pass" in caplog.text
    assert is_warned(store)
    assert excess(store, frame) > 0.01
    run(paths, store, MODEL)
    assert "the files are read again" in caplog.text
    assert excess(store, frame) < 0.002
    assert not read_status(str(store))["alarms"]
    caplog.clear()
    run(paths, store, MODEL)
    assert "Pass 2" not in caplog.text


def test_a_run_killed_in_a_later_pass_is_finished_by_the_next(tmp_path, store):
    paths = by_outcome(frame := draw(), tmp_path)
    flags = [each for name, value in MODEL.items() for each in ("--" + name.replace("_", "-"), value)]
    with Process(
        [sys.executable, "-c", KILLED_IN_PASS_3, "run", *paths, "--store", store, *flags], tmp_path
    ) as first:
        assert first.wait() == -signal.SIGKILL
    assert "Pass 3" in first.output
    assert run(paths, store, MODEL).rows == ROWS
    assert excess(store, frame) < 0.002


def test_files_and_tables_of_earlier_runs_are_read_again_too(tmp_path, store):
    frame = draw()
    write_deltalake(tmp_path / "table", frame[frame.y == 0].reset_index(drop=True))
    run([tmp_path / "table"], store, MODEL)
    run([save(frame[frame.y == 1].drop(columns="y"), tmp_path / "y=1" / "a.csv")], store, MODEL)
    assert excess(store, frame) < 0.002


@pytest.mark.parametrize("obstacle", ["pipe", "removed", "forgets", "skipped"])
def test_rows_that_cannot_be_read_again_keep_the_warning(tmp_path, store, monkeypatch, caplog, obstacle):
    zeros, ones = by_outcome(frame := draw(), tmp_path)
    model = MODEL | {"half_life": 1e6} if obstacle == "forgets" else MODEL
    run([pipe(monkeypatch, zeros) if obstacle == "pipe" else zeros], store, model)
    if obstacle == "removed":
        zeros.unlink()
    if obstacle == "skipped":
        skip_files(str(store), [str(save(frame[:500], tmp_path / "bad.csv"))], FileOptions())
    assert run([ones], store, model).rows == ROWS
    assert is_warned(store)
    assert ("cannot be read again" in caplog.text) == (obstacle != "forgets")


def test_rejected_and_left_out_rows_stay_out_and_are_counted_once(tmp_path, store):
    frame, model = draw("poisson").sort_values("y").astype({"y": float}), MODEL | {"family": "poisson"}
    frame = frame.reset_index(drop=True).assign(
        h=lambda rows: rows.h.mask(rows.index.isin([3, 9000, 19_000]), 1)
    )
    frame.loc[[3, 9000], "x"], frame.loc[19_000, "y"] = np.nan, 1e25
    letters = tmp_path / "letters.jsonl"
    run([save(frame, tmp_path / "a.csv")], store, model, where="h < 30", dead_letter=str(letters))
    usable, status = frame[frame.h < 30].drop([3, 9000, 19_000]), read_status(str(store))
    assert (status["rows"], status["rejected"], status["left_out"]) == (len(usable), 3, sum(frame.h >= 30))
    places = [json.loads(line)["position"].split()[-1] for line in letters.read_text().splitlines()]
    assert places == ["4", "9001", "19001"]
    assert excess(store, usable, model) < 0.002


@pytest.mark.parametrize(
    "more",
    [
        {"formula": "y ~ s(x) + C(g) + s(x):C(g) + re(h)"},
        {"interactions": "auto", "search_rows": 2000},
        {"method": "tables"},
    ],
)
def test_other_kinds_of_model_are_mended_too(tmp_path, store, more):
    frame = draw()
    frame["x"] = frame.x.where(frame.g > 0, 1 - frame.x)
    run(by_outcome(frame, tmp_path), store, MODEL | more)
    assert excess(store, frame, MODEL | more) < 0.002
    assert len(pipeline.load(str(store)).interactions_) == ("method" not in more)


@pytest.mark.parametrize("fetch", ["coordinator", "workers"])
def test_a_cluster_makes_the_same_passes(tmp_path, store, cluster, monkeypatch, fetch):
    monkeypatch.setattr("pipeline.sources.files.opening.FEWEST_REFERRED", 1)
    monkeypatch.setattr("pipeline.sources.files.planning.FEWEST_SHARED", 1)
    run(by_outcome(frame := draw(), tmp_path), store, MODEL, scheduler=cluster.address, fetch=fetch)
    assert excess(store, frame) < 0.002
