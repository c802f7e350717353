"""The options that give a model a clock: `time`, `step`, `series`, `timezone`, and a half-life in time."""

from datetime import timedelta
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ogam_core.data.durations import duration_text, seconds_in
from ogam_core.errors import InputError


def checked_clock(options: dict[str, Any]) -> dict[str, Any]:
    """Those of a Spec's options that concern time, each in the one form that a store keeps."""
    time, step, series = options["time"], options["step"], _series(options["series"])
    rows, duration = _half_life(options["half_life"])
    duration = duration or (None if rows else options["half_life_duration"])
    if time is not None and not (isinstance(time, str) and time):
        raise InputError(f"time must be the name of the column that says when a row happened, not {time!r}.")
    needing = {"step": step is not None, "series": series, "A half_life that is a duration": duration}
    for option in (option for option, is_given in needing.items() if is_given and time is None):
        raise InputError(f"{option} needs the option time, which names the column of each row's time.")
    if time in series:
        raise InputError(f"{time!r} is the time, so it cannot also name the series.")
    if not isinstance(options["moving"], bool | np.bool_):
        raise InputError(f"moving must be True or False, not {options['moving']!r}.")
    return {
        "step": None if step is None else duration_text(seconds_in(step, "step")),
        "series": series,
        "timezone": _zone_name(options["timezone"]),
        "moving": bool(options["moving"]),
        "half_life": rows,
        "half_life_duration": duration,
    }


def _half_life(given: Any) -> tuple[Any, str | None]:
    """A half-life as (rows, None) or as (None, a duration). The command gives both kinds as text."""
    if not isinstance(given, str | timedelta | np.timedelta64):
        return given, None
    try:
        return float(given if isinstance(given, str) else ""), None
    except ValueError:
        return None, duration_text(seconds_in(given, "half_life, unless it is a number of rows,"))


def _series(given: Any) -> tuple[str, ...]:
    names = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(f"series must be the name of a column, or a list of names, not {given!r}.")
    return tuple(dict.fromkeys(names))


def _zone_name(given: Any) -> str | None:
    if given is None:
        return None
    try:
        return ZoneInfo(str(given)).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"timezone must be an IANA name, such as 'Europe/Berlin' or 'UTC', not {given!r}."
        ) from None
