"""Rollback and merge on the positions that real runs write."""

import json

import numpy as np
import pytest

import pipeline
from ogam_core.errors import InputError
from pipeline.store import read_status
from tests.pipeline.stores import command, run

MODEL = {"formula": "y ~ s(x, range=(0, 1))", "method": "tables", "warmup_rows": 500}


def rows(seed, shift=0):
    x = np.random.default_rng(seed).random(1000)
    return [{"x": each, "y": each + shift} for each in x.tolist()]


def save(path, records):
    path.write_text("".join(json.dumps(each) + "\n" for each in records))
    return path


def test_after_a_rollback_that_skips_the_bad_messages_are_not_learned_again(folder, broker, cluster):
    topic = broker.topic()

    def send_and_run(records):
        broker.send(topic, records)
        run(broker.url(topic), folder, model=MODEL, scheduler=cluster.address)
        return read_status(folder)["checkpoint"]

    good = send_and_run(rows(1))
    send_and_run(rows(2, shift=100))
    command("rollback", folder, good, "--skip")
    send_and_run(rows(3))
    assert read_status(folder)["rows"] == 2000
    assert pipeline.load(folder).predict({"x": [0.5]}) == pytest.approx(0.5, abs=0.01)


def test_after_a_rollback_that_replays_a_corrected_file_is_read_in_full(url, tmp_path):
    run(save(tmp_path / "jan.jsonl", rows(1)), url, model=MODEL)
    good = read_status(url)["checkpoint"]
    run(save(tmp_path / "feb.jsonl", rows(2, shift=100)), url)
    command("rollback", url, good, "--replay")
    run(save(tmp_path / "feb.jsonl", rows(2)), url)
    assert read_status(url)["rows"] == 2000
    assert pipeline.load(url).predict({"x": [0.5]}) == pytest.approx(0.5, abs=0.01)


def test_a_merged_store_knows_what_its_shards_have_read(folder, tmp_path):
    for seed, name in enumerate(("north", "south")):
        run(save(tmp_path / f"{name}.jsonl", rows(seed)), tmp_path / name, model=MODEL)
    command("merge", tmp_path / "north", tmp_path / "south", "-o", folder)
    run(tmp_path / "north.jsonl", folder)
    run(save(tmp_path / "south.jsonl", rows(1) + rows(2)), folder)
    assert read_status(folder)["rows"] == 3000
    with pytest.raises(InputError, match=r"both read .*north\.jsonl"):
        command("merge", folder, tmp_path / "north", "-o", tmp_path / "again")
