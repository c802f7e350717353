"""The shapes of a request to `ogam serve`, and what one request may cost the others."""

import asyncio
import gc
import json
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import pytest
from starlette.testclient import TestClient

import ogam
from benchmarks.processes import wait_until
from pipeline.predict.following import Follower
from pipeline.predict.http import replies, routes
from tests.pipeline.predict.in_process import app_of, client_of
from tests.pipeline.stores import after, writer

FRAME = pd.DataFrame({"id": [7, 8], "x": [0.1, 0.9], "shop": ["a", "b"]})
RECORDS, COLUMNS, SPLIT = (FRAME.to_dict(each) for each in ("records", "list", "split"))
PERCENTILES = ",".join(str(each / 100) for each in range(1, 100))
PERCENTILES_REQUEST = {
    "type": "http",
    "method": "POST",
    "path": "/predict",
    "headers": [],
    "query_string": f"quantiles={PERCENTILES}".encode(),
}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Of a model that gives a number for a row with nothing in it. Its true means for FRAME are 1 and 29."""
    random, store = np.random.default_rng(0), tmp_path_factory.mktemp("shapes") / "store"
    x, shop = random.random(400), random.choice(["a", "b"], 400)
    rows = {"x": x, "shop": shop, "y": 10 * x + 20 * (shop == "b") + random.normal(0, 0.1, 400)}
    ogam.save(ogam.OnlineGAM("y ~ s(x) + C(shop)", missing="level").fit(rows), store)
    return client_of(store)


@pytest.mark.parametrize(
    "body",
    [
        RECORDS,
        COLUMNS,
        SPLIT,
        FRAME.to_dict("split", index=False),
        {"instances": RECORDS, "signature_name": "serving_default"},
        {"inputs": COLUMNS},
        {"dataframe_records": RECORDS},
        {"dataframe_split": SPLIT},
        COLUMNS | {"request": "r1", "tags": ["t"]},
    ],
)
def test_the_usual_shapes_are_read(client, body):
    for text in (json.dumps(body), json.dumps(body, indent=2)):
        reply = client.post("/predict", content=f" {text}\n").json()
        assert (reply["prediction"], reply["rejected"]) == (pytest.approx([1, 29], abs=0.1), [])


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        ({"rows": RECORDS}, 422, "Each is an object with: x, shop"),
        ({"features": RECORDS[0]}, 422, "none of the model's columns"),
        ({"body": json.dumps(RECORDS)}, 422, "none of the model's columns"),
        ([{"X": 0.1, "Shop": "a"}, {"X": 0.9, "Shop": "b"}], 422, "none of the model's columns"),
        ([{"instances": RECORDS}], 422, "none of the model's columns"),
        ({"inputs": [{"name": "x", "shape": [2], "data": [0.1, 0.9]}]}, 422, "none of the model's columns"),
        (json.loads(FRAME.to_json(orient="index")), 422, "none of the model's columns"),
        (json.loads(FRAME.to_json(orient="table")), 422, "none of the model's columns"),
        (json.loads(FRAME.to_json()), 422, "a list or an object"),
        ({"instances": [[0.1, "a"]]}, 422, "not a JSON object"),
        ([0.1, 0.9], 422, "not a JSON object"),
        ({"instances": [{"x": 0.1}], "shop": "a"}, 400, "'shop' beside 'instances'"),
        ({"instances": RECORDS, "inputs": COLUMNS}, 400, "'inputs' beside 'instances'"),
        ({"x": [0.1, 0.9], "shop": ["a"]}, 400, "x has 2, shop has 1"),
        ({"x": [0.1, 0.9], "shop": "a"}, 400, "shop is not a list"),
        ({"columns": ["x", "shop"], "data": [[0.1, "a"], [0.9]]}, 400, "Row 1 of `data` has 1 values"),
        ({"columns": ["x", "x"], "data": [[0.1, 0.9]]}, 400, "more than once"),
        ({"columns": [0, 1], "data": [[0.1, "a"]]}, 400, "none of the model's columns"),
        ({"x": [0] * 100_001}, 413, "100,000 rows"),
    ],
    ids=lambda each: str(each)[:30],
)
def test_no_other_shape_gets_a_number(client, body, status, message):
    reply = client.post("/predict", json=body)
    assert (reply.status_code, any(reply.json().get("prediction", ()))) == (status, False)
    assert message in reply.json()["error"]


def test_a_row_may_still_lack_values_or_have_other_fields(client):
    def predicted(body):
        return client.post("/predict", json=body).json()["prediction"]

    (blank,) = predicted({"x": None})
    assert predicted({}) == [blank]
    assert predicted([RECORDS[0], {"id": 9}, {"row": RECORDS[0]}]) == [pytest.approx(1, abs=0.1), blank, None]
    assert predicted({"x": "0.1", "shop": "a", "instances": RECORDS}) == pytest.approx([1], abs=0.1)


def test_a_reply_in_slices_is_the_same_as_a_whole_one(client, monkeypatch):
    rows = [{"x": "high" if n % 3 else n / 20, "shop": "abc"[n % 4 % 3]} for n in range(20)]
    path = "/predict?explain&interval=0.9"
    whole = client.post(path, json=rows)
    for module in (replies, routes):
        monkeypatch.setattr(module, "SLICE", 3)
    sliced = client.post(path, json=rows)
    assert ("content-length" in whole.headers, "content-length" in sliced.headers) == (True, False)
    assert sliced.json() == whole.json()
    assert len(whole.json()["rejected"]) == 13


def test_clients_that_do_not_read_hold_a_bounded_amount_and_small_requests_pass_them(tmp_path, monkeypatch):
    """Each reply is 8 MB as arrays, and 20 MB as text."""
    writer(tmp_path, 8)
    monkeypatch.setattr(routes, "REPLY_MEMORY", 20_000_000)
    app = app_of(Follower(str(tmp_path)))
    started, finished = [], []

    async def request(rows, may_read):
        body = [json.dumps({"x": [0.5] * rows, "group": ["a"] * rows}).encode()]

        async def receive():
            return {"type": "http.request", "body": body.pop()} if body else await asyncio.Future()

        async def send(message):
            if message["type"] == "http.response.start":
                started.append(rows)
            await may_read.wait()

        await app(dict(PERCENTILES_REQUEST), receive, send)
        finished.append(rows)

    async def crowd():
        now, later = asyncio.Event(), asyncio.Event()
        now.set()
        await request(1000, now)
        tracemalloc.start()
        try:
            stalled = [asyncio.create_task(request(10_000, later)) for _ in range(5)]
            while started.count(10_000) < 2:
                await asyncio.sleep(0.01)
            await request(1000, now)
            held = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
        assert (started.count(10_000), finished) == (2, [1000, 1000])
        later.set()
        await asyncio.gather(*stalled)
        return held

    assert asyncio.run(crowd()) < 24_000_000
    assert finished.count(10_000) == 5


def test_a_reply_that_its_client_abandons_is_freed_at_once(tmp_path, monkeypatch):
    writer(tmp_path, 8)
    made, reply_to = [], routes.reply_to
    monkeypatch.setattr(
        routes, "reply_to", lambda *each: made.append(weakref.ref(reply := reply_to(*each))) or reply
    )
    body = json.dumps({"x": [0.5] * 1000, "group": ["a"] * 1000}).encode()
    events = [{"type": "http.disconnect"}, {"type": "http.request", "body": body}]

    async def receive():
        await asyncio.sleep(0.002)
        return events.pop()

    async def send(message):
        await asyncio.sleep(0)

    gc.disable()
    try:
        asyncio.run(app_of(Follower(str(tmp_path)))(dict(PERCENTILES_REQUEST), receive, send))
        # The thread that made the reply may hold it for a moment longer.
        wait_until(lambda: [each() for each in made] == [None], "the reply to be freed")
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "query", ["interval=0.9999999999999999", "interval=5e-324", "quantiles=5e-324,0.9999999999999999"]
)
def test_an_extreme_request_is_answered_and_new_checkpoints_are_still_followed(tmp_path, query):
    store, row = writer(tmp_path, 8), {"x": 0.25, "group": "c"}
    follower = Follower(str(tmp_path))
    client = TestClient(app_of(follower))
    reply = client.post(f"/predict?{query}", json=row).json()
    (low,), (high,) = (reply[name] for name in reply.keys() - {"checkpoint", "prediction", "rejected"})
    assert min(low, high) <= reply["prediction"][0] <= max(low, high)
    store.commit(after(9))
    follower.refresh()
    assert client.post("/predict", json=row).json()["checkpoint"] == 2
