"""From input columns to usable rows, with the reason for each row that is left out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.columns import Column, Labels, as_labels, as_numbers
from ogam_core.data.rows import Rows
from ogam_core.data.variables import TRANSFORMS, Variable
from ogam_core.errors import InputError, unknown
from ogam_core.model.links import LINKS
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.terms import KINDS
from ogam_core.terms.specs import TermSpec

# Fourth powers of larger values, times a weight, would overflow in the statistics.
LARGEST = 1e30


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
    reader = _Reader(columns, max(lengths.values(), default=0), skip)
    formula = spec.parsed

    response = np.zeros(len(reader.usable))
    if training:
        response = reader.numbers(formula.response)
        reason = f"{formula.response.name} must be {spec.distribution.support} for the {spec.family} family"
        reader.refuse(~spec.distribution.allows(response), reason)
    covariates = tuple(reader.covariate(term, spec.missing == "level") for term in formula.terms)
    offset = np.sum([reader.numbers(each) for each in formula.offsets], axis=0) if formula.offsets else None
    if offset is not None and spec.distribution.link.unitless:
        reason = f"the offset is too large for the {spec.link} link; an exposure is written offset(log(x))"
        reader.refuse(np.abs(offset) > LINKS["log"].bounds[1], reason)
    if training and weights is None and spec.weights:
        weights = reader.numbers(Variable(spec.weights))
    if weights is not None:
        reader.refuse(~((weights >= 0) & (weights <= LARGEST)), "the weight must be a number, 0 or more")
    rows = Rows(covariates, response, weights, offset)
    return Reading(rows if reader.usable.all() else rows[reader.usable], reader.usable, reader.faults)


class _Reader:
    def __init__(self, columns: Mapping[str, Column], records: int, skip: Collection[int]) -> None:
        self.columns = columns
        self.usable = np.ones(records, bool)
        self.usable[np.fromiter(skip, np.intp)] = False
        self.faults: dict[str, NDArray[np.intp]] = {}

    def refuse(self, bad: NDArray[np.bool_], reason: str) -> None:
        """A record keeps the first reason found."""
        if bad.any() and len(indices := np.flatnonzero(bad & self.usable)):
            self.faults[reason] = indices
            self.usable[indices] = False

    def numbers(self, variable: Variable, may_be_missing: bool = False) -> Floats:
        name, column = variable.column, self.columns[variable.column]
        raw = np.ascontiguousarray(as_numbers(column), np.float64)
        values = variable.apply(raw)
        if not len(values) or (values.min() >= -LARGEST and values.max() <= LARGEST):
            return values
        if isinstance(column, Labels):
            is_text = [bool(text.strip()) and text.strip().lower() != "nan" for text in column.names]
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
        return labels
