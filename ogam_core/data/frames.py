"""Columns from any data frame, mapping of arrays, list of records or matrix."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from ogam_core.data.columns import Column, Kind, Labels, is_missing
from ogam_core.data.levels import as_text
from ogam_core.data.missing_values import MissingValues
from ogam_core.data.numbers import PLAIN, Conversion
from ogam_core.data.schema import NO_SCHEMA, Schema
from ogam_core.data.times import PER_SECOND
from ogam_core.errors import FitWarning, InputError, unknown

# So many of a column's first values, missing ones aside, show what it holds.
FIRST_VALUES = 1000
# Fewer values than this do not repay a call to Arrow.
_FEW_VALUES = 50


@dataclass(frozen=True)
class Frame:
    names: Sequence[str]
    get: Callable[[str], Any]
    is_named: bool = True  # a matrix's columns are only called x0, x1, ..., and a frame's column 7 is x7
    missing: MissingValues = field(default_factory=MissingValues)

    @classmethod
    def of(cls, data: Any) -> "Frame":
        with as_input_error("The rows"):
            return cls._of(data)

    @classmethod
    def _of(cls, data: Any) -> "Frame":
        if isinstance(data, Mapping):
            keys = list(data)
            return cls._labelled(keys, lambda at: data[keys[at]])
        if isinstance(data, np.ndarray) and data.dtype.names:
            return cls(data.dtype.names, data.__getitem__)
        if isinstance(data, list) and data and isinstance(data[0], Mapping):
            if not all(isinstance(record, Mapping) for record in data):
                raise InputError("The first row is a dict, so every row must be one.")
            keys = list(dict.fromkeys(name for record in data for name in record))
            return cls._labelled(keys, lambda at: [record.get(keys[at]) for record in data])
        # pandas and Arrow allow two columns of one name, which narwhals refuses.
        if hasattr(data, "iloc") and hasattr(data, "to_numpy") and hasattr(data, "columns"):
            return cls._labelled(list(data.columns), lambda at: data.iloc[:, at])
        if type(data).__module__ == "pyarrow.lib" and hasattr(data, "column_names"):
            return cls._labelled(data.column_names, data.column)
        if not isinstance(data, np.ndarray | list | tuple) and (frame := _data_frame(data)) is not None:
            return cls._labelled(frame.columns, lambda at: frame.get_column(frame.columns[at]))
        matrix = np.asarray(data, object if isinstance(data, list | tuple) else None)
        if matrix.ndim != 2:
            raise InputError(
                f"Rows must be a data frame, a dict of columns or a two-dimensional array, not "
                f"{type(data).__name__} with {matrix.ndim} dimensions."
            )
        return cls._labelled(range(matrix.shape[1]), lambda at: matrix[:, at])

    @classmethod
    def _labelled(cls, labels: Sequence[Any], column_at: Callable[[int], Any]) -> "Frame":
        texts = {each for each in labels if isinstance(each, str)}
        if texts or all(isinstance(each, Integral) for each in labels):
            names = [each if isinstance(each, str) else _name_of(each, texts) for each in labels]
        else:
            names = [f"x{at}" for at in range(len(labels))]

        def get(name: str) -> Any:
            if (count := names.count(name)) > 1:
                raise InputError(f"There are {count} columns called {name!r}. Rename or drop all but one.")
            if not count:
                raise unknown("column", name, names)
            return column_at(names.index(name))

        return cls(names, get, bool(texts) or not labels)

    def columns(self, wanted: Mapping[str, Kind], schema: Schema = NO_SCHEMA) -> dict[str, Column]:
        """The wanted columns, by name. A matrix without those names gives them in the order wanted."""
        if not wanted and self.names:  # a model without terms still needs to know how many rows there are
            name = min(self.names, key=list(self.names).count)
            return {name: np.zeros(len(to_column(self.get(name), "number")))}
        columns = {}
        for name, source in self.sources(list(wanted)).items():
            values = self.get(source)
            try:
                columns[name] = self.missing.masked(to_column(values, wanted[name], schema.conversion(name)))
            except InputError as error:
                raise InputError(f"Column {name!r}: {error}") from None
        return columns

    def sources(self, wanted: Sequence[str]) -> dict[str, str]:
        """The frame's own name for each of a formula's columns."""
        found = {name: f"x{name}" if name.isdigit() and name not in self.names else name for name in wanted}
        absent = [name for name in wanted if found[name] not in self.names]
        if not absent:
            return found
        if not self.is_named:
            places = {f"x{at}": name for at, name in enumerate(self.names)}
            if places.keys() >= set(wanted):
                warnings.warn(
                    f"No column is numbered {absent[0][1:]}, so x0 is taken to be the first column, x1 the "
                    "second, and so on. To match columns by name, write x7 for the column numbered 7.",
                    FitWarning,
                    stacklevel=2,
                )
                return {name: places[name] for name in wanted}
            is_matrix = list(places) == list(self.names)
            if len(wanted) == len(places) and (
                is_matrix or not any(re.fullmatch(r"x?\d+", n) for n in wanted)
            ):
                return dict(zip(wanted, self.names, strict=True))
        raise unknown("column", absent[0], self.names)


def _name_of(label: Any, taken: set[str]) -> str:
    return f"x{label}" if isinstance(label, Integral) and f"x{label}" not in taken else str(label)


@contextmanager
def as_input_error(what: str) -> Iterator[None]:
    """Turn any library's exception for data that it cannot convert into an InputError about `what`."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"{what} cannot be read ({type(error).__name__}: {error}).") from error


