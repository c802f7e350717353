import os

import pytest

from benchmarks.processes import OGAM, Broker, Cluster, LocalBroker, Process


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
