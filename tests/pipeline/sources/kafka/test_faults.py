"""Outages, and what only other brokers do. For those, a proxy edits the local broker's answers.

Permissions, logins with TLS, and elections are tested on Apache Kafka, in tests/real.
"""

import base64
import json
import logging
import os
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest
from confluent_kafka.admin import NewPartitions
from kio.schema.errors import ErrorCode

from benchmarks.processes import PATIENCE, wait_until
from ogam_core.errors import InputError
from pipeline.decoding.registry import SchemaRegistry
from pipeline.process.figures import RunFigures
from pipeline.sources.kafka import login
from pipeline.sources.kafka.client import Topic, Unavailable
from pipeline.sources.kafka.extent import Surveyor
from pipeline.sources.kafka.sending import Sender
from tests.pipeline.sources.files.reading import rows_of
from tests.pipeline.sources.kafka import proxy as api
from tests.pipeline.sources.kafka.proxy import changed
from tests.pipeline.sources.kafka.reading import drain, fetched, numbered, take
from tests.pipeline.sources.kafka.schemas import MockRegistry, encoded, record


@pytest.fixture
def topic(broker):
    topic = broker.topic(2)
    broker.send(topic, numbered(10))
    return topic


def set_in(*path, **fields):
    return lambda request, answer: changed(answer, *path, **fields)


def test_a_list_of_permissions_that_is_not_filled_in_refuses_nothing(proxy, topic, open_source):
    proxy.edits[api.METADATA] = set_in("topics", topic_authorized_operations=0)
    assert drain(open_source(proxy.url(topic)))[0] == list(range(10))


def test_a_broker_that_wants_idempotent_write_on_the_cluster_has_it_named(proxy, topic):
    proxy.edits[api.INIT_PRODUCER_ID] = set_in(error_code=ErrorCode.cluster_authorization_failed)
    sender = Sender(Topic.parse(proxy.url(topic)))
    for _ in range(2):  # a failed producer raises in other places the second time
        with pytest.raises(InputError, match=r"not authorize this user.* IdempotentWrite"):
            sender.send([b"letter"]) or sender.flush()


def test_the_watching_thread_reports_an_unexpected_error_and_goes_on(broker, topic, open_source, caplog):
    figures = RunFigures(None)
    source = open_source(topic, figures=figures, until_end=False)
    take(source, 10)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Surveyor, "extent", lambda self: {}["surprise"])
        wait_until(lambda: "KeyError: 'surprise'" in caplog.text, "the warning")
    broker.admin.create_partitions([NewPartitions(topic, 3)])[topic].result(PATIENCE)
    wait_until(lambda: 2 in figures.lag, "the new partition")


@pytest.fixture
def aws(monkeypatch):
    """An environment in which AWS's library looks for credentials in its variables, and nowhere else."""
    for name in [each for each in os.environ if each.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-key")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    login._tokens.cache_clear()
    return monkeypatch


IAM = {"security.protocol": "sasl_plaintext", "sasl.mechanism": "AWS_MSK_IAM"}


def bearer(text):
    return text.split("auth=Bearer ")[1].split("\1")[0]


def signed(token):
    return parse_qs(urlsplit(base64.urlsafe_b64decode(token + "==").decode()).query)


def test_every_client_logs_in_to_msk_with_a_signed_token(proxy, topic, open_source, aws):
    assert drain(open_source(proxy.url(topic), settings=IAM, workers_fetch=True))[0] == list(range(10))
    assert proxy.logins
    for query in (signed(bearer(each)) for each in proxy.logins):
        assert query["Action"] == ["kafka-cluster:Connect"]
        assert query["X-Amz-Credential"][0].split("/")[::2] == ["dummy-key", "eu-west-1", "aws4_request"]


def test_an_msk_address_gives_the_region_and_the_token_source(aws):
    servers = "b-1.demo.abc123.c2.kafka.ap-south-1.amazonaws.com:9098"
    settings = login.with_login({"bootstrap.servers": servers, "sasl.mechanisms": "OAUTHBEARER"})
    assert settings["security.protocol"] == "sasl_ssl"
    assert "/ap-south-1/" in signed(settings["oauth_cb"](None)[0])["X-Amz-Credential"][0]


def test_a_token_is_renewed_and_a_failure_to_renew_it_is_logged(aws, caplog):
    tokens = login.with_login({"bootstrap.servers": "127.0.0.1:1", **IAM})["oauth_cb"]
    aws.setattr(login, "REUSE_SECONDS", 0)
    aws.setenv("AWS_ACCESS_KEY_ID", "rotated")
    renewed = tokens(None)
    assert signed(renewed[0])["X-Amz-Credential"][0].startswith("rotated/")
    aws.delenv("AWS_ACCESS_KEY_ID")
    assert tokens(None) == renewed
    assert "no AWS credentials" in caplog.text


@pytest.mark.parametrize(
    ("lacking", "message"),
    [("AWS_ACCESS_KEY_ID", "no AWS credentials"), ("AWS_REGION", "Set AWS_REGION"), (None, r"ogam\[msk\]")],
)
def test_what_the_iam_login_lacks_is_named(proxy, topic, open_source, aws, lacking, message):
    if lacking:
        aws.delenv(lacking)
    else:
        aws.setitem(sys.modules, "aws_msk_iam_sasl_signer.MSKAuthTokenProvider", None)
    with pytest.raises(InputError, match=message):
        open_source(proxy.url(topic), settings=IAM)


def test_oauthbearer_needs_a_token_source_and_takes_an_identity_provider(proxy, topic, open_source):
    settings = IAM | {"sasl.mechanism": "OAUTHBEARER"}
    with pytest.raises(InputError, match=r"source of tokens.*AWS_MSK_IAM.*oidc"):
        open_source(proxy.url(topic), settings=settings)
    claims = base64.urlsafe_b64encode(json.dumps({"sub": "ogam", "exp": 4e9}).encode()).decode().rstrip("=")

    class Provider(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps({"access_token": f"e30.{claims}.x"}).encode())

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Provider) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        oidc = {"method": "oidc", "client.id": "ogam", "client.secret": "secret"}
        oidc["token.endpoint.url"] = f"http://127.0.0.1:{server.server_port}"
        settings |= {f"sasl.oauthbearer.{key}": value for key, value in oidc.items()}
        assert drain(open_source(proxy.url(topic), settings=settings))[0] == list(range(10))
        server.shutdown()
    assert {bearer(each) for each in proxy.logins} == {f"e30.{claims}.x"}


