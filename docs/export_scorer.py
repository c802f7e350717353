"""Scores a row from the JSON of `ogam export`, with only the standard library. Copy it, or port it.

`score(model, row)` gives what `predict` does, and NaN for a row that cannot be used.
"""

import bisect
import datetime
import math
import operator
import re
import unicodedata
import zoneinfo
from decimal import Decimal

MEANS = {
    "identity": lambda eta: eta,
    "log": math.exp,
    "logit": lambda eta: 1 / (1 + math.exp(-eta)),
    "probit": lambda eta: math.erfc(-eta / math.sqrt(2)) / 2,
    "cloglog": lambda eta: -math.expm1(-math.exp(eta)),
    "sqrt": lambda eta: eta**2,
    "inverse": lambda eta: 1 / eta,
    "inverse_squared": lambda eta: eta**-0.5,
}
FUNCTIONS = {
    **{name: getattr(math, name) for name in ("log", "log1p", "log2", "log10", "sqrt", "exp", "floor")},
    "abs": abs,
}
# Functions of the date and time on the model's wall clock.
CALENDAR = {
    "hour": lambda t: t.hour + t.minute / 60 + (t.second + t.microsecond / 1e6) / 3600,
    "weekday": lambda t: t.weekday(),
    "day": lambda t: t.day,
    "dayofyear": lambda t: t.timetuple().tm_yday,
    "month": lambda t: t.month,
    "year": lambda t: t.year,
    "holiday": lambda t: t.date(),
}
OPERATORS = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"==": operator.eq, "!=": operator.ne},
}
PER_SECOND = {None: 1, "s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
TRUTH = {"true": 1, "yes": 1, "false": 0, "no": 0}
TRUTH_LETTERS = {"t": 1, "y": 1, "f": 0, "n": 0}
NO_NUMBER = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "\\n", "null", "none", "nil", "nan", "nat", "missing"}
NO_NUMBER |= set("-–—.?")
# A leading zero marks a code, such as 007, which is not the number 7.
DECIMAL = re.compile(r"-?(0|[1-9]\d*|(?=\.))(\.\d+)?|-?\d((\.\d+[eE]|e)[-+]?|E[-+])\d{1,3}")
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:.*")
LARGEST = 1e30


def score(model, row):
    """The mean response for a row, which is a dict from column names to values."""
    try:
        eta = model["intercept"] + sum(read_number(model, offset, row) for offset in model["offsets"])
        effects = {term["name"]: effect(model, term, row) for term in model["terms"]}
        eta += sum(effects.values()) + (correction(model, row, effects) if "moving" in model else 0)
    except (TypeError, ValueError, ArithmeticError):  # a value is missing, unreadable or out of range
        return math.nan
    low, high = model["bounds"]
    eta = min(max(eta, -math.inf if low is None else low), math.inf if high is None else high)
    return MEANS[model["link"]](eta)


def effect(model, term, row):
    """One term's part of the linear predictor. It is None for a missing value that has no effect."""
    if term["kind"] == "interaction":
        first, second = (slots(model, margin, row) for margin in term["margins"])
        width = term["margins"][1]["slots"]
        return sum(term["y"][i * width + j] * v * w for i, v in first for j, w in second)
    if "levels" in term:
        if (name := read_level(model, term, row, term["missing"] is not None)) is None:
            return term["missing"]
        return term["other"] if (at := place_of(name, term["levels"])) is None else term["y"][at]
    if (value := read_number(model, term, row)) is None:
        return term["missing"]
    if term["kind"] == "linear":
        return term["slope"] * (value - term["centre"])
    return sum(term["y"][at] * weight for at, weight in between(term, value))


