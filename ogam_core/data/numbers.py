"""The one rule for text in a column of numbers. Only text files add to it, with a spreadsheet's notation."""

import math
import re
from datetime import datetime

from ogam_core.data.times import seconds

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_TIME_OF_DAY = re.compile(r"([01][0-9]|2[0-3]):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_NO_NUMBER = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "\\n", "null", "none", "nil", "nan", "nat", "missing", *"-–—.?"}
)


def parse_number(text: str) -> float:
    """A number, a truth value or an ISO 8601 time, written as text; NaN for anything else."""
    text = text.strip()
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        if clock := _TIME_OF_DAY.fullmatch(text):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
        moment = parse_time(text)
        return _TRUTH.get(text.lower(), math.nan) if moment is None else moment


def parse_time(text: str) -> float | None:
    """Seconds since 1970, if the text is an ISO 8601 date or time that is not also a number."""
    text = text.strip().removesuffix(" UTC")
    try:
        return None if text.replace(".", "").isdigit() else seconds(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        return None


def means_missing(text: str) -> bool:
    """Whether text in a column of numbers says that there is no value, as NA does."""
    return text.strip().lower() in _NO_NUMBER
