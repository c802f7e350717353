"""`ogam run` on a topic, with a real broker and real worker processes."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

import psutil
import pytest
from confluent_kafka import Consumer, TopicPartition

import ogam
from benchmarks.processes import PATIENCE, wait_until
from benchmarks.streams import FORMULA, MODEL, contents, distance, messages, rows_in, simulate, write_csv
from ogam_core import OnlineGAM
from ogam_core.errors import InputError
from pipeline.process.stopping import Stop
from pipeline.run import assembly
from pipeline.run.options import RunOptions
from pipeline.store import Store, read_status
from pipeline.store.merging import merge_checkpoints
from tests.pipeline.sources.kafka.schemas import MockRegistry, encoded, record

pytestmark = pytest.mark.slow

ROWS = 100_000


@pytest.fixture
def store(tmp_path):
    return tmp_path / "model.zarr"


@pytest.fixture(scope="module")
def full(broker):
    topic = broker.topic(4)
    broker.send(topic, messages(simulate(ROWS)))
    return broker.url(topic)


@pytest.fixture
def run(cluster):
    def run(url, store, **options):
        model = {"formula": FORMULA, "family": "poisson"}
        options = RunOptions([url], str(store), model, until_end=True, scheduler=cluster.address, **options)
        return assembly.run(options, Stop())

    return run


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("fetch", ["coordinator", "workers"])
def test_a_topic_gives_exactly_its_rows_and_the_curves_of_partial_fit(run, full, store, fetch):
    run(full, store, fetch=fetch, block_rows=10_000)
    model, columns = OnlineGAM(FORMULA, family="poisson"), simulate(ROWS)
    for first in range(0, ROWS, 10_000):
        model.partial_fit({name: each[first : first + 10_000] for name, each in columns.items()})
    status = read_status(str(store))
    assert (status["rows"], status["rejected"], status["run"]["lag"]) == (ROWS, 0, 0)
    assert distance(store, model) < 0.01


def test_after_sigkill_mid_stream_a_run_resumes_to_the_same_model(run, full, start, store, tmp_path):
    options = ("--workers", 2, "--block-rows", 500, "--checkpoint-seconds", 0.1)
    process = start("run", full, *MODEL, "--store", store, *options)
    process.until(lambda: rows_in(store) > 5000)
    worker = next(each for each in psutil.Process(process.pid).children() if each.net_connections())
    worker.kill()
    before = rows_in(store)
    process.until(lambda: rows_in(store) > before + 5000)
    children = psutil.Process(process.pid).children(recursive=True)
    sockets = [each for one in (psutil.Process(process.pid), *children) for each in one.net_connections()]
    process.end()
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert 10_000 < rows_in(store) < ROWS
    assert len(children) >= 2
    wait_until(lambda: not any(map(alive, children)), "the local workers to follow their coordinator")

    assert run(full, store).rows == ROWS
    run(full, tmp_path / "uninterrupted")
    assert distance(store, tmp_path / "uninterrupted") < 0.01


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_to_the_whole_group_checkpoints_and_exits_cleanly(broker, run, start, store, number):
    topic = broker.topic(2)
    broker.send(topic, [*messages(simulate(8000)), b"marker"], partition=0)
    options = ("--workers", 1, "--block-seconds", 0.2, "--checkpoint-seconds", 3600)
    process = start("run", broker.url(topic), *MODEL, "--store", store, *options, start_new_session=True)
    process.says("offset 8000")
    broker.send(topic, [{"y": -1, "x1": 0, "x2": 0}], partition=0)
    process.says("offset 8001")  # a later block, so the rows are in the model
    assert not store.exists()
    os.killpg(process.pid, number)  # as a terminal or systemd does, to the workers too
    assert process.wait(PATIENCE) == 0, process.output
    assert "Traceback" not in process.output
    assert rows_in(store) == 8000
    assert run(broker.url(topic), store).rows == 8000


@pytest.mark.parametrize("fetch", ["coordinator", "workers"])
def test_bad_messages_go_to_the_dead_letter_topic_and_tombstones_nowhere(broker, run, store, fetch):
    topic, dead = broker.topic(1), broker.topic(1)
    bad = [
        b"not json",
        b"",
        b'{"y": 1, "x1": 0.5}',
        b'{"y": 1, "x1": NaN, "x2": 0}',
        {"y": -1, "x1": 0, "x2": 0},
    ]
    broker.send(topic, [None, *bad, *messages(simulate(6000)), *bad, None])
    secret = {"sasl.password": "hunter2", "group.id": topic}
    run(broker.url(topic), store, dead_letter=broker.url(dead), fetch=fetch, kafka=secret)
    status = read_status(str(store))
    assert (status["rows"], status["rejected"]) == (6000, 10)
    assert not any(b"hunter2" in content for content in contents(store).values())
    tool = Consumer({"bootstrap.servers": broker.address, "group.id": topic})
    assert tool.get_watermark_offsets(TopicPartition(dead, 0), PATIENCE) == (0, 10)
    wait_until(
        lambda: tool.committed([TopicPartition(topic, 0)], PATIENCE)[0].offset == 6012, "group offsets"
    )
    tool.close()


@pytest.mark.parametrize("fetch", ["coordinator", "workers"])
def test_tombstones_alone_make_no_model_but_move_an_existing_one_on(broker, run, store, fetch):
    topic = broker.topic(1)
    broker.send(topic, [None] * 3)
    with pytest.raises(InputError, match="no row could be used"):
        run(broker.url(topic), store, fetch=fetch)
    assert not store.exists()
    for values in (messages(simulate(6000)), [None] * 3):
        broker.send(topic, values)
        assert run(broker.url(topic), store, fetch=fetch).rows == 6000
    assert read_status(str(store))["position"]["kafka"][topic]["positions"] == {"0": 6006}


def test_ctrl_c_while_the_workers_start_is_quiet(full, start, store):
    process = start("run", full, *MODEL, "--store", store, "--workers", 1, start_new_session=True)
    process.until(lambda: len(psutil.Process(process.pid).children()) == 2)  # one tracks resources
    time.sleep(0.3)  # into the worker's imports
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(PATIENCE) == 0
    assert "Traceback" not in process.output


def test_a_second_coordinator_fences_off_an_idle_first(broker, cluster, run, start, store):
    topic = broker.topic(2)
    broker.send(topic, messages(simulate(6000)))
    options = ("--scheduler", cluster.address, "--block-seconds", 0.2, "--checkpoint-seconds", 0)
    older = start("run", broker.url(topic), *MODEL, "--store", store, *options)
    older.until(lambda: rows_in(store) == 6000)
    run(broker.url(topic), store)
    assert older.wait(PATIENCE) == 1
    assert "taken over" in older.output
    assert "Traceback" not in older.output


def test_a_second_coordinator_takes_over_from_a_busy_first(full, cluster, run, start, store):
    options = ("--scheduler", cluster.address, "--block-rows", 200, "--checkpoint-seconds", 0)
    older = start("run", full, *MODEL, "--store", store, *options)
    older.until(lambda: rows_in(store) > 5000)
    run(full, store)
    assert older.wait(PATIENCE) == 1
    assert rows_in(store) == ROWS


@pytest.mark.parametrize("fetch", ["coordinator", "workers"])
def test_history_from_files_and_then_the_topic_from_a_time_count_each_row_once(
    broker, run, store, tmp_path, fetch
):
    columns, topic, producer = simulate(9000), broker.topic(3), broker.producer()
    first = int(time.time()) - 20_000
    # The topic still holds the history's last 2,000 rows. Row n is stamped n seconds after the first.
    for n, message in list(enumerate(messages(columns)))[4000:]:
        producer.produce(topic, message, partition=n % 3, timestamp=1000 * (first + n))
    producer.flush(PATIENCE)
    history = write_csv(tmp_path / "history.csv", {name: each[:6000] for name, each in columns.items()})
    assert run(str(history), store).rows == 6000
    start = datetime.fromtimestamp(first + 6000, timezone(timedelta(hours=2))).isoformat()
    assert run(broker.url(topic), store, start=start, fetch=fetch).rows == 9000
    broker.send(topic, messages(simulate(5, seed=1)))
    assert run(broker.url(topic), store, start=start, fetch=fetch).rows == 9005
    assert run(str(history), store).rows == 9005
    assert distance(store, OnlineGAM(FORMULA, family="poisson").fit(columns)) < 0.02


def test_workers_wait_out_the_registry_and_a_bare_enum_is_a_factor(broker, cluster, store, caplog):
    schema = record(y="double", g={"type": "enum", "name": "G", "symbols": ["yes", "no"]})
    topic, means = broker.topic(2), {"yes": 1.0, "no": 3.0}
    rows = [{"y": means[g] + noise, "g": g} for g in means for noise in (-0.1, 0.1)] * 50
    with MockRegistry() as registry, ThreadPoolExecutor(1) as pool:
        flags = {"until_end": True, "scheduler": cluster.address, "schema_registry": registry.url}
        options = RunOptions([broker.url(topic)], str(store), {"formula": "y ~ g"}, fetch="workers", **flags)

        def send():
            prefix = registry.add(schema)[0]
            broker.send(topic, [prefix + encoded(schema, row) for row in rows])

        send()
        assert assembly.run(options, Stop()).spec.factors == ("g",)
        send()  # under an id that no worker has seen
        registry.status = 503
        running = pool.submit(assembly.run, options, Stop())
        wait_until(lambda: running.done() or "Waiting for the registry" in caplog.text)
        registry.status = None
        assert running.result(PATIENCE).rows == 400
    assert "Sending a block again" not in caplog.text
    assert read_status(str(store))["rejected"] == 0
    assert ogam.load(str(store)).predict({"g": list(means)}) == pytest.approx([1, 3], abs=0.05)


def test_a_merged_store_goes_on_from_the_furthest_position_with_its_proof(broker, run, tmp_path):
    topic, shards = broker.topic(1), [str(tmp_path / name) for name in ("early", "late")]
    for shard, start in zip(shards, ("earliest", "latest"), strict=True):
        if start == "latest":
            run(str(write_csv(tmp_path / "rows.csv", simulate(100))), shard)
            run(broker.url(topic), shard, start=start)
        broker.send(topic, messages(simulate(300)))
        run(broker.url(topic), shard, start=start)
    merged = merge_checkpoints({each: Store.open(each).checkpoint for each in shards}, allow_overlap=True)
    assert merged.learner.rows == 700
    assert merged.position["kafka"] == read_status(shards[1])["position"]["kafka"]
    assert merged.position["kafka"][topic]["marks"]["0"][0] == 599
