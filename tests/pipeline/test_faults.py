"""A run outlives its workers, its scheduler and its broker, and still counts each row once."""

import pytest

from ogam_core import OnlineGAM
from tests.pipeline.processes import PATIENCE, Cluster, LocalBroker
from tests.pipeline.streams import FORMULA, MODEL, distance, messages, rows_in, simulate

BRISK = ("--block-rows", 1000, "--block-seconds", 0.2, "--checkpoint-seconds", 0.1)


@pytest.mark.parametrize("fetch", ["coordinator", "workers"])
def test_each_row_counts_once_through_one_fault_after_another(tmp_path, start, fetch):
    store, step, sent = tmp_path / "model.zarr", 20_000, 0
    columns = simulate(5 * step)
    values = messages(columns)

    def under_way():
        """Send more rows, and return when the first of them are in, with the rest in flight."""
        nonlocal sent
        broker.send(topic, values[sent : sent + step])
        run.until(lambda: rows_in(store) > sent, "new rows")
        sent += step

    def caught_up():
        run.until(lambda: rows_in(store) >= sent, "all rows")
        assert rows_in(store) == sent

    with LocalBroker(tmp_path) as broker, Cluster(tmp_path) as cluster:
        topic = broker.topic(4)
        options = ("--scheduler", cluster.ready().address, "--fetch", fetch, *BRISK)
        run = start("run", broker.url(topic), *MODEL, "--store", store, *options)

        under_way()
        cluster.workers[0].end()
        run.says("Sending a block again")
        caught_up()

        under_way()
        cluster.workers[1].end()
        run.says("Waiting for workers")
        cluster.add_worker()
        caught_up()

        under_way()
        cluster.scheduler.end()
        run.says("Waiting for the scheduler")
        cluster.start_scheduler()
        caught_up()

        under_way()
        broker.stop()
        run.says("Waiting for Kafka")
        broker.start()
        caught_up()

        under_way()
        cluster.workers[2].terminate()
        assert cluster.workers[2].wait(PATIENCE) == 0
        before = rows_in(store)
        run.terminate()  # with no worker to finish the blocks in flight
        assert run.wait(PATIENCE) == 0, run.output
        assert "Traceback" not in run.output
        assert before <= rows_in(store) <= sent
        cluster.add_worker()
        run = start("run", broker.url(topic), "--store", store, "--until-end", *options[:4])
        assert run.wait(PATIENCE) == 0, run.output

    assert rows_in(store) == sent
    assert distance(store, OnlineGAM(FORMULA, family="poisson").partial_fit(columns)) < 0.01
