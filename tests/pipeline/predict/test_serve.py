import asyncio
import json
import re
import shutil
import socket
from contextlib import closing, contextmanager

import httpx
import numpy as np
import psutil
import pytest
import uvicorn
from uvicorn.server import ServerState

from benchmarks.processes import OGAM, PATIENCE, Process, listening, wait_until
from ogam_core.errors import InputError
from pipeline.predict.following import Follower
from pipeline.predict.http.bodies import MAX_ROWS
from pipeline.predict.http.server import _Connection
from pipeline.process.listening import listen
from tests.pipeline.stores import after, command, writer

# The stream's true means here are 2 and -2.
ROWS = [{"x": 0.25, "group": "c"}, {"x": "0.75", "group": "a", "id": 17}]
LIMIT = 400_000


@contextmanager
def served(folder, *flags):
    """`ogam serve` on a store in this folder, and a client of it."""
    command = [*OGAM, "serve", folder / "store", "--http", ":0", "--max-request-bytes", LIMIT, *flags]
    with Process(command, folder) as server:
        server.says("/predict")
        url = re.search(r"http://127\.0\.0\.1:\d+", server.output)[0]
        with httpx.Client(base_url=url, trust_env=False, timeout=PATIENCE) as client:
            yield server, client
        assert "Traceback" not in server.output


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serve")
    writer(folder / "store", 8)
    with served(folder, "--read-timeout", 1) as (_, client):
        yield client


def test_one_row_or_many_get_their_predictions(client):
    reply = client.post("/predict", json=ROWS).json()
    assert reply == {"checkpoint": 1, "prediction": pytest.approx([2, -2], abs=0.12), "rejected": []}
    assert client.post("/predict", json=ROWS[1]).json()["prediction"] == reply["prediction"][1:]
    assert client.post("/predict?interval=0.9&explain", json=[]).json()["prediction"] == []


def test_intervals_surround_the_prediction_and_explanations_add_up_to_it(client):
    wide = client.post("/predict?interval=0.99&explain=true", json=ROWS).json()
    narrow = client.post("/predict?interval=0.5", json=ROWS).json()
    bounds = [wide["lower"], narrow["lower"], wide["prediction"], narrow["upper"], wide["upper"]]
    assert (np.diff(bounds, axis=0) > 0).all()
    assert list(wide["explain"]) == ["intercept", "x", "group"]
    assert np.sum(list(wide["explain"].values()), axis=0) == pytest.approx(wide["prediction"])


def test_an_unusable_row_gets_null_and_a_reason_in_its_place(client):
    rows = [{"group": "a"}, ROWS[0], {"x": "high", "group": "a"}, 7, {"x": 0.5, "group": ["a"]}]
    reply = client.post("/predict?interval=0.95", json=rows).json()
    for name in ("prediction", "lower", "upper"):
        assert [each is None for each in reply[name]] == [True, False, True, True, True]
    assert [each["row"] for each in reply["rejected"]] == [0, 2, 3, 4]
    assert reply["rejected"][0]["reason"].startswith("x is missing")


@pytest.mark.parametrize(
    ("path", "body", "status", "message"),
    [
        ("/predict", b"x=1", 400, "JSON object"),
        ("/predict", b"", 400, "JSON object"),
        ("/predict", b"\xff\xfe[]", 400, "JSON object"),
        pytest.param("/predict", b"[" * 100_000, 400, "JSON object", id="deep"),
        ("/predict", b'{"rows": [{"x": 1}]}', 422, "Each is an object with: x, group"),
        ("/predict?interval=95", b"[]", 400, "between 0 and 1"),
        ("/predict?explain=perhaps", b"[]", 400, "explain=true"),
        ("/predict?intervall=0.9", b"[]", 400, "Did you mean 'interval'"),
        pytest.param("/predict", b" " * (LIMIT + 1), 413, "400,000 bytes", id="long"),
        pytest.param("/predict", b"[" + b"{}," * MAX_ROWS + b"{}]", 413, "100,000 rows", id="many"),
        ("/", b"[]", 404, "POST /predict"),
    ],
)
def test_a_bad_request_is_told_why(client, path, body, status, message):
    reply = client.post(path, content=body)
    assert reply.status_code == status
    assert message in reply.json()["error"]


def test_the_last_model_is_kept_while_the_store_is_away_and_a_new_store_is_followed(tmp_path, caplog):
    writer(tmp_path / "store", 1)
    follower = Follower(str(tmp_path / "store"))
    first = follower.model
    shutil.rmtree(tmp_path / "store")
    follower.refresh()
    follower.refresh()
    assert follower.model is first
    assert caplog.text.count("Still using checkpoint 1") == 1
    writer(tmp_path / "store", 2)
    follower.refresh()
    assert follower.model is not first


def test_a_name_is_followed_as_it_moves_and_newer_checkpoints_are_not(tmp_path):
    writer(tmp_path, 1, 2)
    command("keep", tmp_path, "live", "--checkpoint", 1)
    follower = Follower(str(tmp_path), "live")
    follower.refresh()
    assert follower.model.entry.number == 1
    command("keep", tmp_path, "live", "--checkpoint", 2)
    follower.refresh()
    assert follower.model.entry.number == 2


