import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import pipeline
from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from pipeline.store import Checkpoint, Fenced, Store, read_checkpoint, read_model, read_status
from pipeline.store.location import connect
from tests.pipeline.stores import BLOCK, SPEC, absorb, after, command, contents, draw, writer


def test_status_as_json_has_the_promised_figures(url):
    writer(url, 2, 3)
    status = json.loads(command("status", url, "--json"))
    assert (status["rows"], status["rejected"], status["blocks"]) == (3 * BLOCK, 3, 3)
    assert (status["formula"], status["family"], status["format"]) == (SPEC.formula, "gaussian", 3)
    assert 0 < status["bandwidths"]["x"] < 1
    assert [(each["number"], each["rows"]) for each in status["checkpoints"]] == [(1, 1000), (2, 1500)]


def test_status_shows_people_rejects_alarms_and_checkpoints(folder):
    learner = after(12).learner
    for seed in range(100, 104):
        block = draw(seed)
        learner = absorb(learner, block | {"y": block["y"] + 3 * block["x"] - 1.5})
    writer(folder, 12, Checkpoint(learner, {}, {"\x1b[2J[red]z is missing": 1234}))
    lines = [" ".join(line.split()) for line in command("status", folder).splitlines()]
    assert "Rows 8,000" in lines
    assert r"1,234 \x1b[2J[red]z is missing" in lines
    assert any(line.startswith("x ") and "ALARM" in line for line in lines)
    assert any(line.startswith("2 ") and line.endswith("current") for line in lines)


def test_a_store_with_no_rows_has_a_status_but_no_model(folder):
    writer(folder, Checkpoint(Learner(SPEC), {}, {"not valid JSON": 7}))
    assert "not valid JSON" in command("status", folder)
    for name in ("export", "report"):
        with pytest.raises(InputError, match="has no rows yet"):
            command(name, folder)


def test_status_loads_nothing_heavy(folder):
    writer(folder, 1)
    arguments = [sys.executable, "-X", "importtime", "-m", "pipeline", "status", folder]
    imports = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "ogam._pipeline.store" in loaded
    assert not loaded & {"numba", "zarr", "dask", "pyarrow", "sklearn", "scipy"}


@pytest.mark.parametrize(("flag", "position"), [("--replay", 2), ("--skip", 4)])
def test_rollback_restores_the_model_and_moves_or_keeps_the_position(url, flag, position):
    running = writer(url, 2, 3, 4)
    assert "1,000 rows, in place of 2,000" in command("rollback", url, 1, flag)
    restored = Store.open(url).checkpoint
    assert restored.learner.scorer.export() == after(2).learner.scorer.export()
    assert (restored.position, restored.rejected) == ({"blocks": position}, after(2).rejected)
    assert read_model(url).history[-1].rows == read_status(url)["rows"] == 2 * BLOCK
    with pytest.raises(Fenced):
        running.commit(after(5))


def test_a_rollback_can_be_taken_back_until_the_next_commit(folder):
    writer(folder, 1, 2, 3)
    assert "checkpoint 3 with --replay undoes this" in command("rollback", folder, 1, "--skip")
    command("rollback", folder, 3, "--replay")
    assert read_checkpoint(folder).learner.rows == 3 * BLOCK
    writer(folder, 4)
    assert {each["state"] for each in read_status(folder)["checkpoints"]} == {"good"}


def test_damage_after_a_rollback_never_falls_back_to_what_was_undone(folder):
    writer(folder, 1, 2, 3)
    command("rollback", folder, 1, "--replay")
    connect(folder).delete(read_status(folder)["checkpoints"][-1]["path"])
    assert read_checkpoint(folder).learner.rows == BLOCK


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([2], "--skip leaves them out.*--replay reads them again"),
        ([2, "--skip", "--replay"], "Choose"),
        ([9, "--skip"], "no checkpoint 9. It keeps: 1, 2, 3"),
        ([1, "--skip"], "Checkpoint 1 is damaged"),
    ],
)
def test_a_rollback_that_cannot_be_done_changes_nothing(folder, arguments, message):
    writer(folder, 1, 2, 3)
    connect(folder).delete(read_status(folder)["checkpoints"][0]["path"] + "/curves")
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        command("rollback", folder, *arguments)
    assert contents(folder) == before


def shard(url, seed, position):
    learner = Learner(replace(SPEC, method="tables"))
    for block in range(3):
        learner = absorb(learner, draw([seed, block]))
    writer(url, Checkpoint(learner, position, {"y is missing": seed}))
    return url


def read_file(path, content):
    return {"files": [{"path": path, "rows": 1500, "fingerprint": content, "opening": content}]}


def read_topic(identity, *positions):
    return {"kafka": {"orders": {"id": identity, "mark": None, "positions": dict(enumerate(positions))}}}


def test_merge_adds_rows_rejects_and_positions(tmp_path, url):
    north = shard(tmp_path / "north", 1, read_file("/in.csv", "a"))
    south = shard(tmp_path / "south", 2, read_file("/in.csv", "b") | read_topic("x", 5))
    command("merge", north, south, "-o", url)
    status = read_status(url)
    assert (status["rows"], status["rejected"]) == (6 * BLOCK, 3)
    assert [(each["path"], each["opening"]) for each in status["position"]["files"]] == [
        ("/in.csv", "a"),
        ("", "b"),
    ]
    assert status["position"]["kafka"]["orders"]["positions"] == {"0": 5}
    x = np.linspace(0.05, 0.95, 30)
    assert np.std(pipeline.load(url).component("x", x) - np.sin(2 * np.pi * x)) < 0.04


def test_merge_refuses_shards_that_read_the_same_rows_unless_told(tmp_path, folder):
    one = shard(tmp_path / "one", 1, read_file("/a.csv", "a") | read_topic("x", 5, 1))
    copy = shard(tmp_path / "copy", 2, read_file("/copy.csv", "a"))
    later = shard(tmp_path / "later", 3, read_topic("x", 2, 9))
    for other, message in (
        (one, "listed twice"),
        (copy, "both read /copy.csv"),
        (later, "the topic 'orders'"),
    ):
        with pytest.raises(InputError, match=message):
            command("merge", one, other, "-o", folder)
    assert not folder.exists()
    command("merge", one, later, "-o", folder, "--allow-overlap")
    assert read_status(folder)["position"]["kafka"]["orders"]["positions"] == {"0": 5, "1": 9}


def test_merge_overwrites_no_store_and_mixes_no_formulas(tmp_path, folder):
    one, other = shard(tmp_path / "one", 1, {}), tmp_path / "other"
    writer(other, Checkpoint(absorb(Learner(replace(SPEC, formula="y ~ x", method="tables")), draw(0))))
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already holds a model"):
        command("merge", one, other, "-o", one)
    with pytest.raises(InputError, match="formula"):
        command("merge", one, other, "-o", folder)
    assert contents(tmp_path) == before


def test_one_store_merged_alone_is_a_copy_of_its_model(tmp_path, folder):
    writer(tmp_path / "live", 3)
    command("merge", tmp_path / "live", "-o", folder)
    assert read_checkpoint(folder).learner.scorer.export() == after(3).learner.scorer.export()
