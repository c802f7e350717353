import os
import sys
import uuid

import httpx
import pytest

from benchmarks.processes import Process, free_port, listening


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
    monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
    return f"s3://models/{uuid.uuid4().hex}/model"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "model.zarr"


@pytest.fixture(params=["folder", "bucket"])
def url(request):
    return str(request.getfixturevalue(request.param))
