import pytest

from ogam_core import OnlineGAM
from tests.ogam_core.streams import feed


@pytest.fixture(params=["fit", "candidates", "tables"])
def learn(request):
    """Fits rows in batch, or by each method in ten blocks after a warm-up of one."""

    def learn(formula, data, family="gaussian", **options):
        if request.param == "fit":
            return OnlineGAM(formula, family, **options).fit(data)
        block = -(-len(data["y"]) // 11)
        return feed(
            OnlineGAM(formula, family, method=request.param, warmup_rows=block, **options), data, block
        )

    return learn
