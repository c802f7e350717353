"""A coordinator, a scheduler and two workers on separate hosts, with mutual TLS and the store on S3.

The test makes the network, and then runs this file as a program on its hub, beside Kafka and MinIO.
"""

import os
import shutil
import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from benchmarks.processes import OGAM, PATIENCE, Process
from benchmarks.streams import FORMULA, MODEL, distance, messages, rows_in, simulate
from ogam_core import OnlineGAM
from tests.real.hosts import ADDRESSES, HOSTS, Network
from tests.servers import minio
from tests.servers.certificates import Authority
from tests.servers.kafka import ApacheKafka

STORE = "s3://models/model"
SCHEDULER = f"tls://{HOSTS['scheduler']}:8786"
WORKERS = ("worker-1", "worker-2")
STEP = 6000
BRISK = ("--block-rows", 1000, "--block-seconds", 0.2, "--checkpoint-seconds", 0)
# The least that Dask allows, so that a cut need not last 30 seconds to break its connections.
IMPATIENT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}
CUT_SECONDS = 3


@pytest.mark.timeout(900)
def test_each_row_counts_once_through_cut_links_and_a_kill_of_each_part(tmp_path):
    if not (os.geteuid() == 0 and shutil.which("ip")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("network namespaces need root and iproute2")
    with Network.made() as network:
        command = [*network.on("hub"), sys.executable, "-m", "tests.real.test_hosts", network.name, tmp_path]
        with Process(command, tmp_path, start_new_session=True) as scene:
            try:
                assert scene.wait() == 0, scene.output
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(scene.pid, signal.SIGKILL)


class Scene:
    def __init__(self, network, folder, stack):
        self.network, self.folder, self.stack = network, folder, stack
        self.s3 = stack.enter_context(minio.Minio(folder, ADDRESSES["store"]))
        self.kafka = stack.enter_context(ApacheKafka(folder, host=ADDRESSES["kafka"]))
        os.environ.update(minio.variables(self.s3.endpoint) | IMPATIENT)
        self.authority, self.topic = Authority(folder / "dask-certificates"), self.kafka.topic(4)
        self.parts, self.fetch, self.sent = {}, "workers", 0
        self.columns = simulate(STEP * (2 * len(FAULTS) + 1))
        self.values = messages(self.columns)

    def start(self, host, *more):
        """Start the host's command, with a certificate of its own."""
        run = ["run", self.kafka.url(self.topic), *MODEL, *BRISK, "--store", STORE, "--fetch", self.fetch]
        command = {
            "scheduler": ["scheduler", "--host", HOSTS["scheduler"]],
            "coordinator": [*run, "--scheduler", SCHEDULER],
        }.get(host, ["worker", "--scheduler", SCHEDULER])
        certificate, key = self.authority.issue(host, HOSTS[host])
        tls = ("--tls-ca", self.authority.certificate, "--tls-cert", certificate, "--tls-key", key)
        process = Process([*self.network.on(host), *OGAM, *command, *tls, *more], self.folder)
        self.parts[host] = self.stack.enter_context(process)
        return process

    def send(self):
        self.kafka.send(self.topic, self.values[self.sent : self.sent + STEP])
        self.sent += STEP

    def catch_up(self):
        self.parts["coordinator"].until(lambda: rows_in(STORE) >= self.sent, f"{self.sent} rows")
        assert rows_in(STORE) == self.sent

    def await_word(self, host, text, since):
        part = self.parts[host]
        part.until(lambda: part.output.count(text) > since, repr(text))


def the_workers_are_cut_off_from_each_other_and_from_kafka(scene):
    with scene.network.cut("worker-1", "worker-2", "kafka"), scene.network.cut("worker-2", "kafka"):
        scene.send()
        time.sleep(CUT_SECONDS)
        assert rows_in(STORE) < scene.sent


def a_worker_is_cut_off_until_the_run_has_gone_on_without_it(scene):
    with scene.network.cut("worker-1", "scheduler", "coordinator", "worker-2", "kafka"):
        scene.send()
        scene.catch_up()


def a_worker_is_killed(scene):
    scene.parts["worker-2"].end()
    scene.send()
    scene.catch_up()  # so the worker that was cut off is back at work
    scene.start("worker-2")


def the_coordinator_is_killed(scene):
    scene.parts["coordinator"].end()
    scene.send()
    scene.fetch = "coordinator"
    scene.start("coordinator")


def the_coordinator_is_cut_off_from_the_scheduler(scene):
    said = scene.parts["coordinator"].output.count("Waiting for the scheduler")
    with scene.network.cut("coordinator", "scheduler"):
        scene.send()
        scene.await_word("coordinator", "Waiting for the scheduler", said)


def the_coordinator_is_cut_off_from_kafka(scene):
    said = scene.parts["coordinator"].output.count("Waiting for Kafka")
    with scene.network.cut("coordinator", "kafka"):
        scene.send()
        scene.await_word("coordinator", "Waiting for Kafka", said)


def the_coordinator_is_cut_off_from_the_store(scene):
    with scene.network.cut("coordinator", "store"):
        scene.send()
        time.sleep(CUT_SECONDS)
        assert rows_in(STORE) < scene.sent


def the_scheduler_is_killed(scene):
    scene.parts["scheduler"].end()
    scene.send()
    scene.start("scheduler")


def the_store_is_killed(scene):
    scene.s3.process.end()
    scene.send()
    scene.s3.start()


FAULTS = (
    the_workers_are_cut_off_from_each_other_and_from_kafka,
    a_worker_is_cut_off_until_the_run_has_gone_on_without_it,
    a_worker_is_killed,
    the_coordinator_is_killed,
    the_coordinator_is_cut_off_from_the_scheduler,
    the_coordinator_is_cut_off_from_kafka,
    the_coordinator_is_cut_off_from_the_store,
    the_scheduler_is_killed,
    the_store_is_killed,
)


def play(scene):
    scene.start("scheduler").says("listens at tls://")
    for host in (*WORKERS, "coordinator"):
        scene.start(host)
    for host in WORKERS:
        scene.parts[host].says(f"as tls://{HOSTS[host]}")
    scene.send()
    scene.catch_up()
    for fault in FAULTS:
        print(time.strftime("%X"), fault.__name__, flush=True)
        scene.send()  # so that the fault meets work in progress
        fault(scene)
        scene.catch_up()
    # A position that had fallen behind the rows would show now.
    scene.parts["coordinator"].end()
    last = scene.start("coordinator", "--until-end")
    assert last.wait(PATIENCE) == 0, last.output
    assert rows_in(STORE) == len(scene.values)
    assert distance(STORE, OnlineGAM(FORMULA, family="poisson").partial_fit(scene.columns)) < 0.01


if __name__ == "__main__":
    with ExitStack() as stack:
        play(Scene(Network(sys.argv[1]), Path(sys.argv[2]), stack))
