import errno
import itertools
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks.processes import PATIENCE
from pipeline.store import Fenced, Store, StoreError, read_checkpoint, read_entry, read_status
from pipeline.store.local import Folder
from pipeline.store.location import connect
from tests.pipeline.store import kills
from tests.pipeline.stores import BLOCK, after, contents, orphans, writer


def exit_code(function, *arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pipeline.store.uploading", "typer.testing", "pytest"])
    process = context.Process(target=function, args=arguments)
    process.start()
    process.join(PATIENCE)
    process.kill()
    return process.exitcode


def blocks_in(url):
    """How many blocks the store holds, having checked that model, counts and position agree."""
    checkpoint = read_checkpoint(url)
    blocks = checkpoint.position["blocks"]
    assert checkpoint.learner.rows == blocks * BLOCK
    assert checkpoint.rejected == {"y is missing": blocks}
    found, expected = checkpoint.learner.fitted, after(blocks).learner.fitted
    assert found.tables.totals.response == pytest.approx(expected.tables.totals.response)
    for curves in zip(found.estimate.curves.terms, expected.estimate.curves.terms, strict=True):
        np.testing.assert_allclose(*curves, atol=0.02)
    return blocks


@pytest.fixture(autouse=True)
def one_period(monkeypatch):
    """Which checkpoints are pruned must not depend on the time of day."""
    monkeypatch.setattr("pipeline.store.retention.PERIODS", ())
    monkeypatch.setattr("pipeline.store.retention.MOST", 3)


@pytest.mark.parametrize(
    ("place", "step", "stands"),
    [
        ("folder", "before the group", 3),
        ("folder", "within the group", 3),
        ("folder", "after the shared group", 3),
        ("folder", "after the group", 3),
        ("folder", "within the swap", 3),
        ("folder", "after the swap", 4),
        ("folder", "within the pruning", 4),
        ("bucket", "within the group", 3),
        ("bucket", "after the group", 3),
        ("bucket", "after the swap", 4),
        ("bucket", "within the pruning", 4),
    ],
)
@pytest.mark.parametrize("as_segment", [False, True], ids=["snapshot", "segment"])
def test_a_kill_at_any_step_of_a_commit_leaves_a_whole_checkpoint(request, place, step, stands, as_segment):
    url = str(request.getfixturevalue(place))
    writer(url, 1, 2, 3)
    assert exit_code(kills.commit_and_die, url, dict(os.environ), 4, step, as_segment) == -signal.SIGKILL
    assert blocks_in(url) == stands
    assert read_status(url)["rows"] == stands * BLOCK
    store = writer(url)
    assert not orphans(url)
    store.commit(after(stands + 1))
    assert blocks_in(url) == stands + 1


@pytest.mark.parametrize("step", ["within the swap", "after the swap", "within the group"])
def test_a_kill_in_the_first_commit_leaves_a_place_to_start_again(folder, step):
    assert exit_code(kills.commit_and_die, folder, dict(os.environ), 1, step) == -signal.SIGKILL
    assert Store.open(folder).checkpoint is None
    writer(folder, 1)
    assert blocks_in(folder) == 1
    assert not orphans(folder)


def test_a_write_that_the_kernel_refuses_leaves_the_last_checkpoint_and_no_litter(folder):
    writer(folder, 1)
    assert exit_code(kills.commit_without_room, folder, after(2)) == 3
    assert blocks_in(folder) == 1
    assert not orphans(folder)


def test_a_disk_that_fills_at_any_write_leaves_the_last_checkpoint(folder, monkeypatch):
    store, fsync = writer(folder, 1), os.fsync
    for room in itertools.count():
        calls = itertools.count()

        def fill(descriptor, calls=calls, room=room):
            if next(calls) >= room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            fsync(descriptor)

        monkeypatch.setattr(os, "fsync", fill)
        try:
            store.commit(after(2))
            break
        except StoreError as error:
            message = str(error)
        assert "No space left on device. Its last checkpoint stands" in message
        assert blocks_in(folder) == 1
    assert room > 10
    assert blocks_in(folder) == 2
    assert not orphans(folder)


@pytest.mark.parametrize("reply", ["an error", "a refusal"])
def test_a_swap_whose_reply_is_lost_still_counts_once(url, monkeypatch, reply):
    store, backend = writer(url, 1), type(connect(url))
    swap_root = backend.swap_root

    def lose_reply(self, *arguments):
        swap_root(self, *arguments)
        if reply == "an error":
            raise ConnectionResetError
        return swap_root(self, *arguments)  # as the client's own retry does

    monkeypatch.setattr(backend, "swap_root", lose_reply)
    store.commit(after(2))
    assert [each["rows"] for each in read_status(url)["checkpoints"]] == [BLOCK, 2 * BLOCK]


def test_a_newer_writer_fences_the_older(url):
    older = writer(url, 1)
    older.check()
    newer = writer(url)
    with pytest.raises(Fenced, match="taken over"):
        older.check()
    with pytest.raises(Fenced):
        older.commit(after(3))
    newer.commit(after(2))
    assert blocks_in(url) == 2


def test_a_writer_overtaken_between_its_group_and_its_swap_is_fenced(url, monkeypatch):
    older, backend = writer(url, 1), type(connect(url))
    put = backend.put

    def put_and_be_overtaken(self, objects):
        put(self, objects)
        monkeypatch.setattr(backend, "put", put)
        writer(url, 2)

    monkeypatch.setattr(backend, "put", put_and_be_overtaken)
    with pytest.raises(Fenced):
        older.commit(after(3))
    assert blocks_in(url) == 2
    assert not orphans(url)


def test_an_older_writer_that_is_still_pruning_spares_the_newer_ones_checkpoints(folder, monkeypatch):
    older, children = writer(folder, 1), Folder.children

    def be_overtaken_and_list(self, prefix):
        monkeypatch.setattr(Folder, "children", children)
        writer(folder, 3)
        return children(self, prefix)

    monkeypatch.setattr(Folder, "children", be_overtaken_and_list)
    older.commit(after(2))
    assert blocks_in(folder) == 3


def test_of_two_writers_on_a_new_store_only_the_first_to_commit_goes_on(url):
    one, other = writer(url), writer(url)
    one.commit(after(1))
    with pytest.raises(Fenced):
        other.commit(after(2))
    assert blocks_in(url) == 1


def test_only_one_of_many_simultaneous_swaps_wins(folder):
    backend, racers = connect(folder), 8
    barrier = threading.Barrier(racers)

    def swap(content, version):
        barrier.wait(PATIENCE)
        return backend.swap_root(content, version)

    version = None
    with ThreadPoolExecutor(racers) as pool:
        for lap in range(10):
            offers = [f"{lap} {racer}".encode() for racer in range(racers)]
            wins = list(pool.map(swap, offers, [version] * racers))
            assert list(itertools.compress(offers, wins)) == [backend.read_root().content]
            version = backend.read_root().version


def test_a_claim_picks_up_what_was_committed_since_the_store_was_opened(folder):
    older = writer(folder, 1)
    newer = Store.open(folder)
    older.commit(after(2))
    newer.claim()
    assert newer.checkpoint.position == {"blocks": 2}


def test_a_reader_whose_checkpoint_is_pruned_under_it_moves_on_to_the_newest(url, monkeypatch, caplog):
    store, backend = writer(url, 1), type(connect(url))
    get = backend.get

    def be_overtaken_and_get(self, key):
        if key.endswith("/state/zarr.json"):
            monkeypatch.setattr(backend, "get", get)
            for blocks in (2, 3, 4):
                store.commit(after(blocks))
        return get(self, key)

    monkeypatch.setattr(backend, "get", be_overtaken_and_get)
    assert blocks_in(url) == 4
    assert "damaged" not in caplog.text


def test_readers_see_only_whole_checkpoints_during_a_run(folder, caplog):
    stream = [after(blocks) for blocks in range(2, 16)]
    store, seen = writer(folder, 1), [1]
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(lambda: [store.commit(each) for each in stream])
        while not run.done():
            seen.append(blocks_in(folder))
        run.result()
    assert seen == sorted(seen)
    assert len(set(seen)) > 1
    assert "damaged" not in caplog.text


def test_damage_to_any_object_is_found_and_the_previous_checkpoint_is_used(folder, caplog):
    writer(folder, 1, 2)
    entry = read_entry(folder)
    files = [
        path for each in (entry.path, entry.snapshot) for path in (folder / each).rglob("*") if path.is_file()
    ]
    assert len(files) > 8
    for path in files:
        whole = path.read_bytes()
        for fault in ("fails its checksum", "is missing"):
            if fault == "is missing":
                path.unlink()
            else:
                path.write_bytes(whole[:-1] + bytes([whole[-1] ^ 1]))
            caplog.clear()
            assert blocks_in(folder) == 1
            assert f"{path.relative_to(folder)} {fault}. Fell back to checkpoint 1" in caplog.text
        path.write_bytes(whole)


def test_a_run_resumes_from_before_the_damage_and_the_status_says_so(url):
    writer(url, 1, 2)
    connect(url).delete(read_status(url)["checkpoints"][-1]["path"] + "/scorer")
    store = writer(url)
    assert store.checkpoint.position == {"blocks": 1}
    status = read_status(url)
    assert (status["rows"], [each["state"] for each in status["checkpoints"]]) == (BLOCK, ["good", "damaged"])
    store.commit(after(2))
    status = read_status(url)
    assert [each["number"] for each in status["checkpoints"]] == [1, 3]
    assert "Checkpoint 2 is damaged" in status["notes"][-1]


def test_a_store_with_no_whole_checkpoint_is_not_taken_for_a_new_one(folder):
    writer(folder, 1, 2)
    for path in folder.glob("checkpoints/*/curves/y/c/0"):
        path.unlink()
    before = contents(folder)
    with pytest.raises(StoreError, match=r"No checkpoint .* is whole"):
        Store.open(folder)
    assert contents(folder) == before


def test_a_passing_read_error_is_not_taken_for_damage(folder, monkeypatch):
    writer(folder, 1, 2)
    newest, get = read_status(folder)["checkpoints"][-1]["path"], Folder.get

    def time_out(self, key):
        if key.startswith(newest):
            raise TimeoutError("timed out")
        return get(self, key)

    monkeypatch.setattr(Folder, "get", time_out)
    with pytest.raises(ValueError, match=r"Cannot open the store .* timed out"):
        Store.open(folder)


def test_a_store_deleted_during_a_run_stops_it(folder):
    store = writer(folder, 1)
    connect(folder).delete("")
    with pytest.raises(StoreError, match="deleted while it was in use"):
        store.commit(after(2))
