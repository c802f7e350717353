"""When checkpoints are written, when they pause, and how a run learns that it is fenced off."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.processes import wait_until
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.run import checkpointer as module
from pipeline.run.checkpointer import Checkpointer
from pipeline.run.guard import RowGuard
from pipeline.run.pacing import CheckpointPace, Written
from pipeline.store import read_checkpoint, read_entry, read_status
from tests.pipeline.stores import BLOCK, absorb, after, draw, rows_of, writer


def an_hour(own, snapshot, segment, seconds=None, needs_snapshot=False):
    """The number of checkpoints and of snapshots that a stream writes in an hour, given their sizes."""
    now, commits, snapshots, written = 0, 0, 0, Written(own, snapshot, 0, 0)
    pace = CheckpointPace(seconds, lambda: now)
    for now in np.arange(1, 36_001) / 10:  # noqa: B007
        if pace.is_due(needs_snapshot):
            count = 0 if needs_snapshot or pace.wants_snapshot() else written.segment_count + 1
            pace.committed(written := Written(own, snapshot, count * segment, count), not count, 0.0)
            commits, snapshots = commits + 1, snapshots + (not count)
    return commits, snapshots


@pytest.mark.parametrize(
    ("own", "snapshot", "longest"),
    [(60e3, 600e3, 2.1), (250e3, 15e6, 2.1), (450e3, 56e6, 3), (2e6, 110e6, 12)],
)
def test_a_slow_stream_commits_often_and_writes_under_a_gigabyte_an_hour(own, snapshot, longest):
    commits, snapshots = an_hour(own, snapshot, segment=25e3)
    assert commits >= 3600 / longest
    assert snapshots >= 2
    assert commits * (own + 25e3) + snapshots * snapshot < 1e9


def test_segments_never_outgrow_their_snapshot_or_become_too_many():
    commits, snapshots = an_hour(450e3, 56e6, segment=8e6)
    assert commits / snapshots == pytest.approx(1 + 7, abs=0.1)
    commits, snapshots = an_hour(450e3, 56e6, segment=1, seconds=0)
    assert (commits, snapshots) == (36_000, 36)


def test_a_backlog_commits_every_five_seconds_or_as_told():
    assert an_hour(450e3, 56e6, 0, needs_snapshot=True)[0] == pytest.approx(720, rel=0.02)
    assert an_hour(450e3, 56e6, 0, seconds=60, needs_snapshot=True)[0] == pytest.approx(60, abs=1)


@pytest.fixture
def checkpointer(tmp_path, monkeypatch):
    def start(seconds):
        store, source = writer(tmp_path, 2), SimpleNamespace(committed=lambda position: None)
        pace = CheckpointPace(seconds)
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


def test_rows_go_into_segments_even_across_a_pause_and_the_last_commit_is_a_snapshot(
    tmp_path, checkpointer, monkeypatch
):
    monkeypatch.setattr("pipeline.run.pacing.SNAPSHOT_HOURLY_BYTES", 0)

    def committed(blocks):
        wait_until(lambda: running._figures.checkpoints and read_entry(tmp_path).rows == blocks * BLOCK)
        totals = (each.learner.fitted.tables.totals for each in (read_checkpoint(tmp_path), after(blocks)))
        assert next(totals).response == pytest.approx(next(totals).response)
        return read_entry(tmp_path).snapshot

    running = checkpointer(0)
    running.offer(after(3))
    first = committed(3)
    running.offer(after(4), rows_of(4))
    running.withhold(after(5), rows_of(5))
    assert committed(4) == first
    running.offer(after(6), rows_of(6))
    assert committed(6) == first
    running.withhold(after(7))  # as after a long block
    running.offer(after(8), rows_of(8))
    assert (second := committed(8)) != first
    running.offer(after(9), rows_of(9))
    assert committed(9) == second
    running.finish()
    assert committed(9) != second