def _data_frame(data: Any) -> Any:
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def native(values: Any) -> Any:
    """The library's own column, if narwhals has wrapped it."""
    return values.to_native() if hasattr(values, "to_native") else values


def to_column(values: Any, kind: Kind | None, conversion: Conversion = PLAIN) -> Column:
    """Numbers and times as numbers, unless labels are wanted; anything else as labels.

    With no `kind`, truth values and categories are labels too.
    """
    if type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 1:
        return values
    few = values if type(values) is list else [values]
    if kind == "number" and len(few) < _FEW_VALUES and all(map(_is_plain_number, few)):
        return np.array(few, np.float64)
    with as_input_error("The values"):
        return _to_column(native(values), kind, conversion)


def _is_plain_number(value: Any) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**53)


def _to_column(values: Any, kind: Kind | None, conversion: Conversion) -> Column:
    if isinstance(values, Labels):
        return values
    if isinstance(values, Mapping | set | frozenset):
        raise InputError(f"A column must be a list or an array of values, not a {type(values).__name__}.")
    if isinstance(values, Iterator):
        values = list(values)
    if "extension<pandas." in str(getattr(values, "type", "")):  # periods or intervals, passed through Arrow
        is_coded = str(values.type).startswith("dictionary")
        values = (_decoded(values) if is_coded else values).to_pandas()
    if _holds_ranges(values):
        return _from_ranges(values, kind, conversion)
    if isinstance(getattr(values, "dtype", None), np.dtype):
        values = np.asarray(
            np.where(values.mask, np.array(None), values) if np.ma.is_masked(values) else values
        )
        if values.ndim != 1 or values.dtype.kind == "c":
            raise InputError(
                f"A column must be a one-dimensional array of real values, not {values.dtype} {values.shape}."
            )
        if values.dtype.kind == "f" or (values.dtype.kind in "iu" and kind != "label"):
            return values.astype(np.float64, copy=False)
        if values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] not in PER_SECOND:
            values = values.astype("datetime64[s]")
    elif np.isscalar(values) or values is None or isinstance(values, date | Decimal) or _is_range(values):
        values = [values]
    if isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype == object):
        first = next((each for each in values if isinstance(each, np.ndarray) or not is_missing(each)), None)
        # Arrow would give every time the type and the zone of the first.
        if isinstance(first, date) or _is_range(first):
            return _from_objects(list(values), kind, conversion)

    import pyarrow as pa

    try:
        array = values.to_arrow() if hasattr(values, "to_arrow") else values
        if not isinstance(array, pa.Array | pa.ChunkedArray):
            array = pa.array(array, from_pandas=True)
        column = from_arrow(array, kind)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        listed = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
        return _from_objects(listed, kind, conversion)
    return column if isinstance(column, Labels) else conversion.typed(column, array.type)


def _decoded(values: Any) -> Any:
    """An Arrow dictionary's values, row by row."""
    return (values.combine_chunks() if hasattr(values, "chunks") else values).dictionary_decode()