def correction(model, row, effects):
    """What the moving effects of a model with `time` add to its long-run effects."""
    moving = model["moving"]
    time = seconds(number(model, moving["time"], row))
    series = read_key(model, moving["series"], row, model["missing"] == "level")
    if series is None or not (time < moving["since"] or moving["edges"][0] <= time < moving["edges"][-1]):
        raise ValueError("the series is missing, or the tables do not reach this time")
    if time < moving["since"]:  # a row of the past gets the long-run effects alone
        return 0
    slot = bisect.bisect(moving["edges"], time) - 1
    step, total = slot // moving["slots"], moving["by_series"].get(series, moving["other"])[slot]
    for term in model["terms"]:
        if table := moving["terms"].get(term["name"]):
            total += table["gain"][step] * effects[term["name"]]
            total += table["y"][step][cell(model, term, table, row)]
    return total


def cell(model, term, table, row):
    """The row's place in the table of a term's moving effect."""
    if term["kind"] == "interaction":
        return 0
    value = read_level(model, term, row, True) if "levels" in term else read_number(model, term, row)
    if value is None:
        return table["missing"]
    if "levels" in term:
        return 0 if (at := place_of(value, table["levels"])) is None else table["cells"][at]
    return bisect.bisect(table["edges"], wrapped(value, term.get("period")))


def slots(model, margin, row):
    """The row's places along one side of an interaction's table, each with its weight."""
    value = read_level(model, margin, row, True) if "levels" in margin else read_number(model, margin, row)
    if value is None:
        return [] if margin["missing"] is None else [(margin["missing"], 1)]
    if "levels" in margin:
        return [] if (at := place_of(value, margin["levels"])) is None else [(at, 1)]
    return [(0, value - margin["centre"])] if margin["kind"] == "linear" else between(margin, value)


def between(part, value):
    """The one or two points of `x` that a value lies at or between, each with its weight."""
    value, x = wrapped(value, part["period"]), part["x"]
    at = bisect.bisect(x, value)
    if at in (0, len(x)):
        return [(max(at - 1, 0), 1)]
    share = (value - x[at - 1]) / (x[at] - x[at - 1])
    return [(at - 1, 1 - share), (at, share)]


def wrapped(value, period):
    return period[0] + (value - period[0]) % (period[1] - period[0]) if period else value


def read_number(model, part, row):
    """The value of a term's column or `expression`, after its `transform`. None if it is missing."""
    expression = part.get("expression") or part["column"]
    return evaluate(model, [part["transform"], expression] if part["transform"] else expression, row)


def evaluate(model, expression, row):
    """An expression is a column's name, a number, or a list of a function or sign and its operands."""
    if isinstance(expression, str):
        return number(model, expression, row)
    if not isinstance(expression, list):
        return expression
    name, values = expression[0], [evaluate(model, each, row) for each in expression[1:]]
    if None in values:
        return None
    if name in CALENDAR:
        time = seconds(values[0])
        zone = datetime.UTC if 0 <= time < 86400 else zone_of(model)  # a time of day has no zone
        return CALENDAR[name](datetime.datetime.fromtimestamp(time, zone))
    if len(values) == 2:
        return bounded(OPERATORS[name](*values))
    return bounded(-values[0] if name == "-" else FUNCTIONS[name](values[0]))


def number(model, column, row):
    """A column's value as a number, in the unit that the model learned. None if it is missing."""
    value, about = present(model, row.get(column)), described(model, column)
    if isinstance(value, str):
        value = parsed(value.strip(), TRUTH | TRUTH_LETTERS if about["holds"] == "truth" else TRUTH)
    if value is None:
        return None
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    if isinstance(value, datetime.date):
        value = datetime.datetime.fromisoformat(value.isoformat())
        return value.replace(tzinfo=value.tzinfo or zone_of(model)).timestamp() * PER_SECOND[about["unit"]]
    return bounded(seconds(float(value)) * PER_SECOND[about["unit"]] if about["holds"] == "time" else value)


def parsed(text, truth):
    """The number, truth value or ISO 8601 time that is written. None if it says that there is no value."""
    if text.lower() in NO_NUMBER or text.lower() in truth:
        return truth.get(text.lower())
    try:
        return float(text.replace("_", "?"))
    except ValueError:
        is_clock = re.fullmatch(r"\d\d:\d\d:\d\d(\.\d+)?", text)
        return (datetime.time if is_clock else datetime.datetime).fromisoformat(text.replace(" UTC", "Z"))


