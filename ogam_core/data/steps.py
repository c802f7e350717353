"""Steps: the equal stretches of time into which a stream is cut. A row is predicted from earlier steps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.durations import DAY, HOUR, MINUTE, WEEK
from ogam_core.data.zones import utc_offsets
from ogam_core.numerics.arrays import Floats

StepNumbers = NDArray[np.int64]

# Steps are counted from Monday 5 January 1970, so that weekly ones begin on a Monday.
FIRST_MONDAY = 4 * DAY
# The lengths that ogam chooses among. Those above a week fit within a month, a quarter and a year.
_ROUND_LENGTHS = np.array(
    [1, 2, 5, 10, 15, 30]
    + [count * MINUTE for count in (1, 2, 5, 10, 15, 30)]
    + [count * HOUR for count in (1, 2, 3, 4, 6, 12)]
    + [DAY]
    + [count * WEEK for count in (1, 2, 4, 12, 52)],
    float,
)
# A step of events that come at any time should hold about this many, so that its mean says something.
_EVENTS_A_STEP = 30


@dataclass(frozen=True)
class Steps:
    seconds: float
    timezone: str | None = None

    def positions(self, time: Floats) -> Floats:
        """Each time, counted in steps. Its whole part is the number of its step.

        Steps longer than an hour follow the local clock, so a day may have 23 or 25 hours. Shorter ones
        ignore daylight saving, or they would run backwards when the clocks do.
        """
        if self.timezone:
            offsets = utc_offsets(time, self.timezone)
            time = time + (offsets if self.seconds > HOUR else offsets % HOUR)
        return (time - FIRST_MONDAY) / self.seconds

    def numbers(self, time: Floats) -> StepNumbers:
        return np.floor(self.positions(time)).astype(np.int64)

    def starts(self, numbers: np.ndarray) -> Floats:
        """When each of these steps begins, in seconds since 1970."""
        nominal = time = FIRST_MONDAY + np.asarray(numbers, float) * self.seconds
        for _ in range(2 if self.timezone else 0):  # the offset is that at the start, which is being sought
            time = nominal - (self.positions(time) * self.seconds + FIRST_MONDAY - time)
        return time


def suitable_step(time: Floats) -> float:
    """A round step, in seconds, for rows with these times.

    Readings that come at regular times get a step for each reading. Events get one that holds a few dozen.
    """
    gaps = np.diff(np.unique(time))
    if not len(gaps):
        return DAY
    usual = float(np.median(gaps))
    # Months differ in length by a tenth, and days by an hour when the clocks change.
    if np.mean(np.abs(gaps / usual - 1) < 0.15) > 0.75:
        at = np.searchsorted(_ROUND_LENGTHS, 1.05 * usual, "right") - 1
    else:
        at = np.searchsorted(_ROUND_LENGTHS, _EVENTS_A_STEP * usual * len(gaps) / len(time))
    return float(_ROUND_LENGTHS[np.clip(at, 0, len(_ROUND_LENGTHS) - 1)])
