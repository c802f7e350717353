"""What an export says about reading a row, and which version of the format a scorer needs for that."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ogam_core.data.calendar_parts import NO_HOLIDAY, holidays_in
from ogam_core.data.levels import is_padded, level_name
from ogam_core.data.variables import Variable
from ogam_core.model.spec import Spec

# The years for which an export lists holidays. The `holidays` package knows none after the last.
HOLIDAY_YEARS = (1970, 2100)
_FIRST_KINDS = {"smooth", "factor", "linear"}
_FIRST_TRANSFORMS = {None, "log", "log1p", "sqrt", "hour", "weekday", "dayofyear"}


def export_format(spec: Spec, tables: Mapping[str, Any]) -> int:
    """The earliest version of the format that can state these tables, so that older scorers go on working."""
    variables = [*(term.variable for term in spec.parsed.terms), *spec.parsed.offsets]
    is_new = any(
        each.transform not in _FIRST_TRANSFORMS or each.expression or each.parts or each.timezone
        for each in variables
    )
    levels = (level for term in tables["terms"] for level in term.get("levels", ()))
    if (
        is_new
        or "moving" in tables
        or any(is_padded(level) and level_name(level) != level for level in levels)
    ):
        return 3
    return 1 if _FIRST_KINDS.issuperset(term["kind"] for term in tables["terms"]) else 2


def reading_rules(spec: Spec, na: Collection[str] = ()) -> dict[str, Any]:
    """What a scorer needs in order to read a row. `na` spells the values that the store takes as missing."""
    columns = {}
    for name in spec.columns(training=False):
        entry = spec.schema[name]
        columns[name] = {"holds": entry.holds, "unit": entry.unit, "is_text": entry.is_text}
    variables: list[Variable] = [
        part for term in spec.parsed.terms for part in term.variable.parts or [term.variable]
    ]
    holidays = {each.place: _holiday_table(each.place) for each in variables if each.place}
    rules = {"timezone": spec.timezone, "missing": spec.missing, "na": list(na)}
    return rules | {"columns": columns, "holidays": holidays}


def _holiday_table(place: str) -> dict[str, Any]:
    first, last = HOLIDAY_YEARS
    days = (each for year in range(first, last + 1) for each in sorted(holidays_in(place, year).items()))
    names = {str(np.datetime64(day, "D")): name for day, name in days}
    return {"years": [first, last], "names": names, "other": NO_HOLIDAY}
