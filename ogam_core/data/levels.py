"""The names of a factor's levels, and which of them stand for one value."""

import ast
import math
import re
import unicodedata
import uuid
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np

from ogam_core.data.times import PER_SECOND, SMALLEST_TIME, parse_date, unit_of

# A leading zero or plus marks a code, such as a postcode. So does an exponent that no program would write,
# as in the seat 2E3 or the hash 12e45.
_DECIMAL = re.compile(r"(-?)(0|[1-9][0-9]*|(?=\.))(?:\.([0-9]+))?")
_SCIENTIFIC = re.compile(r"-?[0-9](?:(?:\.[0-9]+[eE]|e)[-+]?|E[-+])[0-9]{1,3}")
_ISO_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?:\.(\d+))? ?(?:Z|UTC|([-+]\d\d(?::?\d\d)?))?"
)
# The year in full, and no doubt about which part is the month.
_PLAIN_DATE = re.compile(r"\d{4}[-/.]\d|\d\d?\.\d\d?\.\d{4}|.*[A-Za-z]{3}.*[- ]\d{4}\b")
_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_BYTES = re.compile(r"""b(['"])(?:[ -\[\]-~]|\\[\\'tnr]|\\x[0-9a-f]{2})*\1""")
# A bin, as pandas, Polars and R write it, or as release 0.3.0 named one of pandas'.
_BIN = re.compile(r"[(\[]([^,]+), ?([^,]+)[)\]]|\{'left': (.+), 'right': (.+)\}")
TRUTH_NUMBERS = {"false": "0", "true": "1"}
_FLOAT_DIGITS = 17
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
_LONGEST_DATE = 50
# Read as nanoseconds, as release 0.2.0 read Spark's times, the years 9999 and 1 overflow so many times.
_WRAPPED_YEARS = {1815: 14, 1816: 14, 1754: -3}


def level_name(text: str) -> str:
    """The one spelling of a level. Empty text is missing.

    It also takes a level as any earlier release spelled it to today's spelling, and leaves that unchanged.

    >>> [level_name(each) for each in ("1.0", "1e+05", "0.50", "TRUE", "2024-01-01T00:00:00Z", "007")]
    ['1', '100000', '0.5', 'true', '2024-01-01', '007']
    """
    text = text.strip()
    if not text.isascii():  # accents and spaces that look alike, as different systems write them
        return _plain(unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " "))
    return text if text.isdigit() else _plain(text)


def written_name(text: str, is_text: bool) -> str:
    """The name of a level as a model holds it: `level_name`, but with the zeros that may tell two apart.

    Programs write the number 7 as 7.0, but none writes 1.1 as 1.10 unless it is asked to.

    >>> [written_name(each, False) for each in ("1.10", "7.0")], written_name("7.0", True)
    (['1.10', '7'], '7.0')
    """
    name = level_name(text)
    if "." not in text:
        return name
    text = text.strip()
    return text if is_padded(text) and (is_text or "." in name) and _DECIMAL.fullmatch(text) else name


def time_level(name: str, form: str) -> str:
    """A level that is a time, in the form that its column first had: "dates", or a count in some unit.

    >>> time_level("1704067200000", "dates"), time_level("2024-01-01", "ms")
    ('2024-01-01', '1704067200000')
    """
    with suppress(ValueError, OverflowError, OSError):
        if form == "dates" and name.isdecimal() and (count := float(name)) >= SMALLEST_TIME:
            return level_name(datetime.fromtimestamp(count / PER_SECOND[unit_of(count)], UTC).isoformat())
        if form != "dates" and "-" in name[1:]:
            return number_name(
                datetime.fromisoformat(name).replace(tzinfo=UTC).timestamp() * PER_SECOND[form]
            )
    return name


def is_padded(name: str) -> bool:
    """Whether it may be a number with zeros at the end of its decimals."""
    return name.endswith("0") and "." in name


