"""Models with --time under `ogam run`: flags, workers, checkpoints and the store's commands."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from prometheus_client import CollectorRegistry

import ogam
from ogam_core.errors import InputError
from ogam_core.model.reading import read_rows
from pipeline.monitoring.metrics import RunCollector
from pipeline.process.figures import RunFigures
from pipeline.store import Checkpoint, read_checkpoint, read_entry, read_scorer, read_status
from tests.pipeline.stores import command, labels, run, writer

MODEL = {"formula": "y ~ s(x)", "time": "t", "step": "1d", "series": "shop", "warmup_rows": 1000}
DAYS, SHOPS, ROWS_A_DAY = 150, 4, 96


def shops():
    """Each shop's level is a random walk, and `mean` is the truth."""
    random, count = np.random.default_rng(0), (DAYS + 1) * ROWS_A_DAY
    day, shop = np.arange(count) // ROWS_A_DAY, np.arange(count) % SHOPS
    levels = np.cumsum(random.normal(0, 0.4, (DAYS + 1, SHOPS)), axis=0)
    x = random.random(count).round(4)
    mean = 3 * np.sin(6 * x) + levels[day, shop]
    t = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(count) // SHOPS, "h")
    y = (mean + random.normal(size=count)).round(4)
    rows = pd.DataFrame({"t": t, "shop": [f"s{each}" for each in shop], "x": x, "y": y, "mean": mean})
    return rows[day < DAYS], rows[day == DAYS]


PAST, TOMORROW = shops()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def forecast(store):
    return ogam.load(store).predict(TOMORROW)


@pytest.fixture(scope="module")
def in_python():
    return ogam.OnlineGAM(**MODEL).fit(PAST).predict(TOMORROW)


@pytest.fixture
def file(tmp_path):
    PAST.to_parquet(tmp_path / "past.parquet", row_group_size=500)
    return tmp_path / "past.parquet"


def test_the_flags_give_the_forecast_that_python_does_and_the_status_shows_the_clock(
    file, tmp_path, in_python
):
    store, flags = tmp_path / "m.zarr", "--time t --step 1d --series shop --timezone UTC --half-life 400d"
    command("run", file, "--store", store, "--formula", "y ~ s(x)", "--warmup-rows", 1000, *flags.split())
    still = ogam.OnlineGAM("y ~ s(x) + shop").fit(PAST).predict(TOMORROW)
    assert rms(forecast(store) - TOMORROW["mean"]) < 0.5 * rms(still - TOMORROW["mean"])
    assert rms(forecast(store) - in_python) < 0.3
    lines = [" ".join(line.split()) for line in command("status", store).splitlines()]
    expected = ["Half-life 400d", "Time t, in steps of 1d (UTC)", "Series 4", "Late rows 0"]
    assert {*expected, "Newest step begins at 2024-05-29 00:00:00 UTC"} <= set(lines)
    assert "the half-life is 30d" in command("alter", store, "--half-life", "30d")
    assert read_status(store)["half_life"] == "30d"
    with pytest.raises(InputError, match="time"):
        command("merge", store, f"{store}/", "-o", tmp_path / "both.zarr", "--allow-overlap")

    registry = CollectorRegistry()
    registry.register(RunCollector(RunFigures(read_checkpoint(store).learner)))
    newest = registry.get_sample_value("ogam_newest_step_timestamp_seconds")
    assert (newest, registry.get_sample_value("ogam_late_rows_total")) == (
        pd.Timestamp("2024-05-29").timestamp(),
        0,
    )


def test_a_config_file_can_turn_the_moving_effects_off(file, tmp_path):
    (config := tmp_path / "run.toml").write_text(
        'time = "t"\nseries = ["shop"]\nno_moving = true\nhalf_life = 9000'
    )
    command("run", file, "--store", tmp_path / "m.zarr", "--formula", "y ~ s(x)", "--config", config)
    spec = read_checkpoint(tmp_path / "m.zarr").learner.spec
    assert (spec.time, spec.series, spec.moving, spec.half_life) == ("t", ("shop",), False, 9000)


