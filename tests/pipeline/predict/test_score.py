"""`ogam score`. OGAM_TEST_KILLS=20 makes the test of kills as long as that."""

import json
import math
import os
import random
import re
import threading
import time
from collections import Counter
from contextlib import closing, contextmanager
from dataclasses import replace

import httpx
import pytest
from confluent_kafka import Consumer, KafkaException, TopicPartition
from kio.schema.errors import ErrorCode

from benchmarks.processes import PATIENCE, wait_until
from ogam_core.errors import InputError
from pipeline.predict.following import Follower
from pipeline.predict.http.routes import _reply
from pipeline.predict.model import Extras
from pipeline.predict.topics import scoring
from pipeline.predict.topics.scoring import ScoreOptions, score_topic
from pipeline.process.stopping import Stop
from pipeline.sources.kafka.client import Topic
from tests.pipeline.sources.kafka.proxy import PRODUCE, Proxy, changed
from tests.pipeline.sources.kafka.schemas import MockRegistry, encoded, record
from tests.pipeline.stores import after, command, writer

JOIN_GROUP, END_TRANSACTION = 11, 26
DISTINCT_ROWS = 101


def row(number):
    return {"x": number % DISTINCT_ROWS / 100, "group": "abc"[number % DISTINCT_ROWS % 3], "id": number}


