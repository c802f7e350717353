"""Large chains take several short blocks as one block of the paper's algorithm."""

import numpy as np
import pytest

from ogam_core import OnlineGAM
from ogam_core.fitting import history
from ogam_core.fitting.fit import OpenChains
from tests.ogam_core.streams import draw, feed, take

FORMULA = "y ~ s(x1, range=(0, 1)) + s(x2, range=(0, 1)) + C(g)"


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setattr(history, "SMALL_CHAIN_BYTES", 0)
    return draw(6000) | {"g": np.arange(6000) // 700}  # levels keep coming


def started(data, bandwidth, **options):
    return OnlineGAM(FORMULA, warmup_rows=2000, bandwidth=bandwidth, **options).fit(take(data, slice(2000)))


def test_short_blocks_give_the_chains_and_the_curves_of_one_long_block(data):
    short, long = (started(data, lambda rows: 0.6 * rows**-0.2) for _ in range(2))
    for end in (2500, 3500, 4300):
        short.partial_fit(take(data, slice(short.n_samples_seen_, end)))
        assert isinstance(short._learner.fit.chains, OpenChains) == (end < 4000)
    long.partial_fit(take(data, slice(2000, 4300)))
    assert short._learner.fit.chains.centroids == pytest.approx(long._learner.fit.chains.centroids)
    assert short.predict(take(data, slice(4300))) == pytest.approx(long.predict(take(data, slice(4300))))


@pytest.mark.parametrize("half_life", [None, 1500])
def test_at_a_fixed_bandwidth_open_chains_agree_with_chains_that_take_every_block(
    data, half_life, monkeypatch
):
    def learned():
        return feed(started(data, lambda rows: 0.15, half_life=half_life), take(data, slice(2000, None)), 250)

    gathered = learned().predict(data)
    monkeypatch.setattr(history, "OPEN_SHARE", 0)
    assert gathered == pytest.approx(learned().predict(data), abs=1e-6)
