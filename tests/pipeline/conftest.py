import os
import sys
import threading
import uuid
from http.server import ThreadingHTTPServer
from urllib.parse import urlsplit

import httpx
import pytest

from benchmarks.processes import OGAM, Broker, Cluster, LocalBroker, Process, free_port, listening
from pipeline.process import s3_client
from tests import servers
from tests.pipeline.s3_faults import Handler
from tests.servers import minio
from tests.servers.kafka import ApacheKafka

# Fixtures that restart a stand-in, or that edit the traffic to it, which a real server's signatures forbid.
STAND_INS = {"proxy", "histories", "own_broker", "front"}
# Amazon's S3 and moto take keys with `//` or `..` in them, but MinIO does not.
NOT_ON_MINIO = "test_a_key_that_cannot_be_read"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Let `-k uses_server` pick the tests that `make test-real` runs again, on the real servers."""
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        needs = {*getattr(item, "fixturenames", ()), *(each for each in parameters if isinstance(each, str))}
        if needs & {"broker", "bucket"} and not needs & STAND_INS and NOT_ON_MINIO not in item.name:
            item.extra_keyword_matches.add("uses_server")


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """A shared broker: the one at OGAM_TEST_KAFKA, Apache Kafka under `make test-real`, or else noida-db."""
    if address := os.environ.get("OGAM_TEST_KAFKA"):
        yield Broker(address)
    else:
        kind = ApacheKafka if servers.are_wanted() else LocalBroker
        with kind(tmp_path_factory.mktemp("broker")) as local:
            yield local


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """A shared scheduler with two worker processes. A test that kills any of them starts its own."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as shared:
        yield shared.ready()


@pytest.fixture
def start(tmp_path):
    """Starts an `ogam` command in the background, and kills it after the test."""
    started = []

    def start(*arguments, **options):
        started.append(Process([*OGAM, *arguments], tmp_path, **options))
        return started[-1]

    yield start
    for process in started:
        process.end()


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """The endpoint of MinIO under `make test-real`, or else of moto. It has a bucket called `models`."""
    if servers.are_wanted():
        with minio.Minio(tmp_path_factory.mktemp("minio")) as server:
            yield server.endpoint
        return
    port = free_port()
    serve = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", port]
    with Process(serve, tmp_path_factory.mktemp("moto")) as server:
        server.until(lambda: listening(port), "moto")
        httpx.put(f"http://127.0.0.1:{port}/models", trust_env=False, timeout=120).raise_for_status()
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """A new s3:// URL. The keys and endpoint are explicit, so that the client looks for no others."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name, value in minio.variables(s3_server).items():
        monkeypatch.setenv(name, value)
    return f"s3://models/{uuid.uuid4().hex}/model"


@pytest.fixture
def front(s3_server, bucket, monkeypatch):
    """A proxy in front of the S3 server, whose `fault` may answer in its place."""
    monkeypatch.setattr(s3_client, "RETRIES", 0)
    monkeypatch.setattr(s3_client, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(s3_client, "LONGEST_PAUSE", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.upstream, server.fault, server.passes_on = (
            urlsplit(s3_server).netloc,
            lambda request: None,
            False,
        )
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
