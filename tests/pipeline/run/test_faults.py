"""A run outlives its workers, its scheduler and its broker, and still counts each row once."""

import signal
import time
from types import SimpleNamespace

import pytest

from benchmarks.processes import PATIENCE, Cluster, LocalBroker
from benchmarks.streams import FORMULA, MODEL, distance, messages, rows_in, simulate
from ogam_core import OnlineGAM

pytestmark = pytest.mark.slow

STEP = 20_000  # the rows sent for each fault: a second or two of work
HELD = 4000  # of those, the ones sent after the fault: enough blocks for each worker to get one
STUCK_SECONDS = 2  # ten times as long as a block stays open
BRISK = ("--block-rows", 1000, "--block-seconds", 0.2, "--checkpoint-seconds", 0)


def a_worker_is_killed(scene):
    """Tasks go to the worker with the fewest, so freezing both first puts the death in mid-block."""
    for worker in scene.cluster.workers:
        worker.send_signal(signal.SIGSTOP)
    scene.send_rest()
    time.sleep(STUCK_SECONDS)
    assert scene.rows() < STEP
    scene.cluster.workers[0].end()
    scene.cluster.workers[1].send_signal(signal.SIGCONT)


def the_last_worker_goes_and_another_comes(scene):
    scene.cluster.workers[-1].end()
    scene.send_rest()
    scene.run.says("Waiting for workers")
    scene.cluster.add_worker()


def the_scheduler_restarts(scene):
    scene.cluster.scheduler.end()
    scene.send_rest()
    scene.run.says("Waiting for the scheduler")
    scene.cluster.start_scheduler()


def the_broker_is_away(scene):
    scene.broker.stop()
    scene.run.says("Waiting for Kafka")
    scene.broker.start()


def the_run_is_stopped_with_no_worker_to_finish_its_blocks(scene):
    scene.cluster.workers[-1].terminate()
    assert scene.cluster.workers[-1].wait(PATIENCE) == 0
    scene.run.terminate()
    assert scene.run.wait(PATIENCE) == 0, scene.run.output
    assert "Traceback" not in scene.run.output
    scene.cluster.add_worker()
    scene.run = scene.start()


FAULTS = {
    "coordinator": (
        a_worker_is_killed,
        the_last_worker_goes_and_another_comes,
        the_scheduler_restarts,
        the_broker_is_away,
        the_run_is_stopped_with_no_worker_to_finish_its_blocks,
    ),
    "workers": (a_worker_is_killed, the_broker_is_away),
}


@pytest.mark.parametrize("fetch", FAULTS)
def test_each_row_counts_once_through_one_fault_after_another(tmp_path, start, fetch):
    store, columns = tmp_path / "model.zarr", simulate(STEP * len(FAULTS[fetch]))
    values = messages(columns)
    with LocalBroker(tmp_path) as broker, Cluster(tmp_path) as cluster:
        topic = broker.topic(4)
        options = ("--store", store, "--scheduler", cluster.ready().address, "--fetch", fetch, *BRISK)
        scene, held = SimpleNamespace(broker=broker, cluster=cluster), []
        scene.start = lambda *more: start("run", broker.url(topic), *MODEL, *options, *more)
        scene.run = scene.start()

        def send_rest():
            broker.send(topic, held)
            held.clear()

        def reach(rows):
            scene.run.until(lambda: rows_in(store) >= rows, f"{rows} rows")

        scene.send_rest, scene.rows = send_rest, lambda: rows_in(store)
        for first, fault in zip(range(0, len(values), STEP), FAULTS[fetch], strict=True):
            # An idle run would not notice a fault, so some rows are held back until after it.
            broker.send(topic, values[first : first + STEP - HELD])
            held += values[first + STEP - HELD : first + STEP]
            reach(max(first, 5000) + 1)  # past the warm-up, and with most of these rows still to come
            fault(scene)
            send_rest()
            reach(first + STEP)
            assert rows_in(store) == first + STEP, fault.__name__
        # A position that had fallen behind the rows would show now.
        assert scene.start("--until-end").wait(PATIENCE) == 0

    assert rows_in(store) == len(values)
    assert distance(store, OnlineGAM(FORMULA, family="poisson").partial_fit(columns)) < 0.01
