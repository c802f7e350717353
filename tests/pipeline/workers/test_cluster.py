"""Joining a Dask cluster: TLS, versions, and what a long run leaves behind on it."""

import signal
import subprocess
import threading
import time
import urllib.request
from contextlib import closing

import psutil
import pytest
from distributed import Client

from benchmarks.processes import PATIENCE, Cluster, free_port, ogam, wait_until
from benchmarks.streams import FORMULA, MODEL, rows_in, simulate, write_csv
from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.run import assembly
from pipeline.run.options import RunOptions
from pipeline.sources.kafka.client import Unavailable
from pipeline.workers import cluster as cluster_module
from pipeline.workers.base import BlockLost, RunError
from pipeline.workers.cluster import DaskWorkers
from pipeline.workers.nodes import security_for


def certificate(folder, name):
    """A self-signed certificate, which is therefore its own authority."""
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    kind = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-days", "2")
    command = ["openssl", "req", "-x509", *kind, "-subj", f"/CN={name}", "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return cert, key


@pytest.fixture
def file(tmp_path):
    return write_csv(tmp_path / "rows.csv", simulate(20_000))


@pytest.mark.slow
def test_a_run_works_over_tls_and_strangers_are_refused(tmp_path, file, monkeypatch):
    cert, key = certificate(tmp_path, "cluster")
    env = {"OGAM_TLS_CA": str(cert), "OGAM_TLS_CERT": str(cert), "OGAM_TLS_KEY": str(key)}
    with Cluster(tmp_path, env=env) as secure:
        done = ogam(
            "run", file, *MODEL, "--store", tmp_path / "m", "--scheduler", secure.ready().address, env=env
        )
        assert done.returncode == 0, done.stderr
        assert rows_in(tmp_path / "m") == 20_000
        assert all("as tls://127.0.0.1" in worker.output for worker in secure.workers)

        monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 1)
        stranger = security_for(secure.address, cert, *certificate(tmp_path, "stranger"))
        for address, security in ((secure.address, stranger), (secure.address.replace("tls", "tcp"), None)):
            with pytest.raises(InputError, match="Cannot reach"):
                DaskWorkers.join(address, security, RunFigures(None))


@pytest.mark.parametrize(
    "address", ["scheduler", "http://127.0.0.1:8787", "tcp://127.0.0.1:99999", "tcp://:1"]
)
def test_a_malformed_scheduler_address_is_refused(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        security_for(address, None, None, None)


def test_incomplete_tls_options_are_refused(tmp_path):
    cert, key = certificate(tmp_path, "cluster")
    with pytest.raises(InputError, match="needs --tls-ca"):
        security_for("tls://127.0.0.1:1", None, None, None)
    with pytest.raises(InputError, match="begins with tls://"):
        security_for("tcp://127.0.0.1:1", cert, cert, key)
    with pytest.raises(InputError, match="Cannot load"):
        security_for("tls://127.0.0.1:1", cert, cert, tmp_path / "absent.key")


def test_a_worker_of_another_version_is_refused_at_the_start_or_when_it_joins(tmp_path, file):
    (installed := tmp_path / "site" / "ogam-0.0.1.dist-info").mkdir(parents=True)
    (installed / "METADATA").write_text("Name: ogam\nVersion: 0.0.1\n")
    with Cluster(tmp_path, workers=0) as mixed:
        mixed.scheduler.says("listens")
        workers = DaskWorkers.join(mixed.address, None, RunFigures(None))
        mixed.add_worker(env={"PYTHONPATH": str(installed.parent)}).says("Joined")
        with pytest.raises(InputError, match=r"just joined runs ogam 0\.0\.1"):
            workers.result(workers.submit(abs, -1, place=workers.places()[0]), [], Stop().check)
        workers.close()

        options = RunOptions([str(file)], str(tmp_path / "m"), {"formula": FORMULA}, scheduler=mixed.address)
        with pytest.raises(InputError, match=r"The worker at .* runs ogam 0\.0\.1"):
            assembly.run(options, Stop())
    assert not (tmp_path / "m").exists()


def test_a_run_leaves_nothing_behind_on_the_cluster(tmp_path, file, cluster):
    def kept(dask_scheduler):
        histories = (dask_scheduler.tasks, dask_scheduler.task_groups, dask_scheduler.computations)
        return sum(map(len, histories)), "spans" in dask_scheduler.extensions

    model = {"formula": FORMULA, "family": "poisson"}
    assembly.run(
        RunOptions([str(file)], str(tmp_path / "m"), model, block_rows=2000, scheduler=cluster.address),
        Stop(),
    )
    with Client(cluster.address, set_as_default=False) as client:
        wait_until(lambda: client.run_on_scheduler(kept) == (0, False), "the scheduler to forget")
        wait_until(
            lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()), "the workers"
        )
        assert len(client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))) < 10


def test_a_tasks_own_exception_is_reported_as_such_and_an_outage_passed_on(cluster):
    def reset():
        raise ConnectionResetError("by the bucket")

    def unpicklable():
        raise ValueError(threading.Lock())

    def outage():
        raise Unavailable("it is away")

    with closing(DaskWorkers.join(cluster.address, None, RunFigures(None))) as workers:
        for task, error, message in (
            (reset, RunError, "failed in reset.*by the bucket"),
            (unpicklable, RunError, "ValueError"),
            (outage, Unavailable, "it is away"),
        ):
            with pytest.raises(error, match=message):
                workers.result(workers.submit(task, place=workers.places()[0]), [], Stop().check)


def test_nodes_listen_on_loopback_only(cluster):
    for process in (cluster.scheduler, *cluster.workers):
        sockets = psutil.Process(process.pid).net_connections()
        assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_scheduler_serves_its_health_refuses_a_taken_port_and_ends_on_sigterm(start):
    port, health = free_port(), f"127.0.0.1:{free_port()}"
    scheduler = start("scheduler", "--port", port, "--health", health)
    scheduler.says("listens")
    with urllib.request.urlopen(f"http://{health}/health", timeout=PATIENCE) as answer:
        assert answer.status == 200
    second = ogam("scheduler", "--port", port)
    assert (second.returncode, "Traceback" in second.stderr) == (2, False), second.stderr
    scheduler.terminate()
    assert scheduler.wait(PATIENCE) == 0


def test_a_task_is_not_awaited_for_ever_when_all_workers_were_replaced_unseen(tmp_path):
    figures = RunFigures(Learner(Spec("y ~ x")))
    with (
        Cluster(tmp_path, 1) as own,
        closing(DaskWorkers.join(own.ready().address, None, figures)) as workers,
    ):
        own.workers[0].send_signal(signal.SIGSTOP)
        task = workers.submit(abs, -1, place=workers.places()[0])
        own.workers[0].end()
        own.add_worker().says("Joined")
        deadline = time.monotonic() + PATIENCE
        with pytest.raises(BlockLost):
            workers.result(task, (), lambda: time.monotonic() < deadline or pytest.fail("still waiting"))
        assert workers.result(workers.submit(abs, -1, place=workers.places()[0]), (), lambda: None) == 1
