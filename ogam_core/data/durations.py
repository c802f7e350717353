"""Durations such as "30m" or "7d", as options give them and as stores keep them."""

import math
import re
from datetime import timedelta

import numpy as np

from ogam_core.errors import InputError

MINUTE, HOUR, DAY, WEEK = 60, 3600, 86_400, 604_800
_UNITS = {"w": WEEK, "d": DAY, "h": HOUR, "m": MINUTE, "s": 1}
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([smhdw])\s*", re.IGNORECASE)
# Times are floats, which hold a date of this century to about a microsecond.
_SHORTEST_SECONDS = 1e-3


def seconds_in(duration: object, option: str = "A duration") -> float:
    """The length of a duration: a number and s, m, h, d or w, in either case, or a timedelta."""
    seconds = math.nan
    if isinstance(duration, timedelta):
        seconds = duration.total_seconds()
    elif isinstance(duration, np.timedelta64) and np.datetime_data(duration.dtype)[0] not in ("Y", "M"):
        seconds = float(duration / np.timedelta64(1, "s"))
    elif isinstance(duration, str) and (found := _DURATION.fullmatch(duration)):
        seconds = float(found[1]) * _UNITS[found[2].lower()]
    if not _SHORTEST_SECONDS <= seconds < math.inf:
        raise InputError(
            f"{option} must be a number above 0 with the unit s, m (minutes), h, d or w, such as '15m' or "
            f"'1d', not {duration!r}."
        )
    return round(seconds, 6)


def duration_text(seconds: float) -> str:
    """The one spelling of a duration, in the largest unit that divides it. So "24h" and "1d" are equal."""
    unit = next((unit for unit, length in _UNITS.items() if seconds % length == 0), "s")
    return f"{seconds / _UNITS[unit]:.6f}".rstrip("0").rstrip(".") + unit
