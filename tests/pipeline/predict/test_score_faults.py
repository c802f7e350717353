"""`ogam score` when the broker answers with errors, which a proxy puts in."""

import re

import httpx
import pytest
from confluent_kafka import KafkaError
from kio.schema.errors import ErrorCode

from benchmarks.processes import PATIENCE, wait_until
from ogam_core.errors import InputError
from pipeline.predict.topics import readiness, scoring
from pipeline.predict.topics.failures import refusal_code
from tests.pipeline.sources.kafka.proxy import FETCH, PRODUCE, changed
from tests.pipeline.stores import command

JOIN_GROUP, END_TRANSACTION = 11, 26
pytestmark = pytest.mark.usefixtures("quick_retries")


def test_a_copy_whose_name_is_taken_tries_another(topics, proxy, monkeypatch):
    def fenced(request, answer):
        return changed(answer, error_code=ErrorCode.fenced_instance_id)

    monkeypatch.setattr(scoring, "random_instance_id", lambda: renamed.append(1) or "another")
    renamed, proxy.edits[JOIN_GROUP] = [], fenced
    with topics.scoring(proxy.url):
        wait_until(lambda: renamed)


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
        (ErrorCode.message_too_large, "max.message.bytes"),
        (ErrorCode.invalid_timestamp, "Kafka refuses: .*Invalid timestamp"),
    ],
)
def test_a_refused_write_stops_it_with_advice_and_loses_nothing(topics, proxy, code, advice):
    topics.send_rows(4)
    proxy.edits[PRODUCE] = lambda _, said: changed(said, "responses", "partition_responses", error_code=code)
    with pytest.raises(InputError, match=advice):
        command("score", topics.store, proxy.url(topics.source), "--to", proxy.url(topics.target))
    topics.score()
    assert topics.answered() == [0, 1, 2, 3]


def test_a_group_that_refuses_it_stops_it(topics, proxy):
    proxy.edits[JOIN_GROUP] = lambda _, said: changed(said, error_code=ErrorCode.inconsistent_group_protocol)
    with pytest.raises(InputError, match="Give another --group"):
        command("score", topics.store, proxy.url(topics.source), "--to", proxy.url(topics.target))


def test_no_error_that_the_protocol_calls_retriable_is_taken_for_a_refusal():
    others = ("election", "preferred_leader", "eligible_leaders", "share_session", "fetch_session_topic")
    for code in ErrorCode:
        if code.retriable and not any(each in code.name for each in others):  # which other clients meet
            assert refusal_code(KafkaError(code.value)) is None, code
    fatal = KafkaError(KafkaError._FATAL, "Fatal error: Broker: Policy violation")
    assert refusal_code(fatal) == KafkaError.POLICY_VIOLATION
    logins = ("SASL authentication error: Authentication failed: Invalid username", "Disconnected")
    codes = [refusal_code(KafkaError(KafkaError._AUTHENTICATION, each)) for each in logins]
    assert codes == [KafkaError._AUTHENTICATION, None]


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (ErrorCode.corrupt_message, "Invalid message"),
        (ErrorCode.kafka_storage_error, "no fetch returns any"),  # which the client retries in silence
    ],
)
def test_while_every_fetch_fails_it_says_why_and_is_not_ready(
    topics, proxy, caplog, monkeypatch, code, cause
):
    def failed(request, said):
        return changed(said, "responses", "partitions", error_code=code, records=b"")

    monkeypatch.setattr(scoring, "SURVEY_SECONDS", 0.2)
    monkeypatch.setattr(readiness, "STUCK_SECONDS", 1.5)
    with topics.scoring(proxy.url, http=":0"):
        url = wait_until(lambda: re.search(r"http://\S+", caplog.text))[0]

        def is_ready():
            return httpx.get(url + "/readyz", trust_env=False, timeout=PATIENCE).status_code == 200

        wait_until(is_ready)
        proxy.edits[FETCH] = failed
        topics.send_rows(4)
        wait_until(lambda: cause in caplog.text)
        assert not is_ready()
        del proxy.edits[FETCH]
        wait_until(lambda: len(topics.written()) == 4 and is_ready())
