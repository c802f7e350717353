"""Two runs on one store: the newer loses nothing of the older's, and the older always leaves."""

import os
import subprocess
import threading

import pytest

from benchmarks.processes import PATIENCE, Cluster
from benchmarks.streams import FORMULA, MODEL, rows_in, simulate, write_csv
from pipeline.store import Store, read_status
from tests.pipeline.stores import run

pytestmark = pytest.mark.slow

POISSON = {"method": "tables", "formula": FORMULA, "family": "poisson", "warmup_rows": 300}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "model.zarr"


@pytest.mark.parametrize("earlier", [0, 700], ids=["a new store", "an existing store"])
@pytest.mark.parametrize("kind", ["standard input", "named pipe", "file"])
def test_what_the_old_writer_commits_during_a_start_is_kept(tmp_path, store, monkeypatch, kind, earlier):
    old, new = (
        write_csv(tmp_path / "old.csv", simulate(500)),
        write_csv(tmp_path / "new.csv", simulate(100, 1)),
    )
    if earlier:
        run(write_csv(tmp_path / "earlier.csv", simulate(earlier, 2)), store, model=POISSON)
    claim = Store.claim

    def commit_and_claim(self):
        monkeypatch.setattr(Store, "claim", claim)
        run(old, store, model=POISSON)
        claim(self)

    monkeypatch.setattr(Store, "claim", commit_and_claim)
    source = {"standard input": "-", "named pipe": tmp_path / "pipe", "file": new}[kind]
    if kind == "named pipe":
        os.mkfifo(source)
        threading.Thread(target=source.write_bytes, args=[new.read_bytes()], daemon=True).start()
    with new.open() as stdin:
        monkeypatch.setattr("sys.stdin", stdin)
        run(source, store, model=POISSON)
    assert run(old, store).rows == earlier + 600


@pytest.mark.parametrize("waiting_for", ["standard input", "workers"])
def test_a_fenced_run_exits_while_it_waits(tmp_path, store, start, waiting_for):
    run(write_csv(tmp_path / "first.csv", simulate(500)), store, model=POISSON)
    more = write_csv(tmp_path / "more.csv", simulate(1000 if waiting_for == "workers" else 200_000, 1))
    with Cluster(tmp_path, workers=0) as empty:
        empty.scheduler.says("listens")
        source = more if waiting_for == "workers" else "-"
        process = start("run", source, *MODEL, "--store", store, *flags(empty, source), stdin=subprocess.PIPE)
        if source == "-":
            process.stdin.write(more.read_bytes())
            process.stdin.flush()
        process.says("Waiting for workers" if waiting_for == "workers" else "Resuming")
        Store.open(store).claim()
        rows = rows_in(store)
        assert process.wait(PATIENCE) == 1, process.output
    process.stdin.close()
    assert "fenced off" in process.output
    assert (rows_in(store), read_status(store)["stopped"]) == (rows, None)


def flags(cluster, source):
    return ("--checkpoint-seconds", 3600, *(() if source == "-" else ("--scheduler", cluster.address)))