def test_what_waiting_cannot_mend_is_refused_at_once(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not an ogam store"):
        command("serve", tmp_path)
    writer(tmp_path / "store", 1)
    with pytest.raises(InputError, match="no checkpoint 7"):
        command("serve", tmp_path / "store", "--checkpoint", 7)


def test_a_body_of_undeclared_length_is_limited_too(client):
    assert client.post("/predict", content=iter([b" " * LIMIT, b"[]"])).status_code == 413


def test_a_bare_nan_is_missing_as_in_a_topic(client):
    body = b'[{"x": NaN, "group": "a"}, {"x": -Infinity, "group": "a"}, {"x": 0.25, "group": "c", "n": NaN},'
    reply = client.post("/predict", content=body + rb' {"x": 0.5, "group": "\" NaN"}]').json()
    assert [each["reason"] for each in reply["rejected"]] == ["x is missing", "x is too large"]
    assert reply["prediction"][2:] == pytest.approx([2, 0], abs=0.12)


def test_one_plain_row_gets_what_it_would_among_others(client):
    together = client.post("/predict", json=ROWS).json()
    for body in (ROWS[0], ROWS[:1]):
        alone = client.post("/predict", json=body).json()
        assert alone == together | {"prediction": pytest.approx(together["prediction"][:1], rel=1e-12)}


def test_a_connection_sends_without_waiting_to_gather_more():
    """Or each reply on a kept-alive connection would take 40 ms."""

    async def is_set(accepted):
        connection = _Connection(uvicorn.Config(lambda: None, log_config=None), ServerState(), {})
        connection.read_timeout = PATIENCE
        transport, _ = await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, accepted)
        with closing(transport):
            return accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)

    with listen(":0") as listener, socket.create_connection(listener.getsockname()):
        assert asyncio.run(is_set(listener.accept()[0]))


def test_a_request_that_stalls_is_dropped_and_an_idle_connection_is_not(client):
    def connect(text):
        connection = socket.create_connection((client.base_url.host, client.base_url.port), PATIENCE)
        connection.sendall(text)
        return connection

    head = b"POST /predict HTTP/1.1\r\nHost: test\r\nContent-Length: 2\r\n\r\n"
    with connect(head + b"[]") as idle, idle.makefile("rb") as answers:
        assert b"200" in answers.readline()
        stalled = [connect(text) for text in (b"", head[:20], head + b"[")]
        for connection, expected in zip(stalled, (b"", b"HTTP/1.1 408", b"HTTP/1.1 408"), strict=True):
            with connection, connection.makefile("rb") as answer:
                assert answer.read()[:12] == expected
        idle.sendall(b"GET /healthz HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n")
        assert answers.read().endswith(b"ok\n")


def test_a_request_that_declares_too_much_is_refused_before_it_is_sent(client):
    with socket.create_connection((client.base_url.host, client.base_url.port), PATIENCE) as connection:
        connection.sendall(
            b"POST /predict HTTP/1.1\r\nHost: test\r\n"
            b"Content-Length: 10000000000\r\nExpect: 100-continue\r\n\r\n"
        )
        with connection.makefile("rb") as answer:
            assert answer.read().startswith(b"HTTP/1.1 413")


def test_a_client_that_does_not_read_its_reply_is_dropped(client):
    rows = json.dumps({"x": [0.5] * 20_000, "group": ["a"] * 20_000}).encode()
    path = "/predict?quantiles=" + ",".join(str(each / 100) for each in range(1, 100))
    head = f"POST {path} HTTP/1.1\r\nHost: test\r\nContent-Length: {len(rows)}\r\n\r\n"
    with socket.create_connection((client.base_url.host, client.base_url.port), PATIENCE) as connection:
        connection.sendall(head.encode() + rows)

        def is_dropped():
            try:
                connection.sendall(b" ")  # a closed socket answers with a reset
            except ConnectionError:
                return True

        wait_until(is_dropped)
    assert len(client.post(path, content=rows).json()["q0.99"]) == 20_000


def metric(client, name):
    found = re.search(rf"^ogam_{re.escape(name)} (.*)", client.get("/metrics").text, re.M)
    return found and float(found[1])


def test_the_server_waits_for_its_store_then_follows_it_and_stops_cleanly(tmp_path):
    with served(tmp_path) as (server, client):
        assert [client.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
        early = client.post("/predict", json=ROWS)
        assert (early.status_code, early.json()["error"]) == (503, "The store has no model yet.")
        assert metric(client, "model_age_seconds") is None

        store = writer(tmp_path / "store", 0, 1)
        server.until(lambda: client.get("/readyz").status_code == 200)
        first = client.post("/predict", json=[*ROWS, {}]).json()
        assert (metric(client, "predictions_total"), metric(client, "unusable_total")) == (2, 1)
        assert [metric(client, f'requests_total{{status="{each}"}}') for each in (200, 503)] == [1, 1]
        assert 0 < metric(client, "model_age_seconds") < PATIENCE

        store.commit(after(8))
        server.until(lambda: client.post("/predict", json=ROWS).json()["checkpoint"] == 3)
        assert client.post("/predict", json=ROWS).json()["prediction"] != first["prediction"][:2]
        assert (metric(client, "model_checkpoint"), metric(client, "model_rows")) == (3, 4000)
        server.terminate()
        assert server.wait(PATIENCE) == 0


@pytest.mark.slow
def test_several_processes_count_together_are_replaced_and_end_with_their_parent(tmp_path):
    writer(tmp_path / "store", 1)
    with served(tmp_path, "--processes", 2) as (server, client):
        server.until(lambda: server.output.count("Using checkpoint") == 2)
        one, other = (psutil.Process(int(pid)) for pid in re.findall(r"process (\d+): Using", server.output))
        client.headers["Connection"] = "close"
        for resting in (one, other):  # so that each answers once
            resting.suspend()
            assert client.post("/predict", json=ROWS).status_code == 200
            resting.resume()
        assert metric(client, "predictions_total") == 4

        one.kill()
        server.until(lambda: server.output.count("Using checkpoint") == 3)
        assert metric(client, "predictions_total") == 4
        server.kill()
        wait_until(lambda: not listening(client.base_url.port), "the port to be free")
