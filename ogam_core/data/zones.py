"""Between instants and the wall clock of a time zone, a whole column at a time.

Both are seconds since 1970. A wall-clock time is counted as if its date and hour were UTC's.
"""

from bisect import bisect_left
from datetime import UTC, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from ogam_core.numerics.arrays import Floats

DAY = 86_400
# A zone's changes of offset are found, and kept, for so many seconds at a time.
_STRETCH = 400 * DAY
# The stretches that lie within the years 1 to 9999, which are all that Python can look up.
_STRETCHES = (-1797, 7330)


def utc_offsets(instants: Floats, zone: str | None) -> Floats:
    """The seconds by which the zone's clocks are ahead of UTC at each instant. No zone is UTC."""
    if zone is None or not len(instants):
        return np.zeros(len(instants))
    stretches = np.nan_to_num(instants / _STRETCH).clip(*_STRETCHES)
    first, last = int(np.floor(stretches.min())), int(np.floor(stretches.max()))
    needed = {first, last} if last - first < 2 else set(np.unique(np.floor(stretches)).astype(int).tolist())
    starts, offsets = np.concatenate([_changes(zone, each) for each in sorted(needed)], axis=1)
    return offsets[np.searchsorted(starts[1:], instants, side="right")]


def wall_clock(instants: Floats, zone: str | None) -> Floats:
    """What the zone's clocks show at each instant."""
    return instants if zone is None else instants + utc_offsets(instants, zone)


def instants_of(wall: Floats, zone: str | None) -> Floats:
    """The instant at which the zone's clocks show each time.

    A time that they show twice, or skip, is read with the offset from before the change, as Python does.
    """
    if zone is None:
        return wall
    before, after = utc_offsets(wall - DAY, zone), utc_offsets(wall + DAY, zone)
    near = np.flatnonzero(before != after)
    early, late = before[near], after[near]
    has_changed = (utc_offsets(wall[near] - early, zone) != early) & (
        utc_offsets(wall[near] - late, zone) == late
    )
    before[near] = np.where(has_changed, late, early)
    return wall - before


@lru_cache(maxsize=4096)
def _changes(zone: str, stretch: int) -> Floats:
    """(2, changes): the instants from which each offset holds, and the offsets. The first is the start."""
    info = ZoneInfo(zone)

    def offset(instant: int) -> float:
        difference = datetime.fromtimestamp(instant, UTC).astimezone(info).utcoffset()
        return difference.total_seconds() if difference else 0.0

    start = stretch * _STRETCH
    found = [(start, offset(start))]
    for day in range(start, start + _STRETCH, DAY):
        if offset(day + DAY) != found[-1][1]:
            change = day + bisect_left(range(DAY), True, key=lambda at: offset(day + at) != found[-1][1])
            found.append((change, offset(change)))
    return np.array(found, np.float64).T
