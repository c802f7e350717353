"""A variable's value in one ordinary row, read in plain Python, since arrays would cost far more.

Each reader declines what is not ordinary, and leaves that row to `reading.read_rows`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ogam_core.data.levels import number_name, written_name
from ogam_core.data.times import unit_of
from ogam_core.data.variables import Variable
from ogam_core.model.reader import LARGEST
from ogam_core.model.spec import Spec

Row = Mapping[str, Any]

NUMBER_TYPES = frozenset({float, int, np.float64, np.int64, np.int32})
LEVEL_TYPES = frozenset({str, int, bool, np.str_, np.int64, np.int32})


def number_reader(spec: Spec, variable: Variable) -> Callable[[Row], float]:
    """A function from a row to the variable's transformed value, or to NaN if it declines."""
    readers = {name: _column_reader(spec, name) for name in variable.columns}
    if variable.is_plain:
        return readers[variable.column]

    def transformed(row: Row) -> float:
        numbers = {name: np.array([read(row)]) for name, read in readers.items()}
        if any(math.isnan(each[0]) for each in numbers.values()):
            return math.nan
        value = float(variable.apply(variable.untransformed(numbers.__getitem__))[0])
        return value if abs(value) <= LARGEST else math.nan

    return transformed


def level_reader(spec: Spec, variable: Variable) -> Callable[[Row], str | None]:
    """A function from a row to the name of the variable's level, or to None if it declines."""
    if variable.parts:
        return lambda row: None
    number, is_text = number_reader(spec, variable), spec.schema[variable.column].is_text

    def level(row: Row) -> str | None:
        if variable.is_plain and type(value := row.get(variable.column)) in LEVEL_TYPES:
            return written_name(str(value), is_text) or None
        if math.isnan(found := number(row)):
            return None
        if variable.place:
            return variable.levels(np.array([found])).names[0]
        return number_name(found // 1 if variable.period else found)

    return level


def _column_reader(spec: Spec, name: str) -> Callable[[Row], float]:
    entry = spec.schema[name]
    unit = (entry.unit or "s") if entry.holds == "time" else None

    def number(row: Row) -> float:
        value: Any = row.get(name)
        if type(value) not in NUMBER_TYPES or not -LARGEST <= value <= LARGEST:
            return math.nan
        return float(value) if unit is None or unit_of(value) == unit else math.nan

    return number