def test_the_model_does_not_depend_on_the_workers(file, tmp_path, cluster, monkeypatch, in_python):
    monkeypatch.setattr("pipeline.run.sizes.TASK_EFFORT", 1000)
    monkeypatch.setattr("pipeline.run.sizes.EFFORT_A_CELL", 0)
    monkeypatch.setattr("pipeline.sources.files.planning.FEWEST_SHARED", 500)
    run(file, tmp_path / "cluster", model=MODEL, block_rows=3000, scheduler=cluster.address, fetch="workers")
    monkeypatch.setattr(os, "cpu_count", lambda: 1)
    run(file, tmp_path / "thread", model=MODEL, block_rows=3000)
    assert forecast(tmp_path / "cluster") == pytest.approx(forecast(tmp_path / "thread"), abs=1e-6)
    assert rms(forecast(tmp_path / "thread") - in_python) < 0.3


def test_a_rollback_restores_the_moving_effects_and_the_run_goes_on(tmp_path, in_python):
    store, source = tmp_path / "m.zarr", tmp_path / "past.csv"
    PAST[: len(PAST) // 2].to_csv(source, index=False)
    run(source, store, model=MODEL)
    number, halfway = read_entry(store).number, forecast(store)
    PAST.to_csv(source, index=False)
    run(source, store)
    whole = forecast(store)
    command("rollback", store, number, "--replay")
    np.testing.assert_array_equal(forecast(store), halfway)
    run(source, store)
    assert forecast(store) == pytest.approx(whole, abs=1e-6)
    assert rms(whole - in_python) < 0.3


def test_a_run_killed_between_snapshots_resumes_with_its_forecast(tmp_path):
    half, days = len(PAST) // 2, range(len(PAST) // 2, len(PAST), 15 * ROWS_A_DAY)
    learner = ogam.OnlineGAM(**MODEL).fit(PAST[:half])._learner
    store = writer(tmp_path, Checkpoint(learner))
    for start in days:
        part = PAST[start : start + 15 * ROWS_A_DAY]
        columns = {"x": part.x.to_numpy(), "y": part.y.to_numpy(), "shop": labels(part.shop)}
        rows = read_rows(
            learner.spec, columns | {"t": (part.t - pd.Timestamp(0)).dt.total_seconds().to_numpy()}
        ).rows
        store.commit(Checkpoint(learner := learner.take(rows)), [rows])
    assert len(store.snapshot.segments) == len(days)
    served = read_scorer(tmp_path).scorer.predict(
        columns | {"t": np.full(len(part), TOMORROW.t.iloc[0].timestamp())}
    )
    resumed = ogam.load(tmp_path).predict(part.assign(t=TOMORROW.t.iloc[0]))
    assert rms(served - resumed) < 0.1
    assert rms(forecast(tmp_path) - TOMORROW["mean"]) < 0.8


def test_rows_without_a_time_or_from_2099_are_rejected_and_do_not_move_the_clock(tmp_path, in_python):
    rows = PAST.copy()
    rows.loc[[10, 9000], "t"], rows.loc[[20, 12_000], "t"] = pd.NaT, pd.Timestamp("2099-01-01")
    rows.to_csv(tmp_path / "past.csv", index=False)
    run(tmp_path / "past.csv", store := tmp_path / "m.zarr", model=MODEL, dead_letter=str(tmp_path / "dead"))
    status = read_status(store)
    assert status["rejected_by_reason"] == {"t is missing": 2, "t is far from the other times": 2}
    assert status["rows"] + status["rejected"] == len(PAST)
    assert (
        len([json.loads(line) for line in (tmp_path / "dead").read_text().splitlines()]) == status["rejected"]
    )
    assert status["time"]["newest_step"] == "2024-05-29T00:00:00Z"
    assert rms(forecast(store) - in_python) < 0.3