ROW = record(n="int", kind={"type": "enum", "name": "Kind", "symbols": ["yes", "no"]})


@pytest.fixture
def registry():
    with MockRegistry() as server:
        yield server


@pytest.fixture
def avro_topic(broker, registry):
    """Rows 0 to 11, with the schema named in each of the four ways. Row 0's body starts with a zero byte."""
    topic, producer, prefixes = broker.topic(1), broker.producer(), registry.add(ROW)
    for n in range(12):
        prefix, body = prefixes[n // 2 % 2], encoded(ROW, {"n": n, "kind": "no"})
        headers = [("trace", b"1"), ("__value_schema_id", prefix)]
        producer.produce(topic, prefix + body) if n % 2 else producer.produce(topic, body, headers=headers)
    producer.produce(topic, None, headers=headers)
    producer.flush(PATIENCE)
    return topic


def rows(batch):
    return [row for chunk in fetched(batch) for row in rows_of(chunk, {"n": "number"})]


def test_a_schema_can_be_named_in_a_header(avro_topic, registry, read):
    source = read(avro_topic, registry=SchemaRegistry(registry.url))
    values = source.first_values(["kind"], ["n", "absent"])
    assert values.keys() == {"kind", "n"}
    assert values["kind"].to_pylist() == ["no"] * 12
    assert len(values["n"]) == 12
    found = [row for batch in iter(lambda: source.read(100), None) for row in rows(batch)]
    assert found == [(n,) for n in range(12)]


def test_a_schema_in_a_header_without_a_registry_names_the_option(avro_topic, open_source):
    source = open_source(avro_topic)
    assert all("--schema-registry" in each for each in wait_until(lambda: rows(source.read(100))))


def test_a_header_that_is_not_text_does_not_stop_the_run(broker, proxy, registry, open_source):
    topic, producer = broker.topic(1), broker.producer()
    for _ in range(100):  # enough for Python to optimise the code that reads them
        producer.produce(topic, b'{"n": 1}', headers=[("NAME", b"")])
    producer.produce(topic, b'{"n": 2}', headers=[("__value_schema_id", None)])
    producer.produce(topic, b'{"n": 3}', headers=[("__value_schema_id", b"junk")])
    producer.produce(topic, None)
    producer.flush(PATIENCE)

    def spoil(request, answer):  # Python's producer writes only UTF-8
        for each in answer.responses[:1]:
            records = bytes(each.partitions[0].records or b"").replace(b"NAME", b"N\xffME")
            answer = changed(answer, "responses", "partitions", records=records)
        return answer

    proxy.edits[api.FETCH] = spoil
    for each in (None, SchemaRegistry(registry.url)):
        assert drain(open_source(proxy.url(topic), registry=each))[0] == [1] * 100 + [2, 3]


def test_an_outage_of_the_registry_is_waited_out(avro_topic, registry, open_source, caplog):
    caplog.set_level(logging.INFO, "ogam")
    registry.status, figures = 503, RunFigures(None)
    source = open_source(avro_topic, figures=figures, registry=SchemaRegistry(registry.url))
    before = source.position()
    while len(registry.requests) < 6:
        batch = source.read(100)
        assert (len(batch), batch.locate([])) == (0, before)
    assert figures.waiting_for == {"registry"}
    registry.status = None
    found = [row for batch in iter(lambda: source.read(100), None) for row in rows(batch)]
    assert found == [(n,) for n in range(12)]
    assert not figures.waiting_for
    assert [each.split(":")[0] for each in caplog.messages] == [
        "Waiting for the Schema Registry",
        "The Schema Registry is back.",
    ]


def test_a_worker_hands_a_range_back_while_the_registry_is_away(avro_topic, registry, open_source):
    registry.status = 503
    batch = open_source(avro_topic, registry=SchemaRegistry(registry.url), workers_fetch=True).read(100)
    with pytest.raises(Unavailable) as error:
        rows(batch)
    assert error.value.service == "registry"
    registry.status = None
    assert rows(batch) == [(n,) for n in range(12)]
