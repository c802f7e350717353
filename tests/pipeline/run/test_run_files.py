"""`ogam run` on files: the model, resuming, and the rules for bad input."""

import json
import os
import pty
import re
import signal
import subprocess
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pipeline
from benchmarks.processes import OGAM, PATIENCE, free_port, ogam
from benchmarks.streams import (
    FORMULA,
    MODEL,
    POINTS,
    contents,
    curves,
    distance,
    lines,
    rows_in,
    simulate,
    write_csv,
)
from ogam_core.errors import InputError
from pipeline.process.stopping import Stop
from pipeline.run import assembly
from pipeline.run.options import RunOptions
from pipeline.store import read_status
from pipeline.workers.threads import ThreadWorkers

POISSON = {"formula": FORMULA, "family": "poisson"}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "model.zarr"


@pytest.fixture
def file(tmp_path):
    return write_csv(tmp_path / "rows.csv", simulate(12_000))


def run(sources, store, model=POISSON, **options):
    return assembly.run(RunOptions([*map(str, sources)], str(store), model, **options), Stop())


def append(file, text):
    with file.open("ab") as end:
        end.write(text)


def test_the_model_from_a_file_has_the_true_curves(tmp_path, store):
    run([write_csv(tmp_path / "rows.csv", simulate(150_000))], store, block_rows=20_000)
    errors = curves(store) - [np.sin(2 * np.pi * POINTS) / 2, POINTS**2]
    assert rows_in(store) == 150_000
    assert errors.std(axis=1).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["candidates", "tables"])
def test_a_file_gives_the_same_model_whatever_the_workers(tmp_path, cluster, method, monkeypatch):
    # Learned axes, and rows in an order that keeps moving them and the estimate.
    columns = simulate(60_000)
    order = np.argsort(columns["x1"] + np.random.default_rng(0).random(60_000))
    files = [
        write_csv(tmp_path / f"{index}.csv", {name: each[rows] for name, each in columns.items()})
        for index, rows in enumerate(np.array_split(order, 25))
    ]
    model = {"formula": "y ~ s(x1) + s(x2)", "family": "poisson", "method": method}
    monkeypatch.setattr("pipeline.run.sizes.TASK_EFFORT", 4000)
    run(files, tmp_path / "dask", model, block_rows=6000, scheduler=cluster.address)
    for count in (1, 7):
        monkeypatch.setattr(os, "cpu_count", lambda count=count: count)
        run(files, tmp_path / f"threads{count}", model, block_rows=6000)
        assert distance(tmp_path / "dask", tmp_path / f"threads{count}") < 1e-9


def test_a_store_takes_only_new_rows_and_remembers_its_model(tmp_path, file, store):
    run([file], store)
    before = read_status(str(store))
    run([file], store, model={})
    assert read_status(str(store))["checkpoints"] == before["checkpoints"]
    append(file, b"1,0.5,0.5\n" * 3)
    other = write_csv(tmp_path / "other.csv", simulate(100, seed=1))
    assert run([file, other], store, model={"formula": FORMULA.replace(" ", "")}).rows == 12_103


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"formula": "y ~ s(x1)"}, "made with --formula"),
        ({"family": "gaussian"}, "--family 'poisson'"),
        ({"half_life": 1e5}, "without --half-life"),
        ({"candidates": 3}, "--candidates 10"),
    ],
)
def test_another_model_is_refused_and_the_store_untouched(tmp_path, store, model, message):
    file = write_csv(tmp_path / "rows.csv", simulate(300))
    run([file], store)
    before = contents(store)
    with pytest.raises(InputError, match=message):
        run([file], store, model)
    assert contents(store) == before


def test_unusable_rows_are_counted_explained_and_kept_from_the_model(tmp_path, file, store):
    run([file], tmp_path / "clean")
    append(file, b"-1,0.5,0.5\n1,NaN,0.5\n1,0.5,soon\n")
    run([file], store, dead_letter=str(tmp_path / "dead.jsonl"))
    status = read_status(str(store))
    assert (status["rows"], status["rejected"]) == (12_000, 3)
    assert distance(store, tmp_path / "clean") < 1e-9
    letters = [json.loads(line) for line in (tmp_path / "dead.jsonl").read_text().splitlines()]
    assert len({letter["reason"] for letter in letters}) == 3


def test_a_flood_of_bad_rows_stops_before_them_and_a_flag_goes_on(file, store):
    append(file, b"-1,0.5,0.5\n" * 3000 + b"1,0.5,0.5\n")
    with pytest.raises(InputError, match="--keep-going"):
        run([file], store, block_rows=500)
    assert (rows_in(store), read_status(str(store))["rejected"]) == (12_000, 0)
    run([file], store, block_rows=500, keep_going=True)
    assert (rows_in(store), read_status(str(store))["rejected"]) == (12_001, 3000)


@pytest.mark.parametrize("body", [b"", b"-1,0.5,0.5\n" * 5], ids=["empty", "all rejected"])
def test_a_run_without_a_usable_row_is_an_error_and_makes_no_store(tmp_path, store, body):
    (tmp_path / "rows.csv").write_bytes(b"y,x1,x2\n" + body)
    with pytest.raises(InputError):
        run([tmp_path / "rows.csv"], store, keep_going=True)
    assert not store.exists()