def value_of(name: str) -> str:
    """What the spellings of one level have in common.

    >>> value_of("0.50"), value_of("true"), value_of("(0.0, 30.0]") == value_of("(0,30]")
    ('0.5', '1', True)
    """
    if name.startswith(("(", "[", "{")) and (ends := _BIN.fullmatch(name)):
        return "({}, {}]".format(*(level_name(end) for end in ends.groups() if end))
    return level_name(name) if is_padded(name) else TRUTH_NUMBERS.get(name, name)


def is_version(name: str) -> bool:
    """Whether, in a column of text, it may be told from another level by trailing zeros alone."""
    return "." in name and "." in value_of(name)


def identity_of(name: str, is_text: bool) -> str:
    """What two names share if, and only if, they are one level."""
    return name if is_text and is_version(name) else value_of(name)


def as_text(value: object) -> str:
    """Any value as text. Bytes are UTF-8 if they can be, and otherwise a UUID or hexadecimal digits."""
    if not isinstance(value, bytes | bytearray):
        return str(value)
    with suppress(UnicodeDecodeError):
        if (text := value.decode()).isprintable() or len(value) != 16 or not re.search("[\0-\b]", text):
            return text
    return str(uuid.UUID(bytes=bytes(value))) if len(value) == 16 else "0x" + value.hex()


def number_name(value: float) -> str:
    """The level that a number stands for, or "" if it is not finite."""
    if not math.isfinite(value):
        return ""
    if value.is_integer():
        return str(int(value))
    text = repr(value)
    if len(text) > 8 and abs(value) < _LARGEST_FLOAT32 and float(narrow := np.float32(value)) == value:
        # 0.1 that has passed through float32 is 0.10000000149011612.
        short = repr(float(str(narrow)))
        return short if len(short) < len(text) - 1 else text
    return text


def _plain(text: str) -> str:
    if text.isidentifier():  # most levels, such as DE or shop_12, which need none of the patterns below
        return text.lower() if text.lower() in ("true", "false") else text
    if decimal := _DECIMAL.fullmatch(text):
        sign, whole, fraction = decimal[1], decimal[2] or "0", (decimal[3] or "").rstrip("0")
        if not fraction:
            return "0" if whole == "0" else sign + whole
        exact = f"{sign}{whole}.{fraction}"
        return exact if len((whole + fraction).lstrip("0")) > _FLOAT_DIGITS else number_name(float(exact))
    if _SCIENTIFIC.fullmatch(text):
        return (number_name(float(text)) or text) if float(text) or text.lstrip("-")[0] == "0" else text
    if len(text) == 36 and _UUID.fullmatch(text):
        return text.lower()
    if text.startswith(("b'", 'b"')) and _BYTES.fullmatch(text):  # as Python and pandas print bytes
        with suppress(SyntaxError, ValueError):
            if isinstance(value := ast.literal_eval(text), bytes):
                return level_name(as_text(value))
    if 8 <= len(text) <= _LONGEST_DATE:
        with suppress(ValueError, OverflowError):
            if iso := _ISO_TIME.fullmatch(text):
                return _time_name(datetime.fromisoformat(iso[1] + (iso[3] or "Z")), iso[2] or "")
            if _PLAIN_DATE.match(text) and (moment := parse_date(text, "dmy")):
                return _time_name(moment, f"{moment.microsecond:06}")
    return text


def _time_name(moment: datetime, fraction: str) -> str:
    if len(fraction) == 9 and moment.year in _WRAPPED_YEARS:
        microseconds, rest = divmod(int(fraction) + _WRAPPED_YEARS[moment.year] * 2**64, 1000)
        if not rest:
            moment += timedelta(microseconds=microseconds)
            fraction = f"{moment.microsecond:06}"
    text = moment.astimezone(UTC).replace(tzinfo=None, microsecond=0).isoformat(" ")
    return f"{text}.{fraction}".rstrip("0").removesuffix(".").removesuffix(" 00:00:00")
