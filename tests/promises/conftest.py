import pytest

from benchmarks.processes import LocalBroker


@pytest.fixture(scope="package")
def own_broker(tmp_path_factory):
    """Never an outside broker: a store knows its topic's name, so that name has to be free."""
    with LocalBroker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker
