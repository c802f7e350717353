"""Times as seconds since 1970, from dates as people write them and from counts in other units."""

import re
from datetime import UTC, date, datetime

import numpy as np

from ogam_core.numerics.arrays import Floats

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)
}
_DATE = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?P<a>\d{1,4}|[a-z]{3,9}) (?:st|nd|rd|th)? (?P<mark>[-/.\ ])\ ?
    (?P<b>\d{1,2}|[a-z]{3,9}) (?:st|nd|rd|th)? (?:(?P=mark)\ ?|,\ )
    (?P<c>\d{1,4})
    (?: (?:t|,?\s+) (?P<hour>\d{1,2}):(?P<minute>\d\d) (?::(?P<second>\d\d(?:[.,]\d+)?))?
        \s?(?P<half>[ap]m)? \s?(?P<utc>z|utc|gmt)? (?P<zone>[-+]\d\d(?::?\d\d)?)? )?""",
    re.VERBOSE,
)
_PERIOD = re.compile(r"(?P<year>[1-9]\d{3})(?:-(?P<month>0[1-9]|1[0-2])|-?Q(?P<quarter>[1-4]))")
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# A smaller count of seconds is before March 1973. It is far more often a year, an index or a time of day.
SMALLEST_TIME = 1e8
# As in POSIX, 69 is 1969 and 68 is 2068.
_FIRST_TWO_DIGIT_YEAR = 69
# 1e11 seconds after 1970 is the year 5138, so a larger time is in milli-, micro- or nanoseconds.
_LARGEST_SECONDS = 1e11
# Databases write a day of the year 9999 for "never". As milliseconds, these are nine hours of 1978.
_NEVER = (253_370_764_800, 253_402_387_200)


def seconds(moment: date) -> float:
    """Seconds since 1970. A time without a zone is taken as written, that is, as UTC."""
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def in_seconds(times: Floats) -> Floats:
    """Times since 1970 in seconds, whether each counts seconds or milli-, micro- or nanoseconds."""
    sizes = np.abs(times)
    if not (sizes > _LARGEST_SECONDS).any():
        return times
    if (unit := unit_of(sizes.max())) == unit_of(sizes.min()) != "s" and sizes.min() > _NEVER[1]:
        return times / PER_SECOND[unit]
    scaled, steps = times, np.zeros(times.shape, np.intp)
    for _ in range(4):
        large = (np.abs(scaled) > _LARGEST_SECONDS) & ~((scaled >= _NEVER[0]) & (scaled <= _NEVER[1]))
        scaled, steps = np.where(large, scaled / 1000, scaled), steps + large
    usual = int(np.bincount(steps[np.isfinite(times)], minlength=1).argmax())
    if 0 < usual < 4:
        # Within three years of 1970, size does not show the unit. The reading nearer the others is taken.
        centre, alike = np.median(scaled[steps == usual]), times / 1000.0**usual
        with np.errstate(invalid="ignore"):
            nearer = (
                (steps < usual) & (scaled < _NEVER[0]) & (np.abs(alike - centre) < np.abs(scaled - centre))
            )
        scaled = np.where(nearer, alike, scaled)
    return np.where(steps < 4, scaled, np.nan)


def unit_of(count: float) -> str:
    """The unit in which a count since 1970 is a date of our era: s, ms, us or ns."""
    return next((unit for unit, size in PER_SECOND.items() if abs(count) <= _LARGEST_SECONDS * size), "s")


def parse_period(text: str) -> datetime | None:
    """The start of a month or a quarter that is written as pandas writes it: 2024-03 or 2024Q1."""
    if not (match := _PERIOD.fullmatch(text)):
        return None
    return datetime(int(match["year"]), int(match["month"] or 3 * int(match["quarter"]) - 2), 1)


def written_date(text: str, order: str) -> datetime | None:
    """The moment that `text` names, or None. It has a zone only if the text has one.

    `order` (dmy or mdy) decides only forms like 01/02/2024.
    """
    match = _DATE.fullmatch(text.lower())
    if not match:
        return None
    a, b, c = match["a"], match["b"], match["c"]
    if a.isdigit() and len(a) == 4:
        year, month, day = a, b, c
    elif a.isalpha() or (order == "mdy" and b.isdigit() and match["mark"] != "."):
        month, day, year = a, b, c
    else:
        day, month, year = a, b, c
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= _FIRST_TWO_DIGIT_YEAR else 2000
    hour = int(match["hour"] or 0)
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "pm")
    second, _, fraction = (match["second"] or "00").replace(",", ".").partition(".")
    try:
        moment = datetime.fromisoformat(
            f"{century + int(year):04}-{_MONTHS.get(month) or int(month):02}-{int(day):02}"
            f"T{hour:02}:{match['minute'] or '00'}:{second}.{fraction or 0}{match['zone'] or ''}"
        )
    except ValueError:
        return None
    return moment.replace(tzinfo=UTC) if match["utc"] and not moment.tzinfo else moment


def parse_date(text: str, order: str) -> datetime | None:
    """As `written_date`, but a time without a zone is taken as UTC."""
    moment = written_date(text, order)
    return moment.replace(tzinfo=UTC) if moment and not moment.tzinfo else moment
