"""Where a store begins to read a topic."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal, TypeAlias

from ogam_core.errors import InputError

Start: TypeAlias = Literal["earliest", "latest"] | datetime

TIME_EXAMPLE = "an ISO 8601 time such as 2026-03-01T12:00 (in UTC unless it has a zone)"


def parse_start(text: str) -> Start:
    word = text.strip().lower()
    if word == "earliest":
        return "earliest"
    if word == "latest":
        return "latest"
    if moment := parse_time(text):
        return moment
    raise InputError(f"--start takes earliest, latest or {TIME_EXAMPLE}, not {text!r}.")


def parse_time(text: str) -> datetime | None:
    text = text.strip().upper()
    # Python would read some counts of seconds or milliseconds, such as 1701011200000, as a date and a time.
    if re.match(r"\d{9}", text):
        return None
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return None
