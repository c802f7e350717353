"""A condition on rows, as a tree of tests.

As in SQL, a test of a missing value is neither true nor false. With 0 for false, ½ for unknown and 1 for
true, `and` is the least of its parts, `or` the greatest, and `not` one minus its part.
"""

import math
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from ogam_core.data.columns import Column, Kind, Labels, as_labels, as_numbers
from ogam_core.data.levels import level_name
from ogam_core.data.numbers import Conversion, parse_number
from ogam_core.data.times import in_seconds
from ogam_core.data.variables import Variable
from ogam_core.errors import InputError
from ogam_core.numerics.arrays import Floats

FALSE, UNKNOWN, TRUE = 0.0, 0.5, 1.0
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Moment:
    seconds: float  # since 1970


Constant: TypeAlias = float | str | Moment
Columns: TypeAlias = Mapping[str, Column]
# A column, and what a test needs it to be; None where either kind will do.
Need: TypeAlias = tuple[str, Kind | None]


@dataclass(frozen=True)
class Ordering:
    sign: str
    left: Variable | float | Moment
    right: Variable | float | Moment

    def needs(self) -> Iterator[Need]:
        return ((each.column, "number") for each in (self.left, self.right) if isinstance(each, Variable))

    def truth(self, columns: Columns) -> Floats:
        timed = isinstance(self.left, Moment) or isinstance(self.right, Moment)
        left, right = (_numbers(each, columns, timed) for each in (self.left, self.right))
        return np.where(np.isnan(left) | np.isnan(right), UNKNOWN, ORDERS[self.sign](left, right))


@dataclass(frozen=True)
class Membership:
    """Equality with any of some constants."""

    variable: Variable
    values: tuple[Constant, ...]

    def needs(self) -> Iterator[Need]:
        words = any(isinstance(each, str) and math.isnan(parse_number(each)) for each in self.values)
        # Numbers are quicker to read than levels, but only as a level does a float32 equal 0.1.
        whole = all(isinstance(each, float) and each.is_integer() for each in self.values)
        if whole or self.variable.transform or any(isinstance(each, Moment) for each in self.values):
            yield self.variable.column, "number"
        yield self.variable.column, "label" if words else None

    def truth(self, columns: Columns) -> Floats:
        column = _values(self.variable, columns)
        numbers = [each for each in self.values if isinstance(each, float)]
        texts = {level_name(each) for each in self.values if isinstance(each, str)}
        times = [each.seconds for each in self.values if isinstance(each, Moment)]
        if isinstance(column, Labels):
            found = np.array([*(name in texts for name in column.names), False])[column.codes]
        else:
            found = np.isin(column, [parse_number(each) for each in texts])
        if numbers:
            found |= np.isin(as_numbers(column), numbers)
        if times:
            found |= np.isin(_numbers(self.variable, columns, timed=True), times)
        return np.where(is_absent(column), UNKNOWN, found)


@dataclass(frozen=True)
class Sameness:
    """Equality of two columns."""

    left: Variable
    right: Variable

    def needs(self) -> Iterator[Need]:
        return ((each.column, "number" if each.transform else None) for each in (self.left, self.right))

    def truth(self, columns: Columns) -> Floats:
        left, right = _values(self.left, columns), _values(self.right, columns)
        if isinstance(left, Labels) and isinstance(right, Labels):
            places = {name: code for code, name in enumerate(left.names)}
            same = left.codes == np.array([*(places.get(name, -1) for name in right.names), -1])[right.codes]
        else:
            same = as_numbers(left) == as_numbers(right)
        return np.where(is_absent(left) | is_absent(right), UNKNOWN, same)


@dataclass(frozen=True)
class Absence:
    variable: Variable

    def needs(self) -> Iterator[Need]:
        yield self.variable.column, "number" if self.variable.transform else None

    def truth(self, columns: Columns) -> Floats:
        return np.where(is_absent(_values(self.variable, columns)), TRUE, FALSE)


@dataclass(frozen=True)
class Negation:
    part: "Condition"

    def needs(self) -> Iterator[Need]:
        return self.part.needs()

    def truth(self, columns: Columns) -> Floats:
        return TRUE - self.part.truth(columns)


@dataclass(frozen=True)
class Junction:
    word: str  # "and" or "or"
    parts: tuple["Condition", ...]

    def needs(self) -> Iterator[Need]:
        return (need for part in self.parts for need in part.needs())

    def truth(self, columns: Columns) -> Floats:
        join = np.minimum if self.word == "and" else np.maximum
        return reduce(join, (part.truth(columns) for part in self.parts))


Condition: TypeAlias = Ordering | Membership | Sameness | Absence | Negation | Junction


def columns_of(condition: Condition, model: Mapping[str, Kind]) -> dict[str, Kind]:
    """How to read each column that the condition tests. One that the model reads is read as it does."""
    needs = list(condition.needs())
    kinds: dict[str, Kind] = {}
    for name, _ in needs:
        numeric, worded = (name, "number") in needs, (name, "label") in needs
        if worded and model.get(name) == "number":
            raise InputError(f"--where compares {name} with a word, but the model reads {name} as a number.")
        kinds[name] = model.get(name, "number" if numeric and not worded else "label")
    return kinds


def is_absent(column: Column) -> np.ndarray:
    """Which rows have no value."""
    return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)


def _values(variable: Variable, columns: Columns) -> Column:
    """The variable's numbers, or its levels in their one spelling."""
    column = columns[variable.column]
    if variable.transform:
        values = variable.apply(as_numbers(column, Conversion(variable.timezone)))
        return np.floor(values) if variable.period else values  # 9:30 is in hour 9
    return as_labels(column) if isinstance(column, Labels) else column


def _numbers(operand: Variable | float | Moment, columns: Columns, timed: bool) -> Floats | float:
    """One side of a comparison. If the other is a time, counts since 1970 may be in any unit."""
    if not isinstance(operand, Variable):
        return operand.seconds if isinstance(operand, Moment) else operand
    values = _values(operand, columns) if operand.transform else columns[operand.column]
    numbers = as_numbers(values, Conversion(operand.timezone))
    return in_seconds(numbers) if timed else numbers