class Topics:
    def __init__(self, broker, folder, partitions=2, out_partitions=2):
        self.broker, self.store, self.partitions = broker, folder / "store", partitions
        self.source, self.target = broker.topic(partitions), broker.topic(out_partitions)
        self.arguments = ["score", self.store, broker.url(self.source), "--to", broker.url(self.target)]
        self.sent, self._producer = 0, broker.producer(retries=0)

    def send(self, *values, headers=None):
        """Each under its number as the key."""
        for value in values:
            value = json.dumps(value) if isinstance(value, dict) else value
            self._producer.produce(
                self.source, value, str(self.sent), self.sent % self.partitions, headers=headers or []
            )
            self.sent += 1
        assert self._producer.flush(PATIENCE) == 0

    def send_rows(self, count):
        self.send(*map(row, range(self.sent, self.sent + count)))

    def reader(self, isolation="read_committed"):
        settings = {"group.id": "test", "isolation.level": isolation, "enable.partition.eof": True}
        settings |= {"enable.auto.commit": False, "fetch.wait.max.ms": 10, "log_level": 0}
        consumer = Consumer({"bootstrap.servers": self.broker.address, **settings})
        places = range(self.broker.partitions(self.target))
        consumer.assign([TopicPartition(self.target, each, 0) for each in places])
        return closing(consumer)

    def written(self, isolation="read_committed"):
        messages, ended = [], set()
        with self.reader(isolation) as consumer:
            while len(ended) < len(consumer.assignment()):
                for each in consumer.consume(10_000, 0.02):
                    ended.add(each.partition()) if each.error() else messages.append(each)
        return sorted(messages, key=lambda each: int(each.key()))

    def answered(self):
        return [int(each.key()) for each in self.written()]

    def replies(self):
        return [json.loads(each.value()) for each in self.written()]

    def score(self, *flags):
        command(*self.arguments, "--until-end", *flags)

    @contextmanager
    def scoring(self, url=None, **options):
        """A copy in a thread."""
        source, target = (Topic.parse((url or self.broker.url)(each)) for each in (self.source, self.target))
        stop, options = Stop(), ScoreOptions(str(self.store), source, target, **options)
        thread = threading.Thread(target=score_topic, args=(options, stop), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.requested = True
            thread.join(PATIENCE)
        assert not thread.is_alive()

    def predicted(self, *flags):
        """What `ogam predict` says of the distinct rows."""
        file = self.store.with_name("rows.jsonl")
        file.write_text("".join(json.dumps(row(each)) + "\n" for each in range(DISTINCT_ROWS)))
        header, *lines = (each.split(",") for each in command("predict", self.store, file, *flags).split())
        return [dict(zip(header, map(float, line), strict=True)) for line in lines]


@pytest.fixture(autouse=True)
def quick(monkeypatch, caplog):
    caplog.set_level("INFO", "ogam")
    monkeypatch.setattr(scoring, "RETRY_SECONDS", 0.05)
    monkeypatch.setattr("pipeline.predict.following.POLL_SECONDS", 0.05)


@pytest.fixture
def topics(broker, tmp_path):
    writer(tmp_path / "store", 8)
    return Topics(broker, tmp_path)


def test_each_message_gets_its_score_with_its_key_headers_and_kept_fields(topics):
    headers = [("trace", b"\xff1"), ("trace", b"2"), ("empty", None)]
    topics.send(row(0), row(1) | {"shop": {"name": "é\n"}}, headers=headers)
    topics.send(b'{"x": 0.02,\n "group": "c", "id": 123456789012345678901234567890.10}')
    topics.send(b'{"x": NaN, "group": "a", "id": 3}', b"{broken", None, row(6))
    topics.score("--keep", "id,shop.name", "--level", 0.9, "--explain")

    messages, replies = topics.written(), topics.replies()
    assert [(int(each.key()), each.partition()) for each in messages] == [(n, n % 2) for n in range(7)]
    assert [each.headers() for each in messages] == [headers] * 2 + [None] * 5
    expected = topics.predicted("--level", 0.9, "--explain")
    for n in (0, 1, 2, 6):
        effects = {f"effect_{name}": part for name, part in replies[n]["explain"].items()}
        assert {name: replies[n][name] for name in ("prediction", "lower", "upper")} | effects == expected[n]
    assert b'"id":123456789012345678901234567890.10' in messages[2].value()
    assert [each["shop.name"] for each in replies[:2]] == [None, "é\n"]
    nulls = dict.fromkeys(["prediction", "lower", "upper", "explain", "id", "shop.name"]) | {"checkpoint": 1}
    assert replies[3:6] == [
        nulls | {"id": 3, "reason": "x is missing"},
        nulls | {"reason": "not valid JSON"},
        nulls | {"reason": "the message is empty (a tombstone)"},
    ]

    topics.send_rows(3)
    topics.score()
    assert topics.answered() == list(range(10))
    assert topics.replies()[9] == {"prediction": expected[9]["prediction"], "checkpoint": 1}


def test_avro_is_scored_as_json_and_aborted_messages_are_not(broker, tmp_path):
    writer(tmp_path / "store", 8, 1)
    topics, schema = Topics(broker, tmp_path, 1, 3), record(x="double", group="string", id="long")
    with MockRegistry() as registry:
        by_id, by_guid = registry.add(schema)
        topics.send(by_id + encoded(schema, row(0)))
        topics.send(encoded(schema, row(1)), headers=[("__value_schema_id", by_guid), ("trace", b"1")])
        producer = broker.producer(**{"transactional.id": topics.source})
        producer.init_transactions(PATIENCE)
        producer.begin_transaction()
        producer.produce(topics.source, json.dumps(row(2)), "2")
        producer.flush(PATIENCE)
        producer.abort_transaction(PATIENCE)
        topics.score("--schema-registry", registry.url, "--keep", "id", "--checkpoint", 1)
    expected = topics.predicted("--checkpoint", 1)
    assert topics.replies() == [expected[n] | {"checkpoint": 1, "id": n} for n in range(2)]
    assert topics.written()[1].headers() == [("trace", b"1")]


def test_what_a_store_remembers_as_missing_is_missing_in_every_command(broker, tmp_path):
    writer(tmp_path / "store", replace(after(1), reading={"na": ["0.5"]}))
    topics = Topics(broker, tmp_path, 1, 1)
    topics.send(row(50))
    topics.score()
    assert topics.replies()[0]["reason"] == "x is missing"
    assert math.isnan(topics.predicted()[50]["prediction"])
    reply = _reply(Follower(str(topics.store)).model, json.dumps(row(50)).encode(), Extras())
    assert reply["rejected"] == [{"row": 0, "reason": "x is missing"}]


def test_a_new_group_can_start_at_the_end_and_then_misses_nothing(topics):
    for _ in range(2):
        topics.send_rows(4)
        topics.score("--start", "latest")
    assert topics.answered() == [4, 5, 6, 7]


def test_a_former_owner_of_any_partition_is_fenced_off_and_its_open_scores_never_count(topics, broker):
    topics.send_rows(4)
    former = broker.producer(**{"transactional.id": f"group.{topics.source}.1"})
    former.init_transactions(PATIENCE)
    former.begin_transaction()
    former.produce(topics.target, "{}", "1", 1)
    former.flush(PATIENCE)
    topics.score("--group", "group")
    with pytest.raises(KafkaException):
        former.commit_transaction(PATIENCE)
    assert topics.answered() == [0, 1, 2, 3]


def test_messages_that_expired_unscored_are_not_skipped_in_silence(topics, broker):
    topics.send_rows(2)
    topics.score()
    topics.send_rows(6)
    for deleted in broker.admin.delete_records([TopicPartition(topics.source, 0, 3)]).values():
        deleted.result(PATIENCE)
    with pytest.raises(InputError, match=r"Up to 2 messages in partition 0 .* --skip-gaps"):
        topics.score()
    topics.score("--skip-gaps")
    assert topics.answered() == [0, 1, 3, 5, 6, 7]


def test_what_cannot_work_is_refused_before_anything_is_written(topics, broker, tmp_path):
    source, target = broker.url(topics.source), broker.url(topics.target)
    for arguments, message in (
        ([topics.store, source, "--to", source], "come round again"),
        ([topics.store, source + "x", "--to", target], "Did you mean"),
        ([topics.store, source, "--to", "scores.csv"], "kafka://HOST:PORT/TOPIC"),
        ([topics.store, source, "--to", target, "--keep", "checkpoint"], "two fields"),
        ([topics.store, source, "--to", target, "--checkpoint", 9], "no checkpoint 9"),
        ([tmp_path / "absent", source, "--to", target], "no model at"),
    ):
        with pytest.raises(InputError, match=message):
            command("score", *arguments, "--until-end")


def test_copies_wait_for_the_store_follow_it_and_share_the_partitions(broker, tmp_path, caplog):
    topics = Topics(broker, tmp_path)
    topics.send_rows(10)
    with topics.scoring(http=":0", extras=Extras(kept=["id"])):
        url = wait_until(lambda: re.search(r"http://\S+", caplog.text))[0]

        def get(path):
            return httpx.get(url + path, trust_env=False, timeout=PATIENCE)

        assert (get("/healthz").status_code, get("/readyz").text) == (200, "waiting for a model\n")
        store = writer(topics.store, 1)
        wait_until(lambda: get("/readyz").status_code == 200)
        wait_until(lambda: "ogam_predictions_total 10.0" in get("/metrics").text)
        store.commit(after(8))
        wait_until(lambda: "ogam_model_checkpoint 2.0" in get("/metrics").text)
        with topics.scoring():
            wait_until(lambda: topics.send_rows(50) or {": 0.", ": 1."} <= {m[-4:] for m in caplog.messages})
            topics.send_rows(2)
            wait_until(lambda: len(topics.written()) >= topics.sent)
            assert sorted("id" in each for each in topics.replies()[-2:]) == [False, True]
        wait_until(lambda: topics.send_rows(50) or [m[-7:] for m in caplog.messages].count(": 0, 1.") == 2)
        wait_until(lambda: len(topics.written()) >= topics.sent)
    assert topics.answered() == list(range(topics.sent))
    assert [each["checkpoint"] for each in topics.replies()] == [1] * 10 + [2] * (topics.sent - 10)


def test_a_copy_whose_name_is_taken_tries_another(topics, proxy, monkeypatch):
    def fenced(request, answer):
        return changed(answer, error_code=ErrorCode.fenced_instance_id)

    monkeypatch.setattr(scoring, "random_instance_id", lambda: renamed.append(1) or "another")
    renamed, proxy.edits[JOIN_GROUP] = [], fenced
    with topics.scoring(proxy.url):
        wait_until(lambda: renamed)


@pytest.fixture
def proxy(broker):
    if os.environ.get("OGAM_TEST_KAFKA"):
        pytest.skip("the proxy stands before the local broker")
    with closing(Proxy(broker)) as proxy:
        yield proxy


def test_a_commit_that_seems_to_have_failed_is_not_done_twice(topics, proxy, caplog):
    def fenced(request, answer):
        if topics.written():  # so the broker has committed some scores
            del proxy.edits[END_TRANSACTION]
            return changed(answer, error_code=ErrorCode.producer_fenced)
        return answer

    topics.send_rows(10)
    proxy.edits[END_TRANSACTION] = fenced
    with topics.scoring(proxy.url):
        wait_until(lambda: "Waiting for the broker" in caplog.text)
        topics.send_rows(10)
        wait_until(lambda: {18, 19} <= set(topics.answered()))
    assert topics.answered() == list(range(20))


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        (ErrorCode.topic_authorization_failed, "Write permission"),
        (ErrorCode.message_too_large, "message size"),
    ],
)
def test_a_refused_write_stops_it_with_advice_and_loses_nothing(topics, proxy, code, advice):
    topics.send_rows(4)
    proxy.edits[PRODUCE] = lambda _, said: changed(said, "responses", "partition_responses", error_code=code)
    with pytest.raises(InputError, match=advice):
        command("score", topics.store, proxy.url(topics.source), "--to", proxy.url(topics.target))
    topics.score()
    assert topics.answered() == [0, 1, 2, 3]


