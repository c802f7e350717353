"""The commands that predict, in this process."""

import csv
import json

import numpy as np
from starlette.testclient import TestClient

from pipeline.decoding.messages import MessageChunk, Origin
from pipeline.predict.following import Follower
from pipeline.predict.http.counters import SharedCounters
from pipeline.predict.http.routes import make_app, parse_query
from pipeline.predict.topics.replies import Replies
from tests.pipeline.stores import command


def app_of(follower):
    return make_app(follower, 4_000_000, SharedCounters.of(1))


def client_of(store):
    return TestClient(app_of(Follower(str(store))))


def every_way(store, rows, query, *flags):
    """The answers of `predict` (as columns), `serve` and `score`."""
    records, model = [json.dumps(row).encode() for row in rows], Follower(str(store)).model
    store.with_name("rows.jsonl").write_bytes(b"\n".join(records))
    header, *lines = csv.reader(command("predict", store, store.with_name("rows.jsonl"), *flags).splitlines())
    chunk = MessageChunk(records, Origin("rows", [(0, range(len(rows)))]))
    return (
        dict(zip(header, np.array(lines, float).T.tolist(), strict=True)),
        client_of(store).post("/predict", params=query, json=rows).json(),
        [json.loads(each) for each in Replies(parse_query(query)).to(chunk, model)],
    )
