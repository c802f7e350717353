"""Checkpoints that share a snapshot: what they write, how they read back, and what damage to it costs."""

from dataclasses import replace

import numpy as np
import pytest

import ogam
from ogam_core.errors import InputError
from pipeline.store import (
    Checkpoint,
    Store,
    StoreError,
    read_checkpoint,
    read_entry,
    read_scorer,
    read_status,
)
from pipeline.store.location import connect
from tests.pipeline.stores import (
    BLOCK,
    after,
    command,
    contents,
    draw,
    orphans,
    rows_of,
    sharing_writer,
    writer,
)

NEW = draw(99, 50)


@pytest.fixture(autouse=True)
def few_kept(monkeypatch):
    monkeypatch.setattr("pipeline.store.retention.PERIODS", ())
    monkeypatch.setattr("pipeline.store.retention.MOST", 3)


def assert_holds(checkpoint, blocks):
    """Every row once: the response's sum is exact, and the curves are those of the stream."""
    learner = checkpoint.learner
    assert (learner.rows, learner.blocks) == (blocks * BLOCK, blocks)
    total = sum(draw(block)["y"].sum() for block in range(1, blocks + 1))
    assert learner.fitted.tables.totals.response == pytest.approx(total)
    assert learner.scorer.predict(NEW) == pytest.approx(after(blocks).learner.scorer.predict(NEW), abs=0.02)


def segments(url):
    entry = read_entry(url)
    return [f"{entry.snapshot}/{name}" for name in connect(url).children(entry.snapshot) if name[0].isdigit()]


def test_later_checkpoints_add_only_their_rows_and_read_back_whole(url):
    sharing_writer(url, 2, 8)
    assert len(connect(url).children("snapshots")) == len(["zarr.json", "the snapshot"])
    assert len(segments(url)) == 6
    assert_holds(read_checkpoint(url), 8)
    assert_holds(read_checkpoint(url, 5), 6)
    assert not orphans(url)


def test_a_scorer_is_exact_and_is_read_without_the_tables(folder):
    sharing_writer(folder, 2, 5)
    stored = read_scorer(folder)
    assert_holds(Checkpoint(stored.read_learner()), 5)
    connect(folder).delete("snapshots")
    np.testing.assert_array_equal(
        read_scorer(folder).scorer.predict(NEW), after(5).learner.scorer.predict(NEW)
    )
    with pytest.raises(StoreError, match="damaged or no longer kept"):
        stored.read_learner()


def test_a_scorer_holds_rows_that_still_wait_in_the_run(folder):
    store, state = writer(folder, 12), after(12)
    rows = rows_of(13)[0][:5]
    state = replace(state, learner=state.learner.take(rows))
    assert state.learner.waiting
    store.commit(state, [rows])
    assert read_scorer(folder).scorer.rows == read_checkpoint(folder).learner.rows == 12 * BLOCK + 5


@pytest.mark.parametrize("rows", [[], rows_of(2) + rows_of(3)])
def test_rows_that_do_not_account_for_the_model_give_a_snapshot(folder, rows):
    writer(folder, 1).commit(after(2), rows)
    assert not segments(folder)
    assert_holds(read_checkpoint(folder), 2)


def test_a_named_checkpoint_keeps_its_snapshot_and_its_own_segments_alone(url):
    store = sharing_writer(url, 1, 3)
    command("keep", url, "approved")
    for block in range(4, 11):
        store.commit(after(block), rows_of(block) if block < 7 else None)
    assert_holds(read_checkpoint(url, "approved"), 3)
    assert not orphans(url)


@pytest.mark.parametrize(("damaged", "left"), [("snapshot", 2), ("first segment", 2), ("last segment", 8)])
def test_damage_to_what_is_shared_falls_back_to_a_checkpoint_that_does_not_share_it(url, damaged, left):
    store = sharing_writer(url, 1, 2)
    for block in range(3, 10):
        store.commit(after(block), rows_of(block) if block > 3 else None)
    paths = {"snapshot": f"{read_entry(url).snapshot}/state"}
    paths["first segment"], *_, paths["last segment"] = segments(url)
    connect(url).delete(paths[damaged])
    with pytest.raises(InputError, match="Checkpoint 9 is damaged"):
        command("keep", url, "approved")
    resumed = writer(url).checkpoint
    assert resumed.position == {"blocks": left}
    assert_holds(resumed, left)


def test_keep_refuses_a_checkpoint_whose_own_group_is_damaged(folder):
    writer(folder, 1, 2)
    command("keep", folder, "approved", "--checkpoint", 1)
    connect(folder).delete(f"{read_entry(folder).path}/curves")
    before = contents(folder)
    with pytest.raises(InputError, match="Checkpoint 2 is damaged"):
        command("keep", folder, "approved")
    assert contents(folder) == before


def test_rollback_alter_and_merge_take_the_segments_along(folder, tmp_path):
    sharing_writer(folder, 1, 5)
    command("merge", folder, "-o", tmp_path / "copy")
    assert_holds(read_checkpoint(tmp_path / "copy"), 5)
    command("rollback", folder, 4, "--replay")
    assert_holds(read_checkpoint(folder), 4)
    sharing_writer(folder, 5, 6)
    command("alter", folder, "--rename", "group=team")
    assert ogam.load(folder).component("team", ["a", "c"]) == pytest.approx([-1, 1], abs=0.06)
    assert read_status(folder)["rows"] == 6 * BLOCK


def damage_current(url):
    connect(url).delete(read_entry(url).snapshot)


def test_falling_back_does_not_undo_a_rollback_that_skipped(url):
    writer(url, 1, 2, 3)
    command("rollback", url, 1, "--skip")
    for _ in range(2):
        damage_current(url)
        writer(url)  # a run that is killed as soon as it has claimed the store
        resumed = Store.open(url).checkpoint
        assert (resumed.learner.rows, resumed.position) == (BLOCK, {"blocks": 3})
        assert read_status(url)["position"] == {"blocks": 3}


def test_falling_back_does_not_undo_a_new_condition(folder):
    writer(folder, 1, 2)
    command("alter", folder, "--where", "x > 0")
    damage_current(folder)
    assert writer(folder).checkpoint.where == "x > 0"


@pytest.mark.parametrize("change", [("alter", "--half-life", 9000), ("rollback", 2, "--skip")])
def test_a_run_refuses_to_fall_back_past_a_change_that_cannot_be_made_again(folder, change):
    writer(folder, 1, 2, 3)
    command(change[0], folder, *change[1:])
    damage_current(folder)
    if change[0] == "rollback":
        connect(folder).delete(read_entry(folder, 2).snapshot)
    with pytest.raises(StoreError, match=r"would undo that. Type `ogam rollback \S+ (\d)`") as refusal:
        Store.open(folder)
    command("rollback", folder, str(refusal.value).split("` with")[0][-1], "--skip")
    assert Store.open(folder).checkpoint.position == {"blocks": 3}
