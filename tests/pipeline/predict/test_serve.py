import re
import shutil
from contextlib import contextmanager

import httpx
import numpy as np
import pytest

from benchmarks.processes import OGAM, PATIENCE, Process
from ogam_core.errors import InputError
from pipeline.predict.server import MAX_ROWS, Follower
from tests.pipeline.stores import after, command, writer

# The stream's true means here are 2 and -2.
ROWS = [{"x": 0.25, "group": "c"}, {"x": "0.75", "group": "a", "id": 17}]
LIMIT = 400_000


@contextmanager
def served(folder):
    """`ogam serve` on a store in this folder, and a client of it."""
    command = [*OGAM, "serve", folder / "store", "--http", ":0", "--max-request-bytes", LIMIT]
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
    with served(folder) as (_, client):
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
    assert caplog.text.count("Still serving checkpoint 1") == 1
    writer(tmp_path / "store", 2)
    follower.refresh()
    assert follower.model is not first


def test_serving_needs_a_store(tmp_path):
    with pytest.raises(InputError, match="There is no checkpoint"):
        command("serve", tmp_path / "absent")


def test_a_body_of_undeclared_length_is_limited_too(client):
    assert client.post("/predict", content=iter([b" " * LIMIT, b"[]"])).status_code == 413


def test_the_server_follows_new_checkpoints_and_stops_cleanly(tmp_path):
    store = writer(tmp_path / "store", 1)
    with served(tmp_path) as (server, client):
        first = client.post("/predict", json=ROWS).json()
        store.commit(after(8))
        server.until(lambda: client.post("/predict", json=ROWS).json()["checkpoint"] == 2)
        assert client.post("/predict", json=ROWS).json()["prediction"] != first["prediction"]
        assert client.get("/healthz").status_code == 200
        server.terminate()
        assert server.wait(PATIENCE) == 0
