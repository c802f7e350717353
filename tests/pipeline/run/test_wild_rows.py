"""Absurd rows, alarms and the memory limit under `ogam run`."""

import gc
import json
import subprocess
import sys
import weakref

import numpy as np
import pandas as pd
import pytest

import ogam
from ogam_core.errors import InputError
from pipeline.run.options import RunOptions
from pipeline.run.sizes import IN_FLIGHT
from pipeline.store import read_status
from pipeline.workers import tasks
from tests.pipeline.stores import command, run

MODEL = {"formula": "y ~ s(x)", "weights": "w", "method": "tables", "warmup_rows": 500}
WILD = {0: ("y", 1e25), 7: ("y", 99999), 300: ("w", 1e20), 900: ("y", -2147483647), 5999: ("w", 1e20)}
POINTS = {"x": [0.1, 0.5, 0.9]}


def sales(rows=6000, seed=0):
    random = np.random.default_rng(seed)
    x = random.random(rows).round(4)
    y = (5 + x + random.normal(0, 0.1, rows)).round(4)
    return pd.DataFrame({"y": y, "x": x, "w": 1.0, "id": np.arange(rows)})


def spoiled():
    frame = sales()
    for row, (column, value) in WILD.items():
        frame.loc[row, column] = value
    return frame


def csv(path, frame):
    frame.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("kind", ["csv", "parquet", "topic"])
def test_wild_rows_are_counted_and_dead_lettered_in_the_warm_up_and_after(tmp_path, kind, request):
    store, letters, options = tmp_path / "m.zarr", tmp_path / "dead.jsonl", {}
    if kind == "topic":
        broker = request.getfixturevalue("broker")
        broker.send(topic := broker.topic(1), json.loads(spoiled().to_json(orient="records")))
        source = broker.url(topic)
        options = {"scheduler": request.getfixturevalue("cluster").address, "fetch": "workers"}
    else:
        getattr(spoiled(), f"to_{kind}")(source := tmp_path / f"rows.{kind}", index=False)
    run(source, store, model=MODEL, dead_letter=str(letters), **options)
    status = read_status(str(store))
    assert (status["rows"], status["rejected"]) == (6000 - len(WILD), len(WILD))
    records = [json.loads(line) for line in letters.read_text().splitlines()]
    assert ["absurd" in each["reason"] for each in records] == [True] * len(WILD)
    assert all(str(sales().x[row]) in str(each) for row, each in zip(WILD, records, strict=True))
    assert ogam.load(store).predict(POINTS) == pytest.approx([5.1, 5.5, 5.9], abs=0.02)


def test_a_wild_first_row_is_taken_back_by_a_later_run(tmp_path):
    store, letters = tmp_path / "m.zarr", tmp_path / "dead.jsonl"
    run(csv(tmp_path / "a.csv", spoiled()[:2]), store, model=MODEL)
    run(csv(tmp_path / "b.csv", sales(1000, 1)), store, dead_letter=str(letters))
    assert [read_status(str(store))[key] for key in ("rows", "rejected")] == [1001, 1]
    assert "1e+25" in letters.read_text()


def test_a_tail_that_climbs_within_one_block_is_kept(tmp_path):
    frame = sales()
    frame.loc[4000:, "y"] *= np.geomspace(1, 1e6, 2000)
    run(csv(tmp_path / "a.csv", frame), tmp_path / "m.zarr", model=MODEL)
    assert read_status(str(tmp_path / "m.zarr"))["rejected"] == 0


def test_extremes_can_be_kept_from_the_start_or_later(tmp_path):
    frame, store = sales(), tmp_path / "m.zarr"
    frame.loc[[7, 3000], "y"] = 99999
    run(csv(tmp_path / "a.csv", frame), tmp_path / "keep.zarr", model=MODEL | {"extremes": "keep"})
    assert read_status(str(tmp_path / "keep.zarr"))["rows"] == 6000
    run(csv(tmp_path / "b.csv", frame[:2000]), store, model=MODEL)
    command("alter", store, "--extremes", "keep")
    run(csv(tmp_path / "c.csv", frame[2000:]), store)
    assert read_status(str(store))["rejected"] == 1


def test_changed_units_raise_an_alarm_and_hold_the_checkpoint_before_it(tmp_path):
    store, cents = tmp_path / "m.zarr", sales(3000, 1)
    cents["x"] *= 100
    run(csv(tmp_path / "a.csv", sales(3000)), store, model=MODEL)
    run(csv(tmp_path / "b.csv", cents), store)
    status = read_status(str(store))
    (alarm,) = (each for each in status["alarms"] if each["kind"] == "units")
    assert alarm["column"] == "x"
    assert 2000 <= alarm["since_rows"] <= 3000
    assert alarm["since_time"] <= status["updated"][:19] + "Z"
    assert f"ALARM: {alarm['message']}" in command("status", store)
    assert [each["rows"] for each in status["checkpoints"] if each["held"]] == [3000]


