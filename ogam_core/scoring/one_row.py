"""One ordinary row, scored in plain Python from the exported tables, since arrays would cost far more.

It declines anything else: a missing value, text for a number, a value or level that the model has not seen,
or a kind of table that is not read here. The general path then decides, so the two cannot disagree there.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ogam_core.data.missing_values import missing_values
from ogam_core.model.links import LINKS
from ogam_core.model.one_value import LEVEL_TYPES, NUMBER_TYPES, Row, level_reader, number_reader
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.components import Component

Part = Callable[[Row], float]  # NaN to decline


class OneRow:
    def __init__(
        self,
        spec: Spec,
        exported: Mapping[str, Any],
        components: Sequence[Component],
        bounds: tuple[float, float],
    ) -> None:
        self._link, self._bounds, self._intercept = spec.distribution.link, bounds, exported["intercept"]
        self._columns, self._parts = list(spec.columns(training=False)), _parts(spec, exported, components)

    def mean(self, row: Row, na: Collection[str] = ()) -> float | None:
        """The mean response, or None if the row is not ordinary. `na` spells values that are missing."""
        if na and any(map(missing_values(*na).may_cover, map(row.get, self._columns))):
            return None
        eta = self._intercept
        for part in self._parts:
            eta += part(row)
        low, high = self._bounds
        return float(self._link.mean(np.float64(eta))) if low < eta < high else None  # type: ignore[arg-type]

    def predict(self, rows: Any, na: Collection[str] = ()) -> Floats | None:
        """As `mean`, for a table of any length. None unless it is one ordinary row."""
        row = _only_row(rows)
        mean = None if row is None else self.mean(row, na)
        return None if mean is None else np.array([mean])


def _parts(spec: Spec, exported: Mapping[str, Any], components: Sequence[Component]) -> list[Part]:
    """The functions of a row whose values, with the intercept, add up to η."""
    if not exported["terms"] or any(table["kind"] not in _READERS for table in exported["terms"]):
        return [lambda row: math.nan]
    parts = []
    for table, component in zip(exported["terms"], components, strict=True):
        if parents := component.term.parents:
            sides = zip(table["margins"], parents, strict=True)
            table = {**table, "margins": [each | _reading(spec, components[j]) for each, j in sides]}
        parts.append(_READERS[table["kind"]](table if parents else table | _reading(spec, component)))
    offsets = [number_reader(spec, each) for each in spec.parsed.offsets]
    return [*parts, _offset(offsets)] if offsets else parts


def _reading(spec: Spec, component: Component) -> dict[str, Any]:
    """What a main term's table lacks: a function from a row to its number, or to its level's place."""
    term = component.term
    if term.reads == "number":
        return {"number": number_reader(spec, term.spec.variable), "coverage": component.sums.coverage}
    level = level_reader(spec, term.spec.variable)
    # The first cell is for the levels that have not been seen.
    return {"cell": lambda row: term.cell(name) if (name := level(row)) else 0, "values": component.values}


def _only_row(rows: Any) -> Row | None:
    if type(rows) is list:
        return rows[0] if len(rows) == 1 and type(rows[0]) is dict else None
    if type(rows) is dict:
        row = {}
        for name, values in rows.items():
            if (type(values) is list and len(values) == 1) or (
                type(values) is np.ndarray and values.shape == (1,)
            ):
                row[name] = values[0]
            elif type(values) in NUMBER_TYPES or type(values) in LEVEL_TYPES:
                row[name] = values
            else:
                return None
        return row
    if type(rows).__name__ != "DataFrame":
        return None
    library = type(rows).__module__.partition(".")[0]
    if library == "polars" and len(rows) == 1:
        return rows.row(0, named=True)
    if library == "pandas" and len(rows) == 1 and rows.columns.is_unique:
        return dict(zip(rows.columns.tolist(), rows.to_numpy(object)[0].tolist(), strict=True))
    return None


def _offset(numbers: list[Part]) -> Part:
    largest = LINKS["log"].bounds[1]

    def offset(row: Row) -> float:
        total = sum(number(row) for number in numbers)
        return total if abs(total) <= largest else math.nan

    return offset


def _curve(table: Mapping[str, Any]) -> Part:
    number, x, y, period = table["number"], table["x"], table["y"], table["period"]
    first, last, pieces = x[0], x[-1], len(x) - 1

    def effect(row: Row) -> float:
        value = _wrapped(number(row), period)
        if not first <= value <= last:
            return math.nan
        at = bisect_right(x, value) - 1
        return y[at] if at == pieces else y[at] + (y[at + 1] - y[at]) / (x[at + 1] - x[at]) * (value - x[at])

    return effect


def _line(table: Mapping[str, Any]) -> Part:
    number, slope, centre = table["number"], table["slope"], table["centre"]
    low, high = table["coverage"].low, table["coverage"].high
    return lambda row: slope * (value - centre) if low <= (value := number(row)) <= high else math.nan


def _levels(table: Mapping[str, Any]) -> Part:
    effects, cell = [math.nan, *table["values"][1:].tolist()], table["cell"]
    return lambda row: effects[cell(row)]


def _slots(margin: Mapping[str, Any]) -> Callable[[Row], list[tuple[int, float]]]:
    """A row's (slot, weight) pairs. An odd value needs no care here, since its main term declines it."""
    if "levels" in margin:
        cell, count = margin["cell"], len(margin["levels"])
        return lambda row: [(at - 1, 1.0)] if 0 < (at := cell(row)) <= count else []
    number = margin["number"]
    if "centre" in margin:
        return lambda row: [(0, number(row) - margin["centre"])]
    x, period = margin["x"], margin["period"]

    def between(row: Row) -> list[tuple[int, float]]:
        value = _wrapped(number(row), period)
        at = bisect_right(x, value)
        if at in (0, len(x)):
            return [(max(at - 1, 0), 1.0)]
        share = (value - x[at - 1]) / (x[at] - x[at - 1])
        return [(at - 1, 1 - share), (at, share)]

    return between


def _surface(table: Mapping[str, Any]) -> Part:
    (first, second), y, width = map(_slots, table["margins"]), table["y"], table["margins"][1]["slots"]
    return lambda row: sum(y[i * width + j] * v * w for (i, v), (j, w) in product(first(row), second(row)))


def _wrapped(value: float, period: list[float] | None) -> float:
    return period[0] + (value - period[0]) % (period[1] - period[0]) if period else value


_READERS = {"smooth": _curve, "linear": _line, "factor": _levels, "random": _levels, "interaction": _surface}
