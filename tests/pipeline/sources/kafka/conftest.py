from contextlib import ExitStack, closing

import pytest

from benchmarks.processes import LocalBroker
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.sources.kafka.client import Topic
from pipeline.sources.kafka.source import TopicOptions, TopicSource
from tests.pipeline.sources.kafka.proxy import Proxy


@pytest.fixture
def open_source(broker, monkeypatch):
    """Opens a topic, given by its name on the shared broker or by its URL, and closes it after the test."""
    monkeypatch.setattr("pipeline.sources.kafka.watching.WATCH_SECONDS", 0.2)
    monkeypatch.setattr("pipeline.sources.kafka.source.RETRY_SECONDS", 0.1)
    with ExitStack() as stack:

        def open_source(
            topic, position=None, figures=None, until_end=True, settings=None, stop=None, **options
        ):
            topic = Topic.parse(topic if "://" in topic else broker.url(topic), settings)
            options = TopicOptions(until_end, 0.1, **options)
            source = TopicSource(topic, position or {}, options, figures or RunFigures(None), stop or Stop())
            return stack.enter_context(closing(source))

        yield open_source


@pytest.fixture(params=[False, True], ids=["coordinator", "workers"])
def read(request, open_source):
    """`open_source`, under each of the two ways to fetch."""
    return lambda *arguments, **options: open_source(*arguments, workers_fetch=request.param, **options)


@pytest.fixture
def own_broker(tmp_path):
    with LocalBroker(tmp_path) as broker:
        yield broker


@pytest.fixture
def proxy(broker):
    if not isinstance(broker, LocalBroker):
        pytest.skip("the proxy stands in front of one local broker")
    with closing(Proxy(broker)) as proxy:
        yield proxy
