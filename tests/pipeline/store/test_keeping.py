"""Which checkpoints stay: those with names, those from before an alarm, and a young store's older ones."""

import pytest

import ogam
from ogam_core.errors import InputError
from pipeline.store import read_status
from pipeline.store.local import Folder
from pipeline.store.retention import held_before_alarms, retained
from pipeline.store.root import CheckpointEntry
from tests.pipeline.stores import BLOCK, after, command, contents, writer

CALM = {"drift": {"x": {"alarm": False}}}
DRIFT = {"drift": {"x": {"alarm": True}}}


def kept_after(statuses, start=1000.0):
    """Commit every five seconds. Checkpoint n has 10 n rows."""
    kept, before = (), {}
    for n, status in enumerate(statuses, 1):
        entry = CheckpointEntry(n, "", 1, start + 5 * n, 10 * n, 0, 0, 0)
        kept, before = retained([*held_before_alarms(kept, before, status), entry]), status
    return kept


@pytest.mark.parametrize("commits", [20, 60, 110])
def test_a_young_store_reaches_back_to_its_start_by_steps(commits):
    ages = [commits - entry.number for entry in kept_after([CALM] * commits, start=0)]
    assert (len(ages), ages[0]) == (12, commits - 1)
    for needed in range(1, commits):  # to go back so far, one loses at most about as much again
        assert min(age for age in ages if age >= needed) <= 2 * needed + 1


def test_the_checkpoint_from_before_an_alarm_outlasts_the_alarm_coming_and_going():
    kept = kept_after([CALM] * 50 + [DRIFT, DRIFT, CALM] * 300 + [CALM] * 3000)
    assert 50 in [entry.number for entry in kept]
    assert len(kept) <= 16


def test_an_alarm_that_knows_when_it_began_holds_a_checkpoint_from_before_then():
    units = {"alarms": [{"kind": "units", "column": "x", "since_rows": 75, "message": ""}]}
    assert [entry.number for entry in kept_after([CALM] * 10 + [units] * 500) if entry.held] == [7]


def test_a_named_checkpoint_is_kept_and_can_be_asked_for(folder, monkeypatch):
    monkeypatch.setattr("pipeline.store.retention.PERIODS", ())
    monkeypatch.setattr("pipeline.store.retention.MOST", 3)
    running = writer(folder, 1, 2)
    command("keep", folder, "approved", "--checkpoint", 1)
    for blocks in (3, 4, 5):
        running.commit(after(blocks))
    assert "kept as approved" in command("status", folder)
    assert ogam.load(folder, "approved").n_samples_seen_ == BLOCK
    command("keep", folder, "approved")
    command("rollback", folder, 3, "--replay")
    writer(folder, 4)
    assert [each["number"] for each in read_status(folder)["checkpoints"]] == [3, 5, 6, 7]
    assert ogam.load(folder, "approved").n_samples_seen_ == 5 * BLOCK
    command("keep", folder, "approved", "--drop")
    with pytest.raises(InputError, match="no checkpoint approved"):
        ogam.load(folder, "approved")


def test_a_name_given_in_the_middle_of_a_commit_neither_fences_the_run_nor_is_lost(folder, monkeypatch):
    running, swap = writer(folder, 1), Folder.swap_root

    def name_and_swap(self, content, version):
        monkeypatch.setattr(Folder, "swap_root", swap)
        command("keep", folder, "first")
        return swap(self, content, version)

    monkeypatch.setattr(Folder, "swap_root", name_and_swap)
    running.commit(after(2))
    assert [each["names"] for each in read_status(folder)["checkpoints"]] == [["first"], []]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["7"], "Begin with a letter"),
        (["a", "--checkpoint", 9], "It keeps: 1"),
        (["1", "--drop"], "its name"),
    ],
)
def test_a_wrong_name_or_number_changes_nothing(folder, arguments, message):
    writer(folder, 1)
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        command("keep", folder, *arguments)
    assert contents(folder) == before
