"""With `time`, the long-run curves are learned net of each step's own level."""

import numpy as np
import pytest

from ogam_core import OnlineGAM
from ogam_core.tables.periods import MOST_PERIODS, folded
from ogam_core.terms.level import intervals
from tests.ogam_core.streams import feed, rms

pytestmark = pytest.mark.filterwarnings("error")

DAY, START = 86_400, 18_000 * 86_400
AT = np.linspace(-1.5, 1.5, 30)


def days(count, rows, seed=0):
    """Each row's day, with a time, a covariate x of its own, and a figure z that is the same all day."""
    rng, day = np.random.default_rng(seed), np.arange(count * rows) // rows
    time = (START + np.arange(len(day)) * DAY // rows).astype("datetime64[s]")
    return rng, day, {"t": time, "x": rng.random(len(day)), "z": rng.normal(size=count)[day]}


def timed(formula, family="gaussian"):
    return OnlineGAM(formula, family, time="t", step="1d", moving=False)


def level_of(model):
    return model._scorer.components[-1]


@pytest.mark.parametrize(("count", "rows"), [(200, 60), (3000, 15)])
@pytest.mark.parametrize("size", [0, 0.8])
def test_a_figure_with_one_value_a_day_counts_as_one_observation_a_day(count, rows, size):
    rng, day, data = days(count, rows)
    data["u"] = rng.normal(size=count)[day]
    data["y"] = rng.normal(size * np.sin(2 * data["z"]) + rng.normal(size=count)[day])
    model = feed(timed("y ~ s(x) + s(z) + u"), data, len(day) // 6)
    truth, summary = size * (np.sin(2 * AT) - np.sin(2 * data["z"]).mean()), model.summary()
    lower, upper = model.band("z", AT)
    assert rms(model.component("z", AT) - truth) < 4 / np.sqrt(count)
    assert np.mean((lower < truth) & (truth < upper)) > 0.8
    assert summary.edf["z"] < (15 if size else 4)
    assert (summary.p_values["z"] < 0.01) == bool(size)
    assert summary.coefficients["u"][1] == pytest.approx(1 / np.sqrt(count), rel=0.35)
    assert model.status()["notes"] == []


def test_the_design_effect_is_that_of_clusters_whatever_the_blocks():
    """Half the variance is the day's, so it is about 1 + (rows − 1) / 2, and 1 for a covariate of the row."""
    rng, day, data = days(2000, 15)
    data["y"] = rng.normal(rng.normal(size=2000)[day])
    for model in (timed("y ~ s(x) + z").fit(data), feed(timed("y ~ s(x) + z"), data, 2507).catch_up()):
        tables = model._learner.fit.tables
        assert tables.steps.design_effects(tables.layout[-1]) == pytest.approx([1, 8], rel=0.2)


@pytest.mark.parametrize("rows", [1, 24])
def test_a_trend_is_not_blamed_on_a_covariate_that_rises_with_it(rows):
    rng, day, data = days(1500 if rows == 1 else 300, rows)
    age = day / day[-1]
    data |= {"x": (data["x"] + 3 * age) / 4, "y": rng.normal(12 * age)}
    model = timed("y ~ s(x)").fit(data)
    assert np.ptp(model.component("x", np.linspace(0.15, 0.85, 8))) < (2 if rows == 1 else 0.7)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_prediction_for_an_unknown_step_is_unbiased(family):
    rng, day, data = days(250, 100)
    odds = np.exp(rng.normal(0, 0.7, 250)[day] - 2.5)
    data["y"] = rng.poisson(odds) if family == "poisson" else rng.binomial(1, odds / (1 + odds))
    assert timed("y ~ s(x)", family).fit(data).predict(data).mean() == pytest.approx(
        data["y"].mean(), rel=0.03
    )


def test_the_course_gives_each_days_level():
    rng, day, data = days(50, 100)
    levels = rng.normal(size=50)
    course = level_of(timed("y ~ s(x)").fit(data | {"y": rng.normal(levels[day])})).course()
    assert course.starts.tolist() == (START + DAY * np.arange(50)).tolist()
    assert course.ends - course.starts == pytest.approx(DAY)
    assert course.rows == pytest.approx(100)
    assert course.errors == pytest.approx(0.1, rel=0.05)
    assert rms(course.levels - levels + levels.mean()) == pytest.approx(0.1, rel=0.3)


def test_folding_keeps_every_row_in_few_periods():
    rng, day, data = days(3000, 12)
    tables = timed("y ~ s(x)").fit(data | {"y": rng.normal(day / 1000)})._learner.fit.tables
    fewer = folded(tables)
    assert np.count_nonzero(fewer.counts[1]) < 0.6 * MOST_PERIODS < np.count_nonzero(tables.counts[1])
    assert fewer.information.pair(0, 1).sum(axis=1) == pytest.approx(tables.information[0])
    assert fewer.information.pair(0, 1).sum(axis=0) == pytest.approx(fewer.counts[1])
    assert fewer.working[1].sum() == pytest.approx(tables.working.total)
    assert folded(fewer) is fewer


def test_a_long_stream_keeps_few_periods_and_its_whole_course():
    rng, day, data = days(3000, 12)
    course = level_of(feed(timed("y ~ s(x)"), data | {"y": rng.normal(day / 300)}, 3000).catch_up()).course()
    middles = ((course.starts + course.ends) / 2 - START) / DAY
    assert len(middles) < 1.1 * MOST_PERIODS
    assert (course.ends - course.starts).sum() == pytest.approx(3000 * DAY, rel=0.01)
    assert rms(course.levels - (middles - 1500) / 300) < 0.15


def test_times_in_order_fall_in_the_same_intervals_as_times_out_of_order():
    edges, times = np.array([1.0, 2.0, 5.0]), np.array([0, 1, 1, 1.5, 5, 9])
    assert intervals(edges, times).tolist() == [0, 1, 1, 1, 3, 3]
    assert intervals(edges, times[::-1]).tolist() == [3, 3, 1, 1, 1, 0]
