"""The parts of a date, and the names of holidays, from wall-clock times in seconds since 1970."""

from collections.abc import Callable
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.zones import DAY
from ogam_core.errors import InputError
from ogam_core.numerics.arrays import Floats

NO_HOLIDAY = "no holiday"


def hour(wall: Floats) -> Floats:
    """The hours since midnight, so that 9:30 is 9.5."""
    return wall % DAY / 3600


def weekday(wall: Floats) -> Floats:
    """Monday is 0. The first day of 1970 was a Thursday."""
    return (np.floor(wall / DAY) + 3) % 7


def day(wall: Floats) -> Floats:
    return _by_date(wall, lambda dates: dates - dates.astype("datetime64[M]") + 1)


def day_of_year(wall: Floats) -> Floats:
    return _by_date(wall, lambda dates: dates - dates.astype("datetime64[Y]") + 1)


def month(wall: Floats) -> Floats:
    return _by_date(wall, lambda dates: dates.astype("datetime64[M]").astype(np.int64) % 12 + 1)


def year(wall: Floats) -> Floats:
    return _by_date(wall, lambda dates: dates.astype("datetime64[Y]").astype(np.int64) + 1970)


def day_number(wall: Floats) -> Floats:
    """The whole days since 1970."""
    return np.floor(wall / DAY)


def _by_date(wall: Floats, part: Callable[[np.ndarray], np.ndarray]) -> Floats:
    """A function of each row's date. Where rows outnumber days, it is worked out once for each day."""
    days = day_number(wall)
    is_known = np.isfinite(days)
    if not is_known.any():
        return days
    known = days[is_known].astype(np.int64)
    first, last = known.min(), known.max()
    if last - first < len(known):
        days[is_known] = part(np.arange(first, last + 1).astype("datetime64[D]")).astype(float)[known - first]
    else:
        days[is_known] = part(known.astype("datetime64[D]")).astype(float)
    return days


def holiday_names(days: Floats, place: str) -> Labels:
    """The holiday on each day since 1970, or `NO_HOLIDAY`. A day that is NaN is missing."""
    distinct, codes = np.unique(days, return_inverse=True)
    names = [
        holidays_in(place, int(its_year)).get(int(each), NO_HOLIDAY) if np.isfinite(each) else ""
        for each, its_year in zip(distinct.tolist(), year(distinct * DAY).tolist(), strict=True)
    ]
    return Labels(codes, names)


@lru_cache(maxsize=4096)
def holidays_in(place: str, year: int) -> dict[int, str]:
    """One year's holidays, by days since 1970."""
    if not date.min.year < year < date.max.year:
        return {}
    found = _calendar(place, year).items()
    return {(each - date(1970, 1, 1)).days: name for each, name in found if each.year == year}


@lru_cache(maxsize=64)
def checked_place(place: str) -> str:
    """A country's code such as US, or a region's such as DE-BY, in the spelling that the formula keeps."""
    country, dash, region = place.partition("-")
    place = country.upper() + dash + (region.upper() if len(region) <= 3 else region)
    try:
        _calendar(place, None)
    except (NotImplementedError, TypeError):
        raise InputError(
            f"There are no holidays for {place!r}. Give a country's ISO code, as in holiday(t, 'US'), or a "
            "region's, as in holiday(t, 'DE-BY')."
        ) from None
    return place


def _calendar(place: str, year: int | None) -> Any:
    """The language is fixed, or a level's name would follow the locale of each machine."""
    import holidays

    country, _, region = place.partition("-")
    if not (country.isalpha() and len(country) in (2, 3)):
        raise NotImplementedError
    plain = holidays.country_holidays(country)
    language = "en_US" if "en_US" in plain.supported_languages else plain.default_language
    return holidays.country_holidays(country, region or None, year, language=language)
