"""Changed units and a lasting jump in the deviance are named and dated."""

import numpy as np
import pytest

from ogam_core import OnlineGAM

pytestmark = pytest.mark.filterwarnings("ignore::ogam_core.FitWarning")


def alarms(*stretches, block=500):
    """Each stretch is its rows, the factor on x, and the noise."""
    random, model = np.random.default_rng(0), OnlineGAM("y ~ x + z")
    for rows, factor, noise in stretches:
        for start in range(0, rows, block):
            x, z = random.random((2, min(block, rows - start)))
            model.partial_fit({"x": factor * x, "z": z, "y": z + random.normal(0, noise, len(x))})
    return {(each["kind"], each["column"]): each["since_rows"] for each in model.status()["alarms"]}


@pytest.mark.parametrize(
    ("before", "factor", "block"),
    [(600, 100, 100), (600, 0.01, 100), (6000, 100, 10_000), (6000, 1.609, 500), (1100, 0.4536, 100)],
)
def test_other_units_are_named_however_young_the_model(before, factor, block):
    found = alarms((before, 1, 0.3), (max(2000, block), factor, 0.3), block=block)
    # A long block is predicted with the old slope, whose error grows with x, so the deviance may jump too.
    assert [column for kind, column in found if kind == "units"] == ["x"]
    assert 0.4 * before <= found["units", "x"] <= before


@pytest.mark.parametrize("before", [1000, 8000])
def test_a_lasting_jump_in_the_deviance_is_dated(before):
    assert alarms((before, 1, 0.3), (3000, 1, 0.8)) == {("deviance", "y"): before}


def test_a_brief_change_raises_none_and_an_alarm_ends_with_its_cause():
    assert not alarms((6000, 1, 0.3), (200, 100, 1.0), (500, 1, 0.3))
    assert not alarms((6000, 1, 0.3), (2000, 100, 1.0), (2000, 1, 0.3))


def test_a_column_that_counts_the_time_raises_none():
    model, noise = OnlineGAM("y ~ t"), np.random.default_rng(0).normal(size=(40, 500))
    for t, y in zip(np.arange(20_000.0).reshape(40, 500), noise, strict=True):
        assert not model.partial_fit({"t": t, "y": y}).status()["alarms"]
