"""From input columns to usable rows, with the reason for each row that is left out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.columns import Column, Labels, as_labels, as_numbers
from ogam_core.data.numbers import means_missing
from ogam_core.data.rows import Rows
from ogam_core.data.times import in_seconds
from ogam_core.data.variables import TRANSFORMS, Variable
from ogam_core.errors import InputError, unknown
from ogam_core.model.links import LINKS
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.terms import KINDS
from ogam_core.terms.cells import extremes
from ogam_core.terms.factor import as_factor
from ogam_core.terms.specs import TermSpec

# Fourth powers of larger values, times a weight, would overflow in the statistics.
LARGEST = 1e30
# Every level's name goes into each checkpoint, report and export.
LONGEST_LEVEL = 500
# Numbers that all lie within so many seconds of the start of 1970 are hours, days or years, and not times.
_NOT_TIMES = {"hour": 3600, "weekday": 86_400, "dayofyear": 86_400}
_PLAIN_DATES = (19_000_101, 21_001_231)
# The starts of the years 1000 and 3000. Databases write the years 1 and 9999 for a time that is unknown.
_YEARS = (-30_610_224_000, 32_503_680_000)
# It takes so many rows to tell.
_FEWEST_JUDGED = 10


@dataclass(frozen=True)
class Reading:
    rows: Rows  # the usable ones
    usable: NDArray[np.bool_]  # (records,)
    faults: dict[str, NDArray[np.intp]]  # reason -> the records that were left out for it


def read_rows(
    spec: Spec,
    columns: Mapping[str, Column],
    training: bool = True,
    skip: Collection[int] = (),
    weights: Floats | None = None,
) -> Reading:
    """Validate the records. Those in `skip` are known to be unusable, and get no reason here."""
    for name in spec.columns(training):
        if name not in columns:
            raise unknown("column", name, columns)
    lengths = {name: len(column) for name, column in columns.items()}
    if weights is not None:
        lengths["sample_weight"] = len(weights)
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns must have one length, but have {lengths}.")
    reader = _Reader(columns, spec.times, max(lengths.values(), default=0), skip, training)
    formula = spec.parsed

    response, trials = np.zeros(len(reader.usable)), None
    if training:
        for term in formula.terms:
            _require_times(term.variable, columns[term.variable.column], spec.times)
        response = reader.numbers(formula.response)
        if formula.failures:
            failures = reader.numbers(formula.failures)
            reader.refuse(np.minimum(response, failures) < 0, "successes and failures must be 0 or more")
            response, trials = shares_and_trials(response, failures)
        reason = f"{formula.response.name} must be {spec.distribution.support} for the {spec.family} family"
        reader.refuse(~spec.distribution.allows(response), reason)
    covariates = tuple(reader.covariate(term, spec.missing == "level") for term in formula.terms)
    offset = np.sum([reader.numbers(each) for each in formula.offsets], axis=0) if formula.offsets else None
    if offset is not None and spec.distribution.link.unitless:
        reason = f"the offset is too large for the {spec.link} link; an exposure is written offset(log(x))"
        reader.refuse(np.abs(offset) > LINKS["log"].bounds[1], reason)
    if training and weights is None and spec.weights:
        weights = reader.numbers(Variable(spec.weights))
    if trials is not None:
        weights = trials if weights is None else weights * trials
    if weights is not None:
        reader.refuse(~((weights >= 0) & (weights <= LARGEST)), "the weight must be a number, 0 or more")
    time = reader.time(spec.time) if spec.time else None
    series = reader.series(spec.series, spec.missing == "level") if spec.series else None
    rows = Rows(covariates, response, weights, offset, time, series)
    return Reading(rows if reader.usable.all() else rows[reader.usable], reader.usable, reader.faults)


def shares_and_trials(successes: Floats, failures: Floats) -> tuple[Floats, Floats]:
    """A row with no trials has a weight of 0."""
    with np.errstate(all="ignore"):
        trials = successes + failures
        return np.where(trials == 0, 0.0, successes / trials), trials


def _require_times(variable: Variable, column: Column, times: Collection[str]) -> None:
    if variable.transform not in _NOT_TIMES or variable.column in times or len(column) < _FEWEST_JUDGED:
        return
    values = as_numbers(column)
    low, high = extremes(values)
    name, period = Variable(variable.column), variable.period or (0, 0)
    if (
        _PLAIN_DATES[0] <= low <= high <= _PLAIN_DATES[1]
        and not ((values % 100 > 31) | (values % 10_000 > 1231) | (values % 1 > 0)).any()
    ):
        cure = "They look like dates such as 20240131: write them as 2024-01-31."
    elif low < high and max(-low, high) < _NOT_TIMES[variable.transform]:
        cure = (
            f"If they already give the {variable.transform}, write s({name}, cyclic=({period[0]:g}, "
            f"{period[1]:g})) or C({name}). If they count days, as a spreadsheet's dates do, save them as "
            "dates."
        )
    else:
        return
    raise InputError(
        f"{variable} needs times, but {name} holds numbers from {low:.10g} to {high:.10g}. {cure}"
    )


class _Reader:
    def __init__(
        self,
        columns: Mapping[str, Column],
        times: Collection[str],
        records: int,
        skip: Collection[int],
        training: bool,
    ) -> None:
        self.columns, self.times, self.training = columns, times, training
        self.usable = np.ones(records, bool)
        if len(skip):
            self.usable[skip if isinstance(skip, np.ndarray) else np.fromiter(skip, np.intp)] = False
        self.faults: dict[str, NDArray[np.intp]] = {}

    def refuse(self, bad: NDArray[np.bool_], reason: str) -> None:
        """A record keeps the first reason found."""
        if bad.any() and len(indices := np.flatnonzero(bad & self.usable)):
            self.faults[reason] = indices
            self.usable[indices] = False

    def numbers(self, variable: Variable, may_be_missing: bool = False) -> Floats:
        name, column = variable.column, self.columns[variable.column]
        raw = np.ascontiguousarray(as_numbers(column), np.float64)
        raw = in_seconds(raw) if name in self.times else raw
        values = variable.apply(raw)
        if len(values) == 1 and abs(values[0]) <= LARGEST:  # a reduction would cost more than all the rest
            return values
        if not len(values) or (values.min() >= -LARGEST and values.max() <= LARGEST):
            return values
        if isinstance(column, Labels):
            is_text = [not means_missing(text) for text in column.names]
            self.refuse(np.isnan(raw) & np.array([*is_text, False])[column.codes], f"{name} is not a number")
        if not may_be_missing:
            self.refuse(np.isnan(raw), f"{name} is missing")
        self.refuse(
            np.isinf(raw) | (np.isfinite(values) & (np.abs(values) > LARGEST)), f"{name} is too large"
        )
        if variable.transform:
            reason = f"{name} must be {TRANSFORMS[variable.transform].domain} for {variable.name}"
            self.refuse(~np.isfinite(values) & ~np.isnan(raw), reason)
        return values

    def time(self, name: str) -> Floats:
        """When each row happened, in seconds since 1970."""
        seconds = in_seconds(self.numbers(Variable(name)))
        self.refuse(~((seconds > _YEARS[0]) & (seconds < _YEARS[1])), f"{name} is not a possible time")
        return seconds

    def series(self, names: Sequence[str], may_be_missing: bool) -> Labels:
        """One label for each row, which joins its levels in these columns."""
        first, *others = (self.covariate(as_factor(Variable(name)), may_be_missing) for name in names)
        for other in others:
            pairs, codes = np.unique(
                np.column_stack([first.codes, other.codes]),
                axis=0,
                return_inverse=True,  # type: ignore[union-attr]
            )
            left, right = ([*each.names, ""] for each in (first, other))  # type: ignore[union-attr]
            first = Labels(codes.ravel(), [f"{left[a]} | {right[b]}" for a, b in pairs.tolist()])
        return first  # type: ignore[return-value]

    def covariate(self, term: TermSpec, may_be_missing: bool) -> Column:
        variable = term.variable
        if KINDS[term.kind].reads == "number":
            return self.numbers(variable, may_be_missing)
        if variable.transform:
            values = self.numbers(variable, may_be_missing)
            return as_labels(np.floor(values) if variable.period else values)
        labels = as_labels(self.columns[variable.column])
        if not may_be_missing:
            self.refuse(labels.codes < 0, f"{variable.column} is missing")
        if self.training and max(map(len, labels.names), default=0) > LONGEST_LEVEL:
            is_long = np.array([*(len(name) > LONGEST_LEVEL for name in labels.names), False])
            self.refuse(is_long[labels.codes], f"{variable.column} is longer than {LONGEST_LEVEL} characters")
        return labels
