"""Tests of what only real servers do. Only `make test-real` collects them."""

import pytest

from tests import servers
from tests.pipeline.conftest import broker, bucket, cluster, s3_server, start
from tests.pipeline.sources.kafka.conftest import open_source, read
from tests.servers.kafka import ApacheKafka

__all__ = ["broker", "bucket", "cluster", "open_source", "read", "s3_server", "start"]

collect_ignore_glob = [] if servers.are_wanted() else ["*"]


@pytest.fixture(scope="module")
def three_brokers(tmp_path_factory):
    """A cluster that can lose any one node. A test that kills a node starts it again."""
    with ApacheKafka(tmp_path_factory.mktemp("three-brokers"), nodes=3) as kafka:
        yield kafka
