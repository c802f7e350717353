"""A time from a wrong clock is left out, and a real gap is not."""

import numpy as np
import pytest

from ogam_core import OnlineGAM
from ogam_core.data.rows import Rows
from ogam_core.model.spec import Spec
from ogam_core.screening.outliers import OutlierLimits
from ogam_core.screening.shares import sift
from tests.ogam_core.streams import feed

pytestmark = pytest.mark.filterwarnings("ignore::ogam_core.FitWarning")
SPEC, REASON = Spec("y ~ x", time="t"), "t is far from the other times"


def seconds(*years):
    return np.array([np.datetime64(str(year), "s") for year in years]).astype(float)


def rows_at(times):
    return Rows((np.zeros(len(times)), times), np.ones(len(times)), time=times)


@pytest.mark.parametrize("extremes", ["reject", "keep"])
@pytest.mark.parametrize("block", [50, 600])
def test_a_row_of_1970_or_of_2199_is_rejected_and_counted(block, extremes):
    x = np.random.default_rng(0).random(600)
    t = np.datetime64("2015-01-01", "s") + np.arange(600) * 3600
    t[[0, 20, 500, 599]] = np.array(["2199", "1970", "1970", "2199"], "datetime64[s]")
    model = OnlineGAM("y ~ x", time="t", moving=False, warmup_rows=200, extremes=extremes)
    assert feed(model, {"x": x, "t": t, "y": x}, block).status()["rejected_by_reason"] == {REASON: 4}


def test_a_long_history_and_a_gap_until_today_are_kept():
    faults, limits = OutlierLimits().judge(SPEC, rows_at(seconds(*range(1850, 1990, 5))))
    assert not faults
    assert not limits.judge(SPEC, rows_at(seconds(2024)))[0]


def test_workers_rows_extend_the_reach_for_their_own_block():
    limits = OutlierLimits().judge(SPEC, rows_at(seconds(2000)))[1]
    _, faults, survey = sift(SPEC, rows_at(seconds(1980, 1960, 1800)), limits)
    assert faults[REASON].tolist() == [1, 2]
    better = survey.better_limits(SPEC, limits, limits)
    assert sift(SPEC, rows_at(seconds(1980, 1960, 1800)), better)[1][REASON].tolist() == [2]