def read_level(model, part, row, may_be_missing):
    """The name of a term's level. None if it is missing."""
    if part.get("parts"):
        return read_key(model, part["parts"], row, may_be_missing)
    if not (part["transform"] or part.get("expression")):
        value = present(model, row.get(part["column"]))
        return None if value is None else level_name(value) or None
    if (value := read_number(model, part, row)) is None:
        return None
    if part.get("place"):
        table = model["holidays"][part["place"]]
        if not table["years"][0] <= value.year <= table["years"][1]:
            raise ValueError("the export lists no holidays for that year")
        return table["names"].get(value.isoformat(), table["other"])
    return level_name(math.floor(value) if part["transform"] == "hour" else float(value))


def read_key(model, parts, row, may_be_missing):
    """The name of a combination of levels, such as UA:1545. None if a part is missing, and may not be."""
    names = [key_part(model, each, row) for each in parts]
    if not (may_be_missing or all(names)):
        return None
    if len(names) == 1:
        return names[0]
    return ":".join(name.replace("\\", "\\\\").replace(":", "\\:") for name in names)


def key_part(model, part, row):
    """One part of a key such as carrier:flight, in its one spelling. It is empty if it is missing."""
    name, about = read_level(model, part, row, True) or "", described(model, part["column"])
    if not (about["is_text"] and "." in value_of(name)):
        name = value_of(name)
    return {"0": "false", "1": "true"}.get(name, name) if about["holds"] == "truth" else name


def level_name(value):
    """A value as text, without the spaces round it. A truth value or a time has one spelling."""
    text = unicodedata.normalize("NFC", str(value).strip()).replace("\N{NO-BREAK SPACE}", " ")
    if ISO_TIME.fullmatch(text):
        time = datetime.datetime.fromisoformat(text.replace(" UTC", "Z"))
        time = time.replace(tzinfo=time.tzinfo or datetime.UTC).astimezone(datetime.UTC)
        return f"{time:%Y-%m-%d %H:%M:%S.%f}".rstrip("0").removesuffix(".").removesuffix(" 00:00:00")
    is_uuid = re.fullmatch(r"[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}", text)
    return text.lower() if is_uuid or text.lower() in ("true", "false") else text


def value_of(name):
    """What the spellings of one level have in common: 0.50 is 0.5, and true is 1."""
    if ends := re.fullmatch(r"[(\[]([^,]+), ?([^,]+)[)\]]", name):  # a bin
        return f"({value_of(ends[1])}, {value_of(ends[2])}]"
    if name and DECIMAL.fullmatch(name):
        exact = Decimal(name)
        return str(int(exact)) if exact == int(exact) else repr(float(exact))
    return {"true": "1", "false": "0"}.get(name, name)


def place_of(name, levels):
    """The place of the level with this name, or else of the only level with the same value."""
    if name in levels:
        return levels.index(name)
    value = value_of(name)
    fitting = [at for at, level in enumerate(levels) if level and value_of(level) == value]
    fitting = [at for at in fitting if levels[at] not in ("true", "false")] or fitting
    return fitting[0] if len(fitting) == 1 else None


def present(model, value):
    """The value; or None if it is NaN or the like, or one that the store's `--na` names."""
    is_null = value is None or type(value).__name__ == "NAType" or value != value
    named = model.get("na", ())
    return None if is_null or (named and place_of(level_name(value), named) is not None) else value


def described(model, column):
    return model.get("columns", {}).get(column, {"holds": "number", "unit": None, "is_text": False})


def zone_of(model):
    return zoneinfo.ZoneInfo(model["timezone"]) if model.get("timezone") else datetime.UTC


def seconds(count):
    """A time since 1970 in seconds, whether it counts seconds or milli-, micro- or nanoseconds."""
    return next((count / size for size in PER_SECOND.values() if abs(count) <= 1e11 * size), count)


def bounded(value):
    if not abs(float(value)) <= LARGEST:
        raise ValueError("the value is too large")
    return float(value)
