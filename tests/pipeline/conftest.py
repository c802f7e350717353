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
from tests.pipeline.s3_faults import Handler


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """A shared broker: the one at OGAM_TEST_KAFKA (HOST:PORT) if that is set, or else a local one."""
    if address := os.environ.get("OGAM_TEST_KAFKA"):
        yield Broker(address)
    else:
        with LocalBroker(tmp_path_factory.mktemp("broker")) as local:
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
def moto(tmp_path_factory):
    """The endpoint of a local S3 server, which has a bucket called `models`."""
    port = free_port()
    serve = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", port]
    with Process(serve, tmp_path_factory.mktemp("moto")) as server:
        server.until(lambda: listening(port), "moto")
        httpx.put(f"http://127.0.0.1:{port}/models", trust_env=False, timeout=120).raise_for_status()
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def bucket(moto, monkeypatch):
    """A new s3:// URL. The keys and endpoint are explicit, so that the client looks for no others."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-key")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
    return f"s3://models/{uuid.uuid4().hex}/model"


@pytest.fixture
def front(moto, bucket, monkeypatch):
    """A proxy in front of moto, whose `fault` may answer in its place."""
    monkeypatch.setattr(s3_client, "RETRIES", 0)
    monkeypatch.setattr(s3_client, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(s3_client, "LONGEST_PAUSE", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.upstream, server.fault, server.passes_on = urlsplit(moto).netloc, lambda request: None, False
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
