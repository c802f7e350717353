"""Reading one variable after another from some records, and noting which records each makes unusable."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.columns import Column, Labels, as_labels, as_numbers, joined_levels
from ogam_core.data.levels import TRUTH_NUMBERS, identity_of, time_level, written_name
from ogam_core.data.numbers import means_missing
from ogam_core.data.schema import ColumnType, Schema
from ogam_core.data.times import in_seconds
from ogam_core.data.variables import TRANSFORMS, Variable
from ogam_core.numerics.arrays import Floats
from ogam_core.terms import KINDS
from ogam_core.terms.smooth_spec import SmoothSpec
from ogam_core.terms.specs import TermSpec

# Fourth powers of larger values, times a weight, would overflow in the statistics.
LARGEST = 1e30
# Every level's name goes into each checkpoint, report and export.
LONGEST_LEVEL = 500
# The starts of the years 1000 and 3000. Databases write the years 1 and 9999 for a time that is unknown.
_YEARS = (-30_610_224_000, 32_503_680_000)
# The first values of a cycle may fall short of its ends by this share, as any sample does.
_CYCLE_SLACK = 0.02
_TRUTH_NAMES = {number: name for name, number in TRUTH_NUMBERS.items()}


class Reader:
    def __init__(
        self,
        schema: Schema,
        columns: Mapping[str, Column],
        records: int,
        skip: Collection[int] = (),
        training: bool = False,
    ) -> None:
        self._schema, self._columns, self._training = schema, columns, training
        self._numbers: dict[str, Floats] = {}
        self.usable = np.ones(records, bool)
        if len(skip):
            self.usable[skip if isinstance(skip, np.ndarray) else np.fromiter(skip, np.intp)] = False
        self.faults: dict[str, NDArray[np.intp]] = {}

    def refuse(self, bad: NDArray[np.bool_], reason: str) -> None:
        """Mark these records as unusable. A record keeps the first reason found."""
        if bad.any() and len(indices := np.flatnonzero(bad & self.usable)):
            self.faults[reason] = indices
            self.usable[indices] = False

    def covariate(self, term: TermSpec, may_be_missing: bool) -> Column:
        """What the term takes: numbers, or levels."""
        if KINDS[term.kind].reads == "label":
            return self.levels(term.variable, may_be_missing)
        values = self.numbers(term.variable, may_be_missing)
        if self._training and isinstance(term, SmoothSpec) and term.takes_first_cycle:
            if term.range is None:
                raise term.open_cycle()
            low, high = term.range
            is_beyond = np.abs(values - (low + high) / 2) > (0.5 + _CYCLE_SLACK) * (high - low)
            self.refuse(
                is_beyond, f"{term.name} is beyond its first cycle, ({low:g}, {high:g}); write cyclic="
            )
        return values

    def numbers(self, variable: Variable, may_be_missing: bool = False) -> Floats:
        """The variable's transformed values, with NaN where they are missing."""
        raw = variable.untransformed(self._column_numbers)
        values = variable.apply(raw)
        if variable.expression is None and _are_ordinary(values):
            return values
        is_absent = np.zeros(len(raw), bool)
        for name in variable.columns:
            is_absent |= self._check_column(name, may_be_missing)
        if variable.expression is not None:
            self.refuse(~np.isfinite(raw) & ~is_absent, f"{variable.column} is not a finite number")
            values = np.where(is_absent, np.nan, values)
        self.refuse(np.isfinite(values) & (np.abs(values) > LARGEST), f"{variable.column} is too large")
        if variable.transform:
            reason = f"{variable.column} must be {TRANSFORMS[variable.transform].domain} for {variable.name}"
            self.refuse(~np.isfinite(values) & ~is_absent, reason)
        return values

    def levels(self, variable: Variable, may_be_missing: bool) -> Labels:
        """The variable's levels, spelled as they were written wherever that could tell two apart."""
        if variable.parts:
            return self.key(variable.parts, may_be_missing)
        if not variable.is_plain:
            return variable.levels(self.numbers(variable, may_be_missing))
        name, column = variable.column, self._columns[variable.column]
        is_text = self._schema[name].is_text and isinstance(column, Labels) and column.is_text is not False
        labels = as_labels(column, lambda text: written_name(text, is_text))
        if form := self._schema[name].time_form:
            labels = as_labels(labels, partial(time_level, form=form))
        if not may_be_missing:
            self.refuse(labels.codes < 0, f"{name} is missing")
        if self._training and max(map(len, labels.names), default=0) > LONGEST_LEVEL:
            is_long = np.array([*(len(each) > LONGEST_LEVEL for each in labels.names), False])
            self.refuse(is_long[labels.codes], f"{name} is longer than {LONGEST_LEVEL} characters")
        # A prediction makes no new level, so there any spelling may match.
        return replace(labels, is_text=True) if is_text and self._training else labels

    def key(self, parts: Sequence[Variable], may_be_missing: bool) -> Labels:
        """One level for each combination of the parts' levels. Every combination has just one name."""
        columns = []
        for part in parts:
            spelling = partial(_part_name, self._schema[part.column] if part.is_plain else ColumnType())
            columns.append(as_labels(self.levels(part, may_be_missing), spelling))
        return joined_levels(columns)

    def time(self, name: str) -> Floats:
        """When each row happened, in seconds since 1970."""
        seconds = in_seconds(self.numbers(Variable(name)))
        self.refuse(~((seconds > _YEARS[0]) & (seconds < _YEARS[1])), f"{name} is not a possible time")
        return seconds

    def _column_numbers(self, name: str) -> Floats:
        """The column's numbers. Times are in the unit that the model learned, whichever they came in."""
        if name not in self._numbers:
            entry, column = self._schema[name], self._columns[name]
            if isinstance(column, Labels):
                column = as_numbers(column, self._schema.conversion(name))
            numbers = np.ascontiguousarray(column, np.float64)
            self._numbers[name] = in_seconds(numbers) * entry.per_second if entry.holds == "time" else numbers
        return self._numbers[name]

    def _check_column(self, name: str, may_be_missing: bool) -> NDArray[np.bool_]:
        """Refuse the records in which the column is no usable number, and say in which it is absent."""
        numbers, column = self._column_numbers(name), self._columns[name]
        is_absent = np.isnan(numbers)
        if isinstance(column, Labels) and is_absent.any():
            is_text = np.array([*(not means_missing(text) for text in column.names), False])
            self.refuse(is_absent & is_text[column.codes], f"{name} is not a number")
        if not may_be_missing:
            self.refuse(is_absent, f"{name} is missing")
        self.refuse(np.isinf(numbers), f"{name} is too large")
        return is_absent


def _are_ordinary(values: Floats) -> bool:
    if len(values) == 1:  # a reduction would cost more than all the rest of reading one row
        return bool(abs(values[0]) <= LARGEST)
    return not len(values) or bool(values.min() >= -LARGEST and values.max() <= LARGEST)


def _part_name(entry: ColumnType, name: str) -> str:
    name = identity_of(name, entry.is_text)
    return _TRUTH_NAMES.get(name, name) if entry.holds == "truth" else name