def test_a_model_too_large_for_the_memory_is_refused_before_a_store_is_made(tmp_path):
    frame = pd.DataFrame(np.eye(41), columns=["y", *(f"x{j}" for j in range(40))])
    model = {"formula": "y ~ " + " + ".join(f"s(x{j})" for j in range(40))}
    with pytest.raises(InputError, match=r"needs about \d.\d GB of memory, and --memory is 1.0 GB.*fewer"):
        run(csv(tmp_path / "a.csv", frame), tmp_path / "m.zarr", model=model, memory="1GB")
    assert not (tmp_path / "m.zarr").exists()


def test_new_levels_that_would_not_fit_stop_the_run_after_a_commit(tmp_path):
    random, store = np.random.default_rng(0), tmp_path / "m.zarr"
    frame = pd.DataFrame(random.random((12_000, 4)), columns=["y", "a", "b", "c"])
    frame["g"] = np.append(random.integers(3, size=4000), random.integers(1200, size=8000))
    model, file = {"formula": "y ~ s(a) + s(b) + s(c) + C(g)", "warmup_rows": 1000}, tmp_path / "a.csv"
    with pytest.raises(InputError, match=r"--memory is 400 MB.*most cells are g \("):
        run(csv(file, frame), store, model=model, memory="400MB", block_rows=3000)
    status = read_status(str(store))
    assert status["rows"] >= 4000
    assert "needs about" in status["stopped"]["reason"]
    run(file, store)
    assert read_status(str(store))["rows"] == 12_000


def test_sizes_are_read_as_people_and_kubernetes_write_them():
    sizes = {"6GB": 6e9, "1.5 g": 1.5e9, "512Mi": 2**29, "4GiB": 2**32, "2000000000": 2e9}
    assert {text: RunOptions([], "", {}, memory=text).memory_bytes for text in sizes} == sizes
    for text in ("6", "lots", "-1GB", ""):
        with pytest.raises(InputError, match="such as 6GB"):
            RunOptions([], "", {}, memory=text)


def test_a_response_that_moves_for_good_is_followed_in_blocks_that_workers_screen(tmp_path):
    frame = sales()
    frame.loc[3000:, "y"] *= 200_000
    run(csv(tmp_path / "rows.csv", frame), tmp_path / "m.zarr", model=MODEL, block_rows=1000)
    status = read_status(tmp_path / "m.zarr")
    assert (status["rows"], status["rejected"]) == (6000, 0)
    assert ("units", "y") in [(alarm["kind"], alarm["column"]) for alarm in status["alarms"]]


HUNGRY = """
import sys, time
import numpy as np
from pipeline.cli.app import main
from pipeline.run import coordinator

def hungry(learner, block, budget, held=[]):
    for _ in range(500):
        held.append(np.ones(250_000))
        time.sleep(0.005)
    sys.exit(7)

coordinator.absorb_tables = hungry
main()
"""


def test_a_run_that_takes_more_than_was_estimated_ends_at_its_limit(tmp_path):
    run(csv(tmp_path / "a.csv", sales(1000)), store := tmp_path / "m.zarr", model=MODEL)
    arguments = ["run", csv(tmp_path / "b.csv", sales(seed=1)), "--store", store, "--memory", "700MB"]
    done = subprocess.run(
        [sys.executable, "-c", HUNGRY, *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 2, done.stderr
    status = read_status(store)
    assert (status["rows"], status["stopped"]["failed"]) == (1000, True)
    assert "reached its --memory of 700 MB" in status["stopped"]["reason"]


def test_a_blocks_tables_are_freed_without_the_garbage_collector(tmp_path, monkeypatch):
    tabulate, made, alive = tasks.tabulate, [], []

    def noted(share, request):
        alive.append(sum(each() is not None for each in made))
        made.append(weakref.ref((result := tabulate(share, request)).tables))
        return result

    monkeypatch.setattr(tasks, "tabulate", noted)
    gc.disable()
    try:
        run(csv(tmp_path / "a.csv", sales()), tmp_path / "m.zarr", model=MODEL, block_rows=250)
    finally:
        gc.enable()
    assert len(made) > 20
    assert max(alive) <= 2 * IN_FLIGHT
