"""`ogam serve`'s application in this process."""

from starlette.testclient import TestClient

from pipeline.predict.following import Follower
from pipeline.predict.http.counters import SharedCounters
from pipeline.predict.http.routes import make_app


def app_of(follower):
    return make_app(follower, 4_000_000, SharedCounters.of(1))


def client_of(store):
    return TestClient(app_of(Follower(str(store))))