def test_a_new_file_without_a_usable_row_leaves_the_store_as_it_was(tmp_path, file, store):
    run([file], store)
    (tmp_path / "bad.csv").write_bytes(b"y,x1,x2\n-1,0.5,0.5\n")
    with pytest.raises(InputError, match="no row could be used"):
        run([tmp_path / "bad.csv"], store)
    assert (rows_in(store), read_status(str(store))["rejected"]) == (12_000, 0)


def test_a_model_with_fewer_rows_than_the_warm_up_predicts_and_goes_on(tmp_path, file, store):
    run([write_csv(tmp_path / "few.csv", simulate(200, seed=1))], store)
    assert pipeline.load(str(store)).predict({"x1": [0.5], "x2": [0.5]})[0] == pytest.approx(
        np.exp(1.25), rel=0.3
    )
    assert run([file], store).rows == 12_200


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["{file}", "--formula", "y ~ s(x1"], "formula"),
        (["{file}", "--formula", "y ~ s(x11)"], "Did you mean 'x1'"),
        (["{file}"], "--formula"),
        (["{file}", *MODEL, "--dead-letter", "{file}"], "also the source"),
        (["{file}", "kafka://127.0.0.1:{port}/t", *MODEL], "either files or one topic"),
        (["{file}", *MODEL, "--scheduler", "tcp://127.0.0.1:{port}"], "Cannot reach a Dask scheduler"),
        (["kafka://127.0.0.1:{port}/t", *MODEL], "Cannot reach Kafka"),
    ],
)
def test_a_mistake_gets_one_message_and_exit_2_and_makes_no_store(file, store, arguments, message):
    done = ogam("run", *(each.format(file=file, port=free_port()) for each in arguments), "--store", store)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1), done.stderr
    assert message in done.stderr
    assert not store.exists()


def test_a_small_file_starts_no_cluster_and_logs_plain_lines(file, store):
    done = ogam("run", file, *MODEL, "--store", store, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert (done.returncode, done.stdout) == (0, "")
    assert "12,000 new rows" in done.stderr
    assert "ogam_core.learning.learner" in done.stderr
    assert " distributed" not in done.stderr
    assert "\x1b" not in done.stderr


def test_large_input_starts_a_cluster_unless_it_is_all_parquet(tmp_path, file, store, monkeypatch):
    def start(count, figures, modules):
        started.append(count)
        return ThreadWorkers(count)

    started, parquet = [], tmp_path / "rows.parquet"
    pq.write_table(pa.table(simulate(6000, seed=1)), parquet)
    monkeypatch.setattr("pipeline.run.inputs.SMALL_BYTES", 0)
    monkeypatch.setattr("pipeline.workers.cluster.DaskWorkers.start", start)
    assert (run([parquet], store).rows, started) == (6000, [])
    run([parquet], store, workers=3)
    assert started == [3]
    assert (run([parquet, file], store).rows, len(started)) == (18_000, 2)


def test_a_parquet_file_read_in_pieces_keeps_its_rows_and_their_numbers(tmp_path, store, monkeypatch):
    columns, parquet, letters = simulate(40_000), tmp_path / "rows.parquet", tmp_path / "letters.jsonl"
    columns["x1"][[21_000, 33_333]] = np.nan
    pq.write_table(pa.table(columns), parquet)
    run([parquet], tmp_path / "whole")
    monkeypatch.setattr("pipeline.sources.files.formats.parquet_columns._BATCH_ROWS", 7000)
    assert run([parquet], store, dead_letter=str(letters)).rows == 39_998
    assert re.findall(r"row (\d+)", letters.read_text()) == ["21001", "33334"]
    assert distance(store, tmp_path / "whole") < 1e-9


def test_a_terminal_gets_a_live_display(file, store):
    ours, theirs = pty.openpty()
    command = [*OGAM, "run", file, *MODEL, "--store", store]
    with subprocess.Popen(command, stderr=theirs, env={**os.environ, "TERM": "xterm"}) as process:
        os.close(theirs)
        screen = b""
        with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while more := terminal.read(4096):
                screen += more
    assert process.returncode == 0
    assert b"no checkpoint yet" in screen
    assert b"\x1b[?25h" in screen  # the cursor is given back


@pytest.mark.slow
def test_a_signal_while_standard_input_is_silent_checkpoints_what_was_learned(cluster, start, store):
    options = ("--block-rows", 5000, "--checkpoint-seconds", 0, "--scheduler", cluster.address)
    process = start("run", "-", *MODEL, "--store", store, *options, stdin=subprocess.PIPE)
    process.stdin.write(b"y,x1,x2\n" + b"".join(lines(simulate(200_000), b"%d,%r,%r\n")))
    process.stdin.flush()
    process.until(lambda: rows_in(store))
    process.send_signal(signal.SIGTERM)
    assert process.wait(PATIENCE) == 0, process.output
    assert f"{rows_in(store):,} in all" in process.output
    process.stdin.close()