@pytest.mark.timeout(1200)
@pytest.mark.slow
def test_after_kills_each_message_has_one_score_from_the_checkpoint_that_it_names(broker, tmp_path, start):
    topics, store, chance = Topics(broker, tmp_path, 3, 3), writer(tmp_path / "store", 1), random.Random(0)
    expected, kills = {1: topics.predicted()}, 0
    caught_open = False
    with topics.reader("read_uncommitted") as watcher:
        while kills < int(os.environ.get("OGAM_TEST_KILLS", 2)) or not caught_open:
            topics.send_rows(5000)
            scorer = start(*topics.arguments)
            scorer.says("Scoring partitions")
            if kills % 2:  # every other copy lives to commit something
                scorer.until(lambda: 1 + kills in {each["checkpoint"] for each in topics.replies()})  # noqa: B023
            while watcher.consume(10_000, 0.02):  # whatever the last copy wrote
                pass
            topics.send_rows(5000)
            assert wait_until(lambda: (seen := watcher.poll(PATIENCE)) and not seen.error())
            time.sleep(chance.uniform(0, 0.15) if kills % 2 else 0)
            scorer.end()
            kills += 1
            caught_open = caught_open or len(topics.written("read_uncommitted")) > len(topics.written())
            store.commit(after(1 + kills % 8))
            expected[1 + kills] = topics.predicted()

    topics.send_rows(10)
    last = start(*topics.arguments)
    last.until(lambda: len(topics.written()) >= topics.sent)
    last.terminate()
    assert last.wait(PATIENCE) == 0, last.output
    assert topics.answered() == list(range(topics.sent))
    replies = topics.replies()
    assert len(topics.written("read_uncommitted")) > len(replies)
    assert len(Counter(each["checkpoint"] for each in replies)) > 1
    wanted = [expected[each["checkpoint"]][n % DISTINCT_ROWS] for n, each in enumerate(replies)]
    assert [each["prediction"] for each in replies] == [each["prediction"] for each in wanted]