def _is_range(value: Any) -> bool:
    """Whether it is one of pandas' periods or intervals."""
    return type(value).__name__ in ("Period", "Interval")


def _holds_ranges(values: Any) -> bool:
    dtype = getattr(values, "dtype", None)
    inner = getattr(getattr(dtype, "categories", None), "dtype", dtype)
    return type(inner).__name__ in ("PeriodDtype", "IntervalDtype")


def _from_ranges(values: Any, kind: Kind | None, conversion: Conversion) -> Column:
    """A column of pandas' periods or intervals. Each distinct one is converted once."""
    codes, distinct = values.factorize()
    found = _from_objects([*distinct, None], kind, conversion)
    return found[codes]


def from_arrow(array: Any, kind: Kind | None) -> Column:
    """An Arrow array as `to_column` gives it, with every time in seconds and as if it were in UTC."""
    import pyarrow as pa

    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    if isinstance(array, pa.ExtensionArray):  # such as a UUID, or pandas' period
        if array.type.extension_name != "arrow.uuid":
            raise pa.ArrowNotImplementedError(f"the type {array.type}")
        return Labels.of(array.to_pylist())
    types, given = pa.types, array.type
    if types.is_nested(given):
        raise InputError(f"Each row must hold one number, time or text, not {given}.")
    if types.is_dictionary(given) and kind == "number" and not types.is_string(given.value_type):
        return from_arrow(array.dictionary_decode(), kind)
    if kind != "label":
        if types.is_date(given):
            array = array.cast(pa.timestamp("ms"))
        if types.is_timestamp(array.type) or types.is_duration(given):
            ticks = array.view(pa.int64()).cast(pa.float64(), safe=False)
            return arrow_values(ticks, np.nan) / PER_SECOND[array.type.unit]
        if types.is_time(given):  # of day
            ticks = array.cast(pa.time64("ns")).view(pa.int64()).cast(pa.float64(), safe=False)
            return arrow_values(ticks, np.nan) / PER_SECOND["ns"]
        if types.is_decimal(given):  # Arrow's own cast can miss the nearest float
            return arrow_values(array.cast(pa.string()).cast(pa.float64()), np.nan)
        is_number = types.is_integer(given) or types.is_floating(given)
        if is_number or types.is_null(given) or (kind and types.is_boolean(given)):
            return arrow_values(array.cast(pa.float64(), safe=False), np.nan)
    if types.is_decimal(given):
        array = array.cast(pa.decimal256(76, given.scale))  # the narrow ones cannot be encoded
    if not types.is_dictionary(given):
        array = array.dictionary_encode()
    names = ["" if is_missing(name) else as_text(name) for name in array.dictionary.to_pylist()]
    return Labels(arrow_values(array.indices.cast(pa.int32()), -1), names, "string" in str(given))


def arrow_values(array: Any, null: float) -> np.ndarray:
    """An Arrow array of float64 or int32. Its own `to_numpy` would first import pandas."""
    kind, start = np.dtype(np.float64 if array.type.bit_width == 64 else np.int32), array.offset
    if not len(array):
        return np.empty(0, kind)
    valid, data = array.buffers()
    values = np.frombuffer(data, kind, len(array), start * kind.itemsize)
    values.flags.writeable = False
    if not array.null_count:
        return values
    present = np.unpackbits(np.frombuffer(valid, np.uint8), count=start + len(array), bitorder="little")
    return np.where(present[start:], values, null)


def _from_objects(values: list[Any], kind: Kind | None, conversion: Conversion) -> Column:
    for each in values:
        if isinstance(each, list | dict | set | np.ndarray | complex):
            raise InputError(f"Each row must hold one number, time or text, not a {type(each).__name__}.")
    if kind == "label":
        return Labels.of(values)
    values = [each.start_time if type(each).__name__ == "Period" else each for each in values]
    if all(is_missing(each) or isinstance(each, Real | Decimal | date) for each in values):
        return np.array([np.nan if is_missing(each) else _number(each, conversion) for each in values])
    return Labels.of(values)


def _number(value: Any, conversion: Conversion) -> float:
    try:
        return conversion.moment(value) if isinstance(value, date) else float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
