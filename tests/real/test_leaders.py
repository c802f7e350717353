"""Three brokers, of which one at a time is killed."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import ElectionType, TopicPartition
from confluent_kafka.admin import NewTopic

from benchmarks.processes import PATIENCE, wait_until
from benchmarks.streams import FORMULA, MODEL, distance, messages, rows_in, simulate
from ogam_core import OnlineGAM
from ogam_core.errors import InputError
from pipeline.process.figures import RunFigures
from tests.pipeline.sources.kafka.reading import drain, numbered, take

pytestmark = pytest.mark.timeout(900)

STEP = 6000
BRISK = ("--block-rows", 1000, "--block-seconds", 0.2, "--checkpoint-seconds", 0)


def test_two_runs_and_a_scorer_lose_each_leader_in_turn_and_count_each_row_once(
    three_brokers, cluster, start, tmp_path
):
    """Every node is killed once, so the group's and transactions' coordinators are lost too."""
    kafka, stores = three_brokers, {fetch: tmp_path / fetch for fetch in ("coordinator", "workers")}
    topic, scores = kafka.topic(3), kafka.topic(3)
    columns = simulate(7 * STEP)
    values, firsts = messages(columns), iter(range(0, 7 * STEP, STEP))
    flags = (*MODEL, *BRISK, "--scheduler", cluster.address)
    runs = {
        store: start("run", kafka.url(topic), *flags, "--store", store, "--fetch", fetch)
        for fetch, store in stores.items()
    }

    def send():
        first = next(firsts)
        kafka.send(topic, values[first : first + STEP], first_key=first)

    def reach(rows):
        for store, run in runs.items():
            run.until(lambda store=store: rows_in(store) >= rows, f"{rows} rows")

    send()
    reach(STEP)
    scoring = ("score", stores["workers"], kafka.url(topic), "--to", kafka.url(scores))
    scorer = start(*scoring)
    scorer.says("Scoring partitions")
    for node in range(3):
        kafka.leaders(topic)
        send()
        kafka.kill(node)  # while those rows are being read
        send()
        reach((2 * node + 3) * STEP)
        scorer.until(lambda node=node: sum(kafka.ends(scores).values()) >= (2 * node + 2) * STEP, "scores")
        kafka.start(node)

    scorer.until(lambda: len(kafka.committed_keys(scores)) >= len(values), "every score")
    for process in (*runs.values(), scorer):
        process.terminate()
        assert process.wait(PATIENCE) == 0, process.output
        assert "Traceback" not in process.output
    # A position that had fallen behind its rows would show now.
    again = [start(*scoring, "--until-end")]
    again += [start("run", kafka.url(topic), *flags, "--store", each, "--until-end") for each in runs]
    for process in again:
        assert process.wait(PATIENCE) == 0, process.output
    assert kafka.committed_keys(scores) == list(range(len(values)))
    unbroken = OnlineGAM(FORMULA, family="poisson").partial_fit(columns)
    for store in runs:
        assert rows_in(store) == len(values)
        assert distance(store, unbroken) < 0.01


def topic_on(kafka, name, *nodes):
    """A topic of one partition on these nodes, which takes messages for as long as one of them lives."""
    wanted = NewTopic(name, 1, replica_assignment=[list(nodes)], config={"min.insync.replicas": "1"})
    kafka.admin.create_topics([wanted])[name].result(PATIENCE)
    kafka.await_partitions(name, 1)
    return name


def test_a_partition_without_a_leader_is_waited_for_and_an_unclean_election_is_a_cut(
    three_brokers, open_source, caplog
):
    def partition(topic):
        return kafka.admin.list_topics(topic, timeout=PATIENCE).topics[topic].partitions[0]

    kafka, figures = three_brokers, RunFigures(None)
    alone, paired = topic_on(kafka, "alone", 1), topic_on(kafka, "paired", 0, 1)
    kafka.send(alone, numbered(10))
    kafka.send(paired, numbered(1000))
    sources = [open_source(kafka.url(paired), until_end=False, workers_fetch=each) for each in (False, True)]
    kafka.stop(1)
    wait_until(lambda: partition(alone).leader < 0 and partition(paired).isrs == [0], "node 1 to be missed")
    kafka.send(paired, numbered(1000, 1500))  # which only node 0 has
    for source in sources:
        take(source, 1500)

    with ThreadPoolExecutor(1) as pool:
        opening = pool.submit(open_source, kafka.url(alone), figures=figures)
        wait_until(lambda: opening.done() or "partition 0 of 'alone' has no leader" in caplog.text)
        assert figures.waiting_for == {"broker"}
        kafka.kill(0)
        kafka.start(1)
        assert drain(opening.result(PATIENCE))[0] == list(range(10))

    def elected():
        kafka.admin.elect_leaders(ElectionType.UNCLEAN, [TopicPartition(paired, 0)]).exception(PATIENCE)
        return partition(paired).leader == 1

    wait_until(elected, "the unclean election")
    kafka.await_partitions(paired, 1)
    kafka.send(paired, numbered(2000, 2800))
    for source in sources:
        with pytest.raises(InputError, match=r"'paired' was cut back, .* position 1,500, .* --skip-gaps"):
            take(source, 1)
    kafka.start(0)
