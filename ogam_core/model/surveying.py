"""From a model's first rows to its schema, and to what they suggest is wrong with the formula."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ogam_core.data.columns import as_numbers
from ogam_core.data.frames import to_column
from ogam_core.data.schema import ColumnType
from ogam_core.data.survey import Survey
from ogam_core.data.variables import Variable
from ogam_core.errors import InputError
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.smooth_spec import SmoothSpec

# A spreadsheet's numbers for the dates from 1950 to 2100.
_SERIAL_DATES = (18_264, 73_051)
# Days of the week, months, hours, weeks, minutes, degrees and days of the year.
_USUAL_CYCLES = (7, 12, 24, 52, 60, 360, 365)
# With fewer distinct values than this, the first rows do not show where a cycle ends.
_FEWEST_IN_CYCLE = 4


def surveyed(spec: Spec, first_values: Mapping[str, Any]) -> tuple[Spec, list[str]]:
    """The spec with a type for each undecided column that has values here, and any warnings about those."""
    surveys = {name: Survey(first_values[name]) for name in spec.undecided if name in first_values}
    found = {name: _type_of(spec, name, survey) for name, survey in surveys.items()}
    entries = {name: entry for name, entry in found.items() if entry}
    if not entries:
        return spec, []
    if spec.time in entries:
        _require_instants(spec.time, entries[spec.time], surveys[spec.time].numbers)
    doubts = zone_doubts(spec, {name: first_values[name] for name, each in entries.items() if each.zone})
    for name in (name for name in spec.bare if name in entries):
        doubts += surveys[name].doubts_as_level(name)
    for variable in spec.parsed.variables:
        for function, name in variable.calendar_uses:
            if name in entries and entries[name].holds != "time":
                doubts += _serial_doubts(function, name, surveys[name].numbers)
    for term in spec.parsed.terms:
        name = term.variable.column
        if isinstance(term, SmoothSpec) and term.cyclic and term.variable.is_plain and name in entries:
            if term.range:
                doubts += _seam_doubts(term, term.range, surveys[name].numbers)
            else:
                low, high = _cycle_in(term, as_numbers(to_column(first_values[name], "number")))
                entries[name] = replace(entries[name], cycle=(low, high))
                doubts.append(
                    f"{term} joins the ends of the first values, as s({term.variable}, cyclic=({low:g}, "
                    f"{high:g})) would. If the cycle is another, write it with cyclic=."
                )
    return replace(spec, schema=spec.schema.updated(entries)), list(dict.fromkeys(doubts))


def zone_doubts(spec: Spec, values: Mapping[str, Any]) -> list[str]:
    """Warnings about the zones that these columns' times carry, for a model that has no `timezone`."""
    doubts = []
    for name in () if spec.timezone else values:
        known, zones = spec.schema[name].zone, Survey(values[name]).zones
        own = max(zones - {"", "UTC"}, default=None)
        advice = "Give the model a timezone, such as timezone='Europe/Berlin' (--timezone in the command)."
        if "" in zones | {known} and (zones | {known}) - {"", None}:
            doubts.append(
                f"Some times in {name} have a zone and others have none. Those without are taken as UTC, so "
                f"one hour on the clock may count as two. {advice}"
            )
        elif own and name in spec.calendar_columns and known in (None, "UTC"):
            doubts.append(
                f"The times in {name} are in {own}, but their hours and dates are taken in UTC. {advice}"
            )
    return doubts


def with_learned_ranges(spec: Spec, ranges: Mapping[str, tuple[float, float]]) -> Spec:
    """The spec of a store that had no schema, with the units that its columns' lowest and highest show."""
    entries: dict[str, ColumnType] = {}
    for name, ends in ranges.items():
        if spec.schema[name].holds == "number":
            low, high = (_type_of(spec, name, Survey(np.array([end], float))) for end in ends)
            entries |= {name: low} if low and low == high else {}
    return replace(spec, schema=spec.schema.updated(entries))


def _type_of(spec: Spec, name: str, survey: Survey) -> ColumnType | None:
    reading: Callable[[], ColumnType | None] = survey.as_number
    if name in spec.calendar_columns:
        reading = survey.as_time
    elif name in spec.bare:
        reading = survey.as_found
    elif spec.columns()[name] == "label":
        reading = survey.as_level
    try:
        return reading()
    except InputError as error:
        raise InputError(f"Column {name!r}: {error}") from None


def _require_instants(name: str, entry: ColumnType, numbers: Floats) -> None:
    """Refuse a `time` column of numbers that do not count from 1970."""
    # As milliseconds, 202401311200 is in 1976 and 20240131120000 is in 2611.
    is_digits = any(((numbers >= 1900 * size) & (numbers < 2100 * size)).all() for size in (1e8, 1e10))
    if len(numbers) and (entry.holds != "time" or (entry.unit and is_digits)):
        raise InputError(
            f"time={name!r} needs times, but it holds numbers from {numbers.min():.14g} to "
            f"{numbers.max():.14g}. Give dates such as 2024-01-31 09:30, or seconds or milliseconds since "
            "1970. For an index of days or years, add it to a starting date."
        )


def _serial_doubts(function: str, name: str, numbers: Floats) -> Iterator[str]:
    """The other calendar functions refuse such numbers. For `hour` they could be seconds after midnight."""
    is_serial = len(numbers) and _SERIAL_DATES[0] <= numbers.min() <= numbers.max() <= _SERIAL_DATES[1]
    if function == "hour" and is_serial and (numbers % 1).any():
        yield (
            f"{Variable(name, function)} takes {name} as seconds, but values such as {numbers[0]:.10g} look "
            "like a spreadsheet's serial dates. If they are, save them as dates and times."
        )


def _seam_doubts(term: SmoothSpec, ends: tuple[float, float], numbers: Floats) -> Iterator[str]:
    """A warning if a cycle of whole numbers is written with its last value for its upper end."""
    low, high = ends
    has_both = low in numbers and high in numbers and high - low not in _USUAL_CYCLES
    if not (numbers % 1).any() and (has_both or high - low + 1 in _USUAL_CYCLES):
        yield (
            f"{term} makes {low:g} and {high:g} one point, so the two get one effect. If they are the first "
            f"and the last of a cycle, as January and December are, write cyclic=({low:g}, {high + 1:g})."
        )


def _cycle_in(term: SmoothSpec, numbers: Floats) -> tuple[float, float]:
    """The range of the values. Whole numbers get one step more, so that the last is not also the first."""
    distinct = np.unique(numbers[np.isfinite(numbers)])
    if len(distinct) < _FEWEST_IN_CYCLE:
        raise term.open_cycle()
    low, high = distinct[[0, -1]].tolist()
    is_closed = (distinct % 1).any() or high - low in _USUAL_CYCLES
    return low, high if is_closed else high + float(np.diff(distinct).min())
