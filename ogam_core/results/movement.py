"""What has moved in a model with `time`: the level and series over time, and each moving part's size."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ogam_core.data.durations import duration_text
from ogam_core.data.zones import wall_clock
from ogam_core.moving.groupings import LEVEL_HALF_LIVES
from ogam_core.moving.history import SPAN_SHARE
from ogam_core.numerics.arrays import Floats
from ogam_core.scoring.scorer import Scorer

# A note is given when over this share of the rows came after their step had been learned.
LATE_SHARE = 0.1


@dataclass(frozen=True)
class Course:
    """An effect over time, on the link scale."""

    name: str
    times: Floats  # seconds since 1970, on the model's wall clock
    y: Floats


def level_course(scorer: Scorer) -> Course | None:
    """The level in each period that has rows, as a difference from the long-run prediction."""
    if not (level := scorer.level):
        return None
    course = level.course()
    return Course("level", wall_clock((course.starts + course.ends) / 2, scorer.spec.timezone), course.levels)


def series_courses(scorer: Scorer) -> list[Course]:
    """For the series with most recent rows, how far each lay above the level and the long-run model."""
    if not scorer.moving or not len((history := scorer.moving.latest(scorer).history).steps):
        return []
    # Each point is a mean over about the time since the one before.
    spacing = max(SPAN_SHARE * float(np.ptp(history.steps)) / 2, 1.0)
    values = history.values[:, 1:, np.abs(np.log(LEVEL_HALF_LIVES / spacing)).argmin()].T
    times = wall_clock(scorer.moving.steps.starts(history.steps), scorer.spec.timezone)
    named = sorted(zip(history.followed, values, strict=True), key=lambda pair: pair[0])
    return [Course(name or "(missing)", times[np.isfinite(y)], y[np.isfinite(y)]) for name, y in named]


def moved(scorer: Scorer) -> dict[str, float]:
    """Each moving part's root mean square in recent forecasts, on the link scale, the largest first."""
    if not scorer.moving:
        return {}
    latest = scorer.moving.latest(scorer)
    sizes = np.sqrt(latest.sizes[:-1] / max(latest.sizes[-1], 1e-300)).tolist()
    return dict(sorted(zip(latest.table(scorer).names, sizes, strict=True), key=lambda pair: -pair[1]))


def time_status(scorer: Scorer) -> dict[str, Any] | None:
    """The status's `time`. The figures of the moving effects are None in a model without any."""
    if not scorer.level:
        return None
    steps, moving = scorer.level.term.steps, scorer.moving
    now = moving and np.datetime64(int(steps.starts(np.array([moving.now]))[0]), "s")
    return {
        "column": scorer.spec.time,
        "step": duration_text(steps.seconds),
        "timezone": scorer.spec.timezone,
        "newest_step": f"{now}Z" if moving else None,
        "series": len(moving.latest(scorer).series.names) if moving else None,
        "late_rows": moving.late_rows if moving else None,
        "moved": moved(scorer) if moving else None,
    }


def time_notes(scorer: Scorer, rows: int) -> list[str]:
    if not scorer.moving or scorer.moving.late_rows <= LATE_SHARE * rows:
        return []
    return [
        "Over a tenth of the rows came after later steps had been learned. They count, but the model cannot "
        f"learn from them how to forecast. Give the rows in order of {scorer.spec.time}, or use a longer "
        "step."
    ]
