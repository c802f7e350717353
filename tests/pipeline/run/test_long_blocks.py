"""Blocks that grow with the backlog. All sizes are scaled down, so that a long block has 100,000 rows."""

import json
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ogam
from benchmarks.processes import PATIENCE, Cluster, wait_until
from benchmarks.streams import FORMULA, distance, messages, rows_in, simulate
from ogam_core import OnlineGAM
from pipeline.monitoring import progress
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.run import assembly, blocks
from pipeline.run.inputs import open_files
from pipeline.run.options import RunOptions
from pipeline.run.resuming import rules_of
from pipeline.sources.files.options import FileOptions
from pipeline.store import Store, read_status
from pipeline.workers import tasks
from tests.pipeline.stores import run

pytestmark = pytest.mark.slow

ROWS, ORDINARY, GROUP = 300_000, 10_000, 2500
MODEL = {"formula": FORMULA, "family": "poisson"}


@pytest.fixture(autouse=True)
def planned(monkeypatch):
    """The batches of the test's runs."""
    monkeypatch.setattr("pipeline.run.sizes.ROWS_PER_TERM", ORDINARY // 2)
    monkeypatch.setattr("pipeline.run.sizes.TASK_EFFORT", 2 * GROUP)
    monkeypatch.setattr("pipeline.run.sizes.EFFORT_A_CELL", 1)
    monkeypatch.setattr("pipeline.run.blocks.KEPT_ROWS", ORDINARY)
    monkeypatch.setattr("pipeline.sources.files.planning.FEWEST_SHARED", ORDINARY)
    monkeypatch.setattr("pipeline.sources.files.formats.parquet_file._SPLIT_ROWS", GROUP)
    found = []

    def block(batch, *arguments):
        found.append(batch)
        return blocks.PendingBlock(batch, *arguments)

    monkeypatch.setattr("pipeline.run.intake.PendingBlock", block)
    return found


def parquet(folder, columns):
    pd.DataFrame(columns).to_parquet(folder / "rows.parquet", row_group_size=GROUP)
    return folder / "rows.parquet"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return parquet(tmp_path_factory.mktemp("long"), simulate(ROWS))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "model.zarr"


def on_progress(monkeypatch, call):
    note_read = RunFigures.note_read

    def noted(figures, *arguments):
        note_read(figures, *arguments)
        call(figures)

    monkeypatch.setattr(RunFigures, "note_read", noted)


def once_midway(monkeypatch, call):
    first = threading.Lock()
    on_progress(monkeypatch, lambda figures: figures.fraction > 0.45 and first.acquire(False) and call())


def test_blocks_grow_with_the_history_and_the_last_is_short_again(file, store, planned):
    run(file, store, model=MODEL)
    sizes = np.array([len(batch) for batch in planned])
    assert sizes.sum() == rows_in(store) == ROWS
    assert len(sizes) <= 12
    assert (sizes <= np.maximum(np.cumsum(sizes) - sizes, ORDINARY)).all()
    assert sizes[-1] <= 2 * ORDINARY < sizes.max() / 3
    assert not any(split.is_carried for batch in planned[2:] for split in batch.splits)
    assert distance(store, OnlineGAM(**MODEL).fit(simulate(ROWS))) < 0.003


@pytest.mark.parametrize("options", [{"block_rows": 30_000}, {"model": MODEL | {"half_life": 120_000}}])
def test_a_given_size_or_a_half_life_keeps_blocks_short(file, store, planned, options):
    run(file, store, **{"model": MODEL} | options)
    assert max(map(len, planned)) <= 30_000


def test_a_long_block_keeps_every_worker_busy_and_the_progress_moving(file, store, monkeypatch):
    tabulate, together, late, shown = tasks.tabulate, threading.Barrier(8), iter(range(-40, 1000)), []

    def side_by_side(share, request):
        if 0 <= next(late) < together.parties:
            together.wait(PATIENCE)
        return tabulate(share, request)

    monkeypatch.setattr(os, "cpu_count", lambda: together.parties)
    monkeypatch.setattr(tasks, "tabulate", side_by_side)
    on_progress(monkeypatch, lambda figures: shown.append(replace(figures)))
    run(file, store, model=MODEL)
    assert next(late) > together.parties
    assert np.diff(sorted(each.fraction for each in shown)).max() < 0.05
    assert len({each.seconds_left for each in shown}) > 3 * read_status(str(store))["blocks"]
    assert "% read, 0:01:15 left" in progress._describe(replace(shown[-1], seconds_left=75, again=None))


def test_a_worker_that_dies_in_a_long_block_changes_nothing(file, store, tmp_path, monkeypatch):
    run(file, tmp_path / "calm", model=MODEL)
    with Cluster(tmp_path) as cluster:
        once_midway(monkeypatch, cluster.workers[0].end)
        run(file, store, model=MODEL, scheduler=cluster.ready().address, fetch="workers")
        assert cluster.workers[0].returncode == -signal.SIGKILL
    assert rows_in(store) == ROWS
    assert distance(store, tmp_path / "calm") < 1e-9


@pytest.mark.parametrize("ending", ["Ctrl-C", "a failure"])
def test_a_run_that_ends_in_a_long_block_drops_it_and_the_next_counts_each_row_once(
    file, store, planned, monkeypatch, ending
):
    stop, read, options = Stop(), [], RunOptions([str(file)], str(store), MODEL, checkpoint_seconds=0)

    def end():
        if ending == "Ctrl-C":
            os.kill(os.getpid(), signal.SIGINT)
            wait_until(lambda: stop.requested)
        else:
            stop.fail(RuntimeError())

    with monkeypatch.context() as patch, stop.on_signals(), suppress(RuntimeError):
        patch.setattr(os, "cpu_count", lambda: 1)
        on_progress(patch, lambda figures: read.append(figures.fraction))
        once_midway(patch, end)
        assembly.run(options, stop)
    assert 0 < rows_in(store) < 0.45 * ROWS
    assert max(read) < 0.5
    run(file, store)
    assert rows_in(store) == ROWS
    assert distance(store, OnlineGAM(**MODEL).fit(simulate(ROWS))) < 0.003


def test_every_rejected_row_of_a_long_block_is_a_dead_letter(store, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "MOST_LETTERS", 5)
    columns, bad = simulate(100_000), [30_000, *range(60_000, 66_000, 50), 70_001]
    columns["y"][bad[:-1]], columns["y"][bad[-1]] = -1, 10**12
    run(parquet(tmp_path, columns), store, model=MODEL, dead_letter=str(letters := tmp_path / "dead.jsonl"))
    found = [json.loads(line) for line in letters.read_text().splitlines()]
    assert [int(each["position"].split()[-1]) - 1 for each in found] == bad
    assert "absurd" in found[-1]["reason"]
    assert [read_status(str(store))[key] for key in ("rows", "rejected")] == [100_000 - len(bad), len(bad)]


def test_a_change_near_the_end_of_a_backlog_raises_an_alarm(store, tmp_path):
    columns = simulate(ROWS)
    columns["y"][-ORDINARY:] *= 2
    run(parquet(tmp_path, columns), store, model=MODEL)
    assert "deviance" in [alarm["kind"] for alarm in read_status(str(store))["alarms"]]


@pytest.mark.parametrize("term", ["C(day)", "re(day)"])
def test_new_levels_need_no_second_reading_and_give_the_model_that_one_would(
    store, tmp_path, cluster, monkeypatch, term
):
    columns, again = simulate(ROWS), []
    day = np.maximum(np.arange(ROWS) // 6000, 8) - np.random.default_rng(1).integers(9, size=ROWS)
    columns["y"] = np.random.default_rng(2).poisson(np.exp(1 + columns["x1"] ** 2 + np.sin(day) / 25))
    file = parquet(tmp_path, columns | {"day": day.astype(str)})
    model, tabulate = MODEL | {"formula": f"{FORMULA} + {term}"}, blocks.ReadBlock.tabulate
    monkeypatch.setattr(
        blocks.ReadBlock,
        "tabulate",
        lambda block, plan: again.append(block.records) or tabulate(block, plan),
    )
    run(file, store, model=model, scheduler=cluster.address, fetch="workers")
    assert sum(again) <= 0.2 * ROWS
    assert not read_status(str(store))["alarms"]

    monkeypatch.setattr(blocks, "rooms_in", lambda layout: {})
    run(file, tmp_path / "twice", model=model)
    assert sum(again) > ROWS * 0.8
    rows = pd.read_parquet(file)[::100]
    assert ogam.load(store).predict(rows) == pytest.approx(
        ogam.load(tmp_path / "twice").predict(rows), rel=0.005
    )


def test_junk_levels_in_a_long_block_do_not_crowd_out_real_ones(store, tmp_path):
    columns = simulate(100_000)
    shop = np.random.default_rng(1).integers(3, size=100_000).astype(str).astype(object)
    shop[45_000:75_000:5], shop[80_000::2] = [f"junk {n}" for n in range(6000)], "late"
    columns["y"][80_000::2] *= 2
    model = {"formula": "y ~ x1 + C(shop)", "family": "poisson"}
    run(parquet(tmp_path, columns | {"shop": shop}), store, model=model)
    usual, late = ogam.load(store).predict({"x1": [0.5, 0.5], "shop": ["0", "late"]})
    assert (rows_in(store), late / usual) == (100_000, pytest.approx(2, abs=0.05))


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_tasks_memory_does_not_grow_with_its_rows(file, store, tmp_path, form):
    getattr(pd.DataFrame(simulate(100_000)), f"to_{form}")(path := tmp_path / f"rows.{form}", index=False)
    run(path, store, model=MODEL)
    state, peaks = replace(Store.open(str(store)).checkpoint, position={}), []
    request = tasks.Request(state.learner.spec, rules_of(state), state.learner.plan(), 0)
    with closing(open_files([str(path)], state, FileOptions())) as source:
        splits = [each for each in source.read(ROWS).splits if not each.is_carried]
    for times in (8, 24):
        tracemalloc.start()
        rows = tasks.tabulate(tasks.Share(splits * times), request).tables.rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert rows > 50_000 * times
    assert peaks[1] < 1.2 * peaks[0]


def test_a_topics_backlog_has_long_blocks_that_are_short_again_once_it_has_caught_up(
    broker, cluster, store, planned
):
    columns, stop = simulate(150_000), Stop()
    values = messages(columns)
    broker.send(topic := broker.topic(4), values[:-100])
    brisk = {"block_seconds": 0.1, "checkpoint_seconds": 0}
    options = RunOptions(
        [broker.url(topic)], str(store), MODEL, scheduler=cluster.address, fetch="workers", **brisk
    )
    with ThreadPoolExecutor(1) as pool:
        following = pool.submit(assembly.run, options, stop)
        try:
            wait_until(lambda: following.done() or rows_in(store) == len(values) - 100)
            backlog = [len(batch) for batch in planned if len(batch)]
            broker.send(topic, values[-100:])
            wait_until(lambda: following.done() or rows_in(store) == len(values))
        finally:
            stop.requested = True
        assert following.result().rows == len(values)
    assert backlog[-1] <= 2 * ORDINARY < max(backlog)
    assert distance(store, OnlineGAM(**MODEL).fit(columns)) < 0.003
