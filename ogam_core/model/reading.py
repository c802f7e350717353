"""From input columns to usable rows, with the reason for each row that is left out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.columns import Column, Kind, as_numbers
from ogam_core.data.rows import Rows
from ogam_core.data.variables import Variable
from ogam_core.data.zones import DAY
from ogam_core.errors import InputError, unknown
from ogam_core.model.links import LINKS
from ogam_core.model.reader import LARGEST, Reader
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.cells import extremes

_PLAIN_DATES = (19_000_101, 21_001_231)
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
    responses: Sequence[Column] | None = None,
) -> Reading:
    """The usable rows among these records, and why the others are not.

    The records in `skip` are known to be unusable, and get no reason here. `weights` and `responses` are
    for values that were given apart from the columns.
    """
    for name in spec.columns(training and responses is None) | _weights(spec, training):
        if name not in columns:
            raise unknown("column", name, columns)
    outcomes = spec.parsed.responses
    if responses is not None:
        outcomes = tuple(map(_given_apart, outcomes))
        columns = {**columns, **{each.columns[0]: y for each, y in zip(outcomes, responses, strict=True)}}
    lengths = {name: len(column) for name, column in columns.items()}
    if weights is not None:
        lengths["sample_weight"] = len(weights)
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns must have one length, but have {lengths}.")
    reader = Reader(spec.schema, columns, max(lengths.values(), default=0), skip, training)
    formula = spec.parsed

    response, trials = np.zeros(len(reader.usable)), None
    if training:
        for function, name in (use for term in formula.terms for use in term.variable.calendar_uses):
            if spec.schema[name].holds != "time":
                _require_times(Variable(name, function), columns[name])
        response = reader.numbers(outcomes[0])
        if formula.failures:
            failures = reader.numbers(outcomes[1])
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
    series = reader.key([*map(Variable, spec.series)], spec.missing == "level") if spec.series else None
    rows = Rows(covariates if time is None else (*covariates, time), response, weights, offset, time, series)
    return Reading(rows if reader.usable.all() else rows[reader.usable], reader.usable, reader.faults)


def _weights(spec: Spec, training: bool) -> dict[str, Kind]:
    return {spec.weights: "number"} if training and spec.weights else {}


def _given_apart(response: Variable) -> Variable:
    """How to read a y that stands for this response. For n - w, y can only be the result."""
    return response if len(response.columns) == 1 else Variable(response.column, response.transform)


def shares_and_trials(successes: Floats, failures: Floats) -> tuple[Floats, Floats]:
    """Each row's share of successes, and its trials. A row with no trials gets the share 0."""
    with np.errstate(all="ignore"):
        trials = successes + failures
        return np.where(trials == 0, 0.0, successes / trials), trials


def _require_times(variable: Variable, column: Column) -> None:
    """Refuse numbers that, taken as seconds since 1970, would all give a calendar function one value."""
    if len(column) < _FEWEST_JUDGED:
        return
    values = as_numbers(column)
    low, high = extremes(values)
    name = Variable(variable.column)
    ends = ", cyclic=({:g}, {:g})".format(*variable.period) if variable.period else ""
    if (
        _PLAIN_DATES[0] <= low <= high <= _PLAIN_DATES[1]
        and not ((values % 100 > 31) | (values % 10_000 > 1231) | (values % 1 > 0)).any()
    ):
        cure = "They look like dates such as 20240131: write them as 2024-01-31."
    elif low < high and max(-low, high) < (3600 if variable.transform == "hour" else DAY):
        cure = (
            f"If they already give the {variable.transform}, write s({name}{ends}) or C({name}). If they "
            "count days, as a spreadsheet's dates do, save them as dates."
        )
    else:
        return
    raise InputError(
        f"{variable} needs times, but {name} holds numbers from {low:.10g} to {high:.10g}. {cure}"
    )
