"""The Schema Registry's framing, and its client against a loopback mock."""

import json
import pickle
import socket
import sys
from urllib.parse import parse_qs, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ogam_core.errors import InputError
from pipeline.decoding import registry
from pipeline.decoding.messages import MessageChunk, Origin
from pipeline.decoding.registry import SchemaRegistry
from tests.pipeline.sources.files.reading import rows_of
from tests.pipeline.sources.kafka.schemas import MockRegistry, encoded, record

PRICE = record("Payload", price={"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2})
ORDER = record("Order", c=["null", "string"], payload="Payload")
COLUMNS = {"c": "label", "payload.price": "number"}
REFERENCE = "/subjects/a%2Fb/versions/3"


def chunk(values, schemas=None):
    return MessageChunk(values, Origin("orders", [(0, range(len(values)))]), schemas or {})


def avro(c):
    return b"\0\0\0\0\1" + encoded(ORDER, {"c": c, "payload": {"price": (1250).to_bytes(2)}}, PRICE)


@pytest.fixture(scope="module")
def shared():
    with MockRegistry() as server:
        server.add(ORDER, references=[{"name": "Payload", "subject": "a/b", "version": 3}])
        server.routes[REFERENCE] = {"schema": json.dumps(PRICE), "id": 50, "subject": "a/b", "version": 3}
        yield server


@pytest.fixture
def server(shared):
    shared.requests.clear()
    shared.status = None
    return shared


def test_framed_messages_are_read_with_the_schemas_that_they_name(server):
    by_guid = server.add(record(c="string"))[1]
    framed = {
        avro("a"): ("a", 12.5),
        avro(None): (None, 12.5),
        by_guid + b"\2g": ("g", None),
        server.add({}, schemaType="JSON")[0] + b'{"c": "j"}': ("j", None),
        b'{"c": "plain"}': ("plain", None),
        avro("a")[:-1]: "not valid Avro for its schema",
        avro("a") + b"\0": "not valid Avro for its schema",
        server.add("long")[0] + b"\2": "not a JSON object",
        server.add("message A {}", schemaType="PROTOBUF")[0] + b"\0": "its schema is neither Avro nor JSON",
        b"\0\0\0\4\0\0": "its schema's id is not in the Schema Registry",
        b"\0\xff\0\0\0\0": "its schema's id is not in the Schema Registry",
        b"\1" * 18: "its schema's id is not in the Schema Registry",
    }
    values = list(framed)
    messages = pickle.loads(pickle.dumps(chunk(values, SchemaRegistry(server.url).schemas_for(values))))
    assert rows_of(messages, COLUMNS) == list(framed.values())
    assert json.loads(messages.records([0])[0].text) == {"c": "a", "payload": {"price": "12.50"}}


@pytest.mark.parametrize("schema", [["Payload", "Refund"], "Payload", ["Payload", record(n="Refund")]])
def test_a_schema_may_be_a_union_of_references_or_one_alone(server, schema):
    refund = record("Refund", why="string")
    server.routes["/subjects/refund/versions/1"] = {"schema": json.dumps(refund), "id": 51, "version": 1}
    references = [
        {"name": "Payload", "subject": "a/b", "version": 3},
        {"name": "Refund", "subject": "refund", "version": 1},
    ]
    prefix, price = server.add(schema, references=references)[0], b"\4" + (1250).to_bytes(2)
    framed = {prefix + price: (12.5, None)}
    if isinstance(schema, list):  # a union's value starts with twice the index of its branch
        why = "why" if schema[1] == "Refund" else "n.why"
        framed = {prefix + b"\0" + price: (12.5, None), prefix + b"\2\10torn": (None, "torn")}
    else:
        why = "why"
    messages = chunk(list(framed), SchemaRegistry(server.url).schemas_for(list(framed)))
    assert rows_of(messages, {"price": "number", why: "label"}) == list(framed.values())


def test_an_id_is_looked_up_in_the_schema_context_of_its_topic(server, monkeypatch):
    contexts = {"paris-value": record(c="long"), "oslo-value": record(c="string")}
    answer = server.RequestHandlerClass.do_GET

    def by_subject(request):
        subject = parse_qs(urlsplit(request.path).query).get("subject", [None])[0]
        schema = contexts.get(subject) if subject else record(other="string")
        request.path = "/schemas/ids/in-context" if schema else "/schemas/ids/absent"
        server.routes["/schemas/ids/in-context"] = {"schema": json.dumps(schema)}
        answer(request)

    monkeypatch.setattr(server.RequestHandlerClass, "do_GET", by_subject)
    client, prefix = SchemaRegistry(server.url), b"\0\0\0\0\7"
    for topic, body, row in [
        ("paris", b"\2", ("1", None)),
        ("oslo", b"\2a", ("a", None)),
        ("subjects-named-after-records", b"\2a", (None, "a")),
    ]:
        messages = chunk([prefix + body], client.schemas_for([prefix + body], topic))
        assert rows_of(messages, {"c": "label", "other": "label"}) == [row]


def test_a_worker_asks_once_for_each_id_known_or_not(server):
    sent = pickle.dumps(SchemaRegistry(server.url + "/"))
    for _ in range(3):
        pickle.loads(sent).schemas_for([avro("a"), avro("b"), b"\0\0\0\4\0"])
    assert sorted(server.requests) == ["/schemas/ids/1", "/schemas/ids/1024", REFERENCE]


def test_an_id_that_is_given_out_later_is_found_in_the_end(server, monkeypatch):
    client, message = SchemaRegistry(server.url), b"\0\0\0\5\0"
    assert client.schemas_for([message])[1280].kind == "UNKNOWN"
    server.routes["/schemas/ids/1280"] = {"schema": json.dumps(PRICE)}
    monkeypatch.setattr(registry, "UNKNOWN_SECONDS", 0)
    assert client.schemas_for([message])[1280].kind == "AVRO"


@given(st.binary(max_size=20))
def test_damaged_avro_does_not_disturb_its_neighbours(shared, damage):
    shared.status = None
    values = [b"\0\0\0\0\1" + damage, avro("a")]
    schemas = pickle.loads(pickle.dumps(SchemaRegistry(shared.url))).schemas_for(values)
    assert rows_of(chunk(values, schemas), COLUMNS)[1] == ("a", 12.5)


def test_avro_without_a_registry_names_the_option():
    assert "--schema-registry" in rows_of(chunk([avro("a")]), COLUMNS)[0]


def test_a_registry_without_the_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka.schema_registry", None)
    with pytest.raises(InputError, match=r"ogam\[avro\]"):
        SchemaRegistry("http://127.0.0.1:1")


@pytest.mark.parametrize("status", [0, 429, 500, 503])
def test_an_outage_is_worth_asking_again_and_makes_no_schema_unknown(server, status):
    client, server.status = SchemaRegistry(server.url), status
    with pytest.raises(ConnectionError) as error:
        client.schemas_for([avro("a")])
    assert "cret" not in str(error.value)
    server.status = None
    assert client.schemas_for([avro("a")])[1].kind == "AVRO"


def test_only_a_registry_that_has_never_answered_is_given_up(server, monkeypatch):
    monkeypatch.setattr(registry, "FIRST_ANSWER_SECONDS", 0)
    known = SchemaRegistry(server.url)
    known.schemas_for([avro("a")])
    server.status = 0
    with pytest.raises(ConnectionError):
        known.schemas_for([b"\0\0\0\4\0"])
    with pytest.raises(InputError, match="Check --schema-registry"):
        SchemaRegistry(server.url).schemas_for([avro("a")])


def test_a_registry_that_cannot_be_used_stops_the_run_without_showing_the_password(server, monkeypatch):
    monkeypatch.setattr(registry, "FIRST_ANSWER_SECONDS", 0)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        for url, message in {
            server.url.replace("ann", "bob"): "refused the login",
            server.url + "/wrong": "HTTP 404",
            server.url.replace("%2F", "/"): "percent-encoded",
            f"http://ann:s3cret@127.0.0.1:{reserved.getsockname()[1]}": "Cannot read schema 1",
        }.items():
            with pytest.raises(InputError, match=message) as error:
                SchemaRegistry(url).schemas_for([avro("a")])
            assert "cret" not in str(error.value)
    with pytest.raises(InputError, match="certificate file"):
        SchemaRegistry(server.url, "absent.pem")
