"""`ogam score`. OGAM_TEST_KILLS=20 makes the test of kills as long as that."""

import json
import math
import os
import random
import re
import time
from collections import Counter
from dataclasses import replace

import httpx
import pytest
from confluent_kafka import KafkaException, TopicPartition

from benchmarks.processes import PATIENCE, wait_until
from ogam_core.errors import InputError
from pipeline.predict.model import Outputs
from tests.pipeline.predict.in_process import client_of
from tests.pipeline.predict.topics import DISTINCT_ROWS, Topics, row
from tests.pipeline.sources.kafka.schemas import MockRegistry, encoded, record
from tests.pipeline.stores import after, command, writer

pytestmark = pytest.mark.usefixtures("quick_retries")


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
    reply = client_of(topics.store).post("/predict", json=row(50)).json()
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
    with topics.scoring(http=":0", outputs=Outputs(kept=["id"])):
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


def test_a_group_whose_offsets_were_dropped_goes_on_where_it_was_and_a_new_group_starts_afresh(
    topics, caplog
):
    topics.send_rows(4)
    topics.score("--group", topics.source)
    for start in ("earliest", "latest"):
        topics.drop_offsets(topics.source)
        topics.send_rows(1)
        topics.score("--group", topics.source, "--start", start)
    assert topics.answered() == list(range(6))
    assert caplog.text.count("Kafka has dropped the offsets") == 2
    topics.score("--group", topics.target)
    assert topics.answered() == sorted([*range(6)] * 2)
    assert "has no positions, so it answers every message" in caplog.text


def test_a_reply_too_large_for_the_topic_is_replaced_and_the_others_go_on(broker, tmp_path):
    writer(tmp_path / "store", 1)
    topics, producer = Topics(broker, tmp_path, 1, 1), broker.producer(**{"message.max.bytes": 2_000_000})
    # The first is over the client's own limit, and within Kafka's. The others fit Kafka's only as they came.
    value, room = json.dumps(row(0)), 1_048_588 - 61 - 36
    producer.produce(topics.source, value, "0".zfill(1_000_000))
    producer.produce(
        topics.source, json.dumps(row(1) | {"note": "n" * (room - 60)}), "1", headers=[("h", b"")]
    )
    producer.produce(topics.source, "{}", "2", headers=[("h", b"h" * (room - 20))])
    producer.produce(topics.source, "{}", "3".zfill(room - 20))
    producer.produce(topics.source, value, "4")
    assert producer.flush(PATIENCE) == 0
    topics.score("--keep", "note")
    with topics.reader() as consumer:
        messages = consumer.consume(5, PATIENCE)
    replies = [json.loads(each.value()) for each in messages]
    keys = [b"0".zfill(1_000_000), b"1", b"2", f"{topics.source}[0] offset 3".encode(), b"4"]
    assert [each.key() for each in messages] == keys
    assert [each.headers() for each in messages[1:3]] == [[("h", b"")], None]
    assert [each["prediction"] is None for each in replies] == [False, True, True, True, False]
    assert replies[1]["reason"].endswith(f"larger than the topic allows: {topics.source}[0] offset 1")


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
