"""A worker's side of rejected rows: sort a chunk's records into usable, rejected and left out."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.columns import Column, Kind, Labels, as_labels
from ogam_core.data.rows import Rows
from ogam_core.data.schema import NO_SCHEMA, Schema
from ogam_core.errors import unknown
from ogam_core.model.reading import read_rows
from ogam_core.model.spec import Spec
from ogam_core.screening.outliers import OutlierLimits
from ogam_core.screening.shares import ShareSurvey, sift

from ..decoding.chunks import Chunk, Decoded, Record
from ..decoding.json_records import Unreadable, field_names, parse_object
from .condition import TRUE, UNKNOWN, Condition, columns_of, is_absent

_LONGEST_VALUE = 60


@dataclass(frozen=True)
class RowRules:
    """What a store asks of its records, beyond what its model does."""

    condition: Condition | None = None
    # For messages: where to look when a record lacks a column. A file's reader does that itself.
    former_names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    classes: Sequence[Any] = ()  # the responses that a saved classifier takes for 0 and 1
    limits: OutlierLimits | None = None  # if given, rows that are absurd beside it are rejected

    def model_columns(self, spec: Spec) -> dict[str, Kind]:
        columns = spec.columns()
        if self.classes:
            columns[spec.parsed.response.column] = "label"
        return columns

    def columns(self, spec: Spec) -> dict[str, Kind]:
        """All that must be read."""
        columns = self.model_columns(spec)
        return columns | columns_of(self.condition, columns) if self.condition else columns


NO_RULES = RowRules()


@dataclass(frozen=True)
class Rejections:
    """What could not be used of one chunk. Rows that the condition left out are not among its records."""

    records: int  # rejected or not
    indices: NDArray[np.intp]  # (rejected,) ascending
    counts: dict[str, int]  # by reason
    examples: dict[str, str]  # reason -> its first record, described for the log
    letters: list[tuple[str, Record]]  # every rejected record with its reason, if those were asked for
    left_out: int = 0
    untested: dict[str, int] = field(default_factory=dict)  # of those, how many lacked each tested column
    seen: ShareSurvey | None = None  # if the rules had limits


def screen(
    chunk: Chunk, spec: Spec, keep_all: bool = False, rules: RowRules = NO_RULES
) -> tuple[Rows, Rejections]:
    """The chunk's usable rows, and what was rejected or left out. `keep_all` keeps each rejected record."""
    columns = rules.model_columns(spec)
    decoded = decode_renamed(chunk, rules.columns(spec), rules.former_names, spec.schema)
    faults, out, untested = decoded.faults, np.zeros(0, np.intp), {}
    if rules.condition:
        tested, kinds = decoded, columns_of(rules.condition, columns)
        if faults:  # a fault in a column of one must not count against the other
            tested, decoded = (
                decode_renamed(chunk, each, rules.former_names, spec.schema) for each in (kinds, columns)
            )
        truth = rules.condition.truth(tested.columns)
        # A record is rejected, and not left out, if it may only have failed by being unreadable.
        blank = np.all([is_absent(tested.columns[name]) for name in kinds], axis=0) if faults else truth
        faults = {at: why for at, why in tested.faults.items() if truth[at] == UNKNOWN or blank[at]}
        faults |= {at: why for at, why in decoded.faults.items() if truth[at] == TRUE}
        unmet = truth != TRUE
        unmet[list(faults)] = False
        out, undecided = np.flatnonzero(unmet), unmet & (truth == UNKNOWN)
        untested = {name: int((is_absent(tested.columns[name]) & undecided).sum()) for name in kinds}
    values = {name: decoded.columns[name] for name in columns}
    if rules.classes:
        response = spec.parsed.response.column
        values[response], strangers = _as_zero_or_one(values[response], rules.classes)
        reason = f"{response} is neither {rules.classes[0]} nor {rules.classes[1]}"
        faults = dict.fromkeys(np.setdiff1d(strangers, out).tolist(), reason) | faults
    skip = np.concatenate([out, np.fromiter(faults, np.intp)])
    reading = read_rows(spec, values, skip=skip)
    rows, invalid, seen = reading.rows, reading.faults, None
    if rules.limits is not None:
        rows, absurd, seen = sift(spec, rows, rules.limits)
        invalid = invalid | {reason: np.flatnonzero(reading.usable)[at] for reason, at in absurd.items()}
    advice = "; --dead-letter keeps them"
    rejections = replace(gather(chunk, columns, faults, invalid, keep_all, advice), seen=seen)
    indices = rejections.indices - np.searchsorted(out, rejections.indices)
    return rows, replace(
        rejections, records=len(chunk) - len(out), indices=indices, left_out=len(out), untested=untested
    )


