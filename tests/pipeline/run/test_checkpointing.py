"""When checkpoints are written, when they pause, and how a run learns that it is fenced off."""

import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from benchmarks.processes import wait_until
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.run import checkpointer as module
from pipeline.run.checkpointer import Checkpointer
from pipeline.run.guard import RowGuard
from pipeline.run.pacing import CheckpointPace
from pipeline.store import read_status
from pipeline.store.root import CheckpointEntry, RootDocument
from tests.pipeline.stores import BLOCK, absorb, after, draw, writer


def commits_in_an_hour(size, rate, seconds=None, age=0.0):
    """At which seconds a stream of `rate` records a second commits, after a checkpoint of this age."""
    root, now, times = (
        RootDocument(checkpoints=(CheckpointEntry(1, "", 1, time.time() - age, 0, 0, size, 0),)),
        0,
        [],
    )
    pace = CheckpointPace(seconds, root, 0, lambda: now)
    for now in range(1, 3601):
        if pace.is_due(now * rate):
            pace.committed(root, now * rate)
            times.append(now)
    return times


@pytest.mark.parametrize("size", [600_000, 5_000_000, 54_000_000, 110_000_000, 480_000_000])
def test_a_slow_stream_writes_under_a_gigabyte_an_hour_and_no_more_seldom_than_that_needs(size):
    for age in (0, 10_000):
        count = len(commits_in_an_hour(size, rate=5, age=age))
        assert count * size < 1e9
        assert count == 720 or (count + 1) * size > 0.8e9


def test_a_quick_stream_an_explicit_time_and_a_stale_store_do_not_wait():
    assert len(commits_in_an_hour(54_000_000, rate=500_000)) == 720
    assert len(commits_in_an_hour(54_000_000, rate=5, seconds=2)) == 1800
    assert commits_in_an_hour(54_000_000, rate=5, age=1000)[:2] == [5, 230]


@pytest.fixture
def checkpointer(tmp_path, monkeypatch):
    def start(seconds):
        store, source = writer(tmp_path, 2), SimpleNamespace(committed=lambda position: None)
        pace = CheckpointPace(seconds, store.root, 0)
        return Checkpointer(store, pace, RunFigures(None), RowGuard(), source, Stop())

    monkeypatch.setattr(module, "TICK_SECONDS", 0.01)
    return start


def test_a_pause_is_announced_and_ends_when_good_rows_come(tmp_path, checkpointer, caplog):
    running = checkpointer(0)
    running.withhold(after(3))
    wait_until(lambda: "paused" in str(read_status(tmp_path)["notes"]) and "paused" in caplog.text)
    assert read_status(tmp_path)["rows"] == 2 * BLOCK
    running.offer(after(4))
    running.finish()
    assert (read_status(tmp_path)["rows"], read_status(tmp_path)["notes"]) == (4 * BLOCK, [])


def test_a_pause_ends_by_itself_and_keeps_a_way_back(tmp_path, checkpointer, monkeypatch):
    running = checkpointer(3600)
    running.offer(after(3))
    running.withhold(after(4))
    monkeypatch.setattr(module, "PAUSE_SECONDS", 0.05)
    wait_until(lambda: read_status(tmp_path)["rows"] == 4 * BLOCK)
    running.finish()
    held = [(each["rows"] // BLOCK, each["held"]) for each in read_status(tmp_path)["checkpoints"]]
    assert held == [(2, None), (3, "before many rejected rows"), (4, None)]


def test_a_run_that_stops_within_a_pause_stays_before_the_streak(tmp_path, checkpointer):
    running = checkpointer(3600)
    running.offer(after(3))
    running.withhold(after(4))
    running.finish()
    assert read_status(tmp_path)["rows"] == 3 * BLOCK


def test_an_alarm_between_two_commits_still_holds_the_earlier(tmp_path, checkpointer, monkeypatch):
    monkeypatch.setattr(module, "ALARM_SECONDS", 0)
    running, block = checkpointer(3600), draw(99)
    running.offer(replace(after(3), learner=absorb(after(3).learner, block | {"y": -block["y"]})))
    wait_until(lambda: running._alarmed)
    running.offer(after(4))
    running.finish()
    assert [each["held"] for each in read_status(tmp_path)["checkpoints"]] == ["before an alarm", None]
