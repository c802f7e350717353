"""For a model with `time`: the charts of its level and its series over time, and which effects have moved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ogam_core.results.movement import Course, level_course, moved, series_courses
from ogam_core.scoring.scorer import Scorer

from .charts import MARGIN, Plot, path
from .scales import Scale

# A part that is smaller than this share of the largest is not listed.
SMALLEST_SHARE = 0.01


@dataclass(frozen=True)
class Movement:
    level: Plot | None
    series: Plot | None
    moved: dict[str, float]  # each part's size in recent forecasts, the largest first


def movement(scorer: Scorer) -> Movement | None:
    """What the report shows of a model's course in time, or None if the model has no `time`."""
    if (level := level_course(scorer)) is None:
        return None
    sizes = moved(scorer)
    least = SMALLEST_SHARE * max(sizes.values(), default=0.0)
    listed = {name: size for name, size in sizes.items() if size > least}
    return Movement(_plot([level]), _plot(series_courses(scorer)), listed)


def _plot(courses: Sequence[Course]) -> Plot | None:
    """A line for each course that has points, or None if none has."""
    if not (courses := [each for each in courses if len(each.times)]):
        return None
    x = Scale.around(np.concatenate([each.times for each in courses]), is_time=True)
    y = Scale.around(np.concatenate([[0.0], *(each.y for each in courses)]), MARGIN)
    return Plot(x, y, {each.name: path(x.percent(each.times), y.percent(each.y)) for each in courses})
