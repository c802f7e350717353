"""The one rule for text in a column of numbers. Only text files add to it, with a spreadsheet's notation."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any
from zoneinfo import ZoneInfo

from ogam_core.data.times import parse_period, seconds
from ogam_core.data.zones import instants_of
from ogam_core.numerics.arrays import Floats

TRUTH_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
TRUTH_LETTERS = {"t": 1.0, "y": 1.0, "f": 0.0, "n": 0.0}
_TIME_OF_DAY = re.compile(r"([01][0-9]|2[0-3]):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_NO_NUMBER = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "\\n", "null", "none", "nil", "nan", "nat", "missing", *"-–—.?"}
)


@dataclass(frozen=True)
class Conversion:
    """How one column's text and times become numbers. A model's schema gives one for each column."""

    timezone: str | None = None  # of the times that have no zone of their own; None is UTC
    per_second: float = 1.0  # 1,000 if the model learned this column as milliseconds since 1970
    holds: str = "number"  # "truth" also reads Y and N, and "time" also months and quarters

    def number(self, text: str) -> float:
        """A number, a truth value or an ISO 8601 time, written as text; NaN for anything else."""
        text = text.strip()
        try:
            return math.nan if "_" in text else float(text)
        except ValueError:
            if clock := _TIME_OF_DAY.fullmatch(text):
                return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
            if moment := iso_time(text) or (parse_period(text) if self.holds == "time" else None):
                return self.moment(moment)
            return (TRUTH_LETTERS | TRUTH_WORDS if self.holds == "truth" else TRUTH_WORDS).get(
                text.lower(), math.nan
            )

    def moment(self, moment: date) -> float:
        """The number for one date or time."""
        if not isinstance(moment, datetime):
            moment = datetime(moment.year, moment.month, moment.day)
        offset = ZoneInfo(self.timezone).utcoffset(moment) if self.timezone and not moment.tzinfo else None
        return (seconds(moment) - (offset.total_seconds() if offset else 0)) * self.per_second

    def times(self, times: Floats, has_zone: bool) -> Floats:
        """The numbers for times in seconds since 1970. Those without a zone were counted as if in UTC."""
        instants = times if has_zone else instants_of(times, self.timezone)
        return instants if self.per_second == 1 else instants * self.per_second

    def typed(self, values: Floats, arrow_type: Any) -> Floats:
        """The numbers for what `from_arrow` made of an array of this type. Only times are changed."""
        import pyarrow as pa

        given = arrow_type.value_type if pa.types.is_dictionary(arrow_type) else arrow_type
        is_time = pa.types.is_timestamp(given) or pa.types.is_date(given)
        return self.times(values, bool(getattr(given, "tz", None))) if is_time else values


PLAIN = Conversion()
parse_number = PLAIN.number


def iso_time(text: str) -> datetime | None:
    """The moment, if the text is an ISO 8601 date or time that is not also a number."""
    text = text.strip()
    bare = text.removesuffix(" UTC")
    try:
        moment = None if bare.replace(".", "").isdigit() else datetime.fromisoformat(bare)
    except ValueError:
        return None
    return moment.replace(tzinfo=UTC) if moment and bare != text and not moment.tzinfo else moment


def means_missing(text: str) -> bool:
    """Whether text in a column of numbers says that there is no value, as NA does."""
    return text.strip().lower() in _NO_NUMBER