def gather(
    chunk: Chunk,
    columns: Mapping[str, Kind],
    unreadable: Mapping[int, str],
    invalid: Mapping[str, NDArray[np.intp]],
    keep_all: bool = False,
    advice: str = "",
) -> Rejections:
    """Join the decoder's faults and the model's. A record with both keeps the decoder's reason.

    `advice` follows the length of a record that cannot be shown.
    """
    reasons = {index: reason for reason, indices in invalid.items() for index in indices.tolist()}
    reasons.update(unreadable)
    indices = sorted(reasons)
    counts: dict[str, int] = {}
    firsts: dict[str, int] = {}
    for index in indices:
        firsts.setdefault(reason := reasons[index], index)
        counts[reason] = counts.get(reason, 0) + 1
    shown = chunk.records(list(firsts.values())) if firsts else []
    examples = {
        why: _described(why, record, columns, advice) for why, record in zip(firsts, shown, strict=True)
    }
    records = chunk.records(indices) if keep_all and indices else []
    letters = [(reasons[index], record) for index, record in zip(indices, records, strict=False)]
    return Rejections(len(chunk), np.array(indices, np.intp), counts, examples, letters)


def decode_renamed(
    chunk: Chunk,
    columns: Mapping[str, Kind],
    former_names: Mapping[str, Sequence[str]],
    schema: Schema = NO_SCHEMA,
) -> Decoded:
    """The chunk's columns. A record that lacks one is searched for its former names, the latest first."""
    decoded = chunk.decode(columns, schema)
    values, faults = dict(decoded.columns), decoded.faults
    for name, kind in columns.items():
        for former in reversed(former_names.get(name, ())):
            absent = is_absent(values[name])
            absent[list(faults)] = False
            if absent.any():
                older = chunk.decode({former: kind}, schema.renamed({name: former}))
                values[name] = _filled(values[name], absent, older.columns[former])
                faults = {at: why for at, why in older.faults.items() if absent[at]} | faults
    return Decoded(values, faults)


def _filled(column: Column, absent: NDArray[np.bool_], other: Column) -> Column:
    if not (isinstance(column, Labels) or isinstance(other, Labels)):
        return np.where(absent, other, column)
    both = Labels.concatenate(
        [each if isinstance(each, Labels) else as_labels(each) for each in (column, other)]
    )
    return both[np.arange(len(absent)) + len(absent) * absent]


def _as_zero_or_one(column: Column, classes: Sequence[Any]) -> tuple[Column, NDArray[np.intp]]:
    """The responses as numbers, and the rows whose response is neither class."""
    labels, known = as_labels(column), as_labels(Labels.of(classes)).names
    numbers = np.array([*(known.index(name) if name in known else np.nan for name in labels.names), np.nan])
    return numbers[labels.codes], np.flatnonzero(np.isnan(numbers)[labels.codes] & (labels.codes >= 0))


def _described(reason: str, record: Record, columns: Mapping[str, Kind], advice: str) -> str:
    """A record's position and values, for the log. Columns that the model does not read may be personal."""
    hint = ""
    values: Mapping[str, Any] | None = record.values
    if values is None:
        try:
            document = parse_object(record.text.encode(errors="backslashreplace"))
        except Unreadable:
            return _printable(f"{record.position} ({len(record.text):,} characters{advice})")
        values = {name: value for name in columns for value in _look_up(document, name)}
        fields, column = field_names(document), reason.removesuffix(" is missing")
        if fields and column in columns and column not in fields:
            hint = f" ({unknown('field', column, [name[:_LONGEST_VALUE] for name in fields])})"
    shown = ", ".join(f"{name}={_shortened(values[name])}" for name in columns if name in values)
    return _printable(f"{record.position}: {shown or 'none of the columns'}{hint}")


def _look_up(document: Mapping[str, Any], name: str) -> list[Any]:
    """The field's value, if there is such a field."""
    outer, _, inner = name.partition(".")
    nested = _look_up(document[outer], inner) if inner and isinstance(document.get(outer), dict) else []
    return nested or ([document[name]] if name in document else [])


def _shortened(value: Any) -> str:
    if isinstance(value, dict | list):
        return "{...}" if isinstance(value, dict) else "[...]"
    text = json.dumps(value, ensure_ascii=False)
    return text[:_LONGEST_VALUE] + "..." * (len(text) > _LONGEST_VALUE)


def _printable(text: str) -> str:
    """Escaped, so that a record can neither forge a line of the log nor steer the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
