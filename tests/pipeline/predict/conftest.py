import pytest

from pipeline.predict.topics import scoring
from tests.pipeline.predict.topics import Topics
from tests.pipeline.sources.kafka.conftest import proxy
from tests.pipeline.stores import writer

__all__ = ["proxy"]


@pytest.fixture
def quick_retries(monkeypatch, caplog):
    caplog.set_level("INFO", "ogam")
    monkeypatch.setattr(scoring, "RETRY_SECONDS", 0.05)
    monkeypatch.setattr("pipeline.predict.following.POLL_SECONDS", 0.05)


@pytest.fixture
def topics(broker, tmp_path):
    writer(tmp_path / "store", 8)
    return Topics(broker, tmp_path)
