"""Columns from any data frame, mapping of arrays, list of records or matrix."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import Any

import numpy as np

from ogam_core.data.columns import Column, Kind, Labels, is_missing, seconds
from ogam_core.errors import InputError, unknown

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


@dataclass(frozen=True)
class Frame:
    names: Sequence[str]
    get: Callable[[str], Any]
    is_named: bool = True  # a matrix's columns are only called x0, x1, ...

    @classmethod
    def of(cls, data: Any) -> "Frame":
        if isinstance(data, Mapping):
            return cls(list(data), data.__getitem__)
        if isinstance(data, np.ndarray) and data.dtype.names:
            return cls(data.dtype.names, data.__getitem__)
        if isinstance(data, list) and data and isinstance(data[0], Mapping):
            names = list(dict.fromkeys(name for record in data for name in record))
            return cls(names, lambda name: [record.get(name) for record in data])
        if not isinstance(data, np.ndarray | list | tuple) and (frame := _data_frame(data)) is not None:
            if any(isinstance(name, str) for name in frame.columns):
                return cls(frame.columns, frame.get_column)
            places = {f"x{at}": name for at, name in enumerate(frame.columns)}
            return cls(list(places), lambda name: frame.get_column(places[name]), False)
        matrix = np.asarray(data, object if isinstance(data, list | tuple) else None)
        if matrix.ndim != 2:
            raise InputError(
                f"Rows must be a data frame, a dict of columns or a two-dimensional array, not "
                f"{type(data).__name__} with {matrix.ndim} dimensions."
            )
        return cls([f"x{at}" for at in range(matrix.shape[1])], lambda name: matrix[:, int(name[1:])], False)

    def columns(self, wanted: Mapping[str, Kind]) -> dict[str, Column]:
        """The wanted columns, by name. A matrix without those names gives them in the order wanted."""
        source = {name: name for name in wanted}
        if not self.is_named and len(wanted) == len(self.names) and not set(wanted) <= set(self.names):
            source = dict(zip(wanted, self.names, strict=True))
        for name in source.values():
            if name not in self.names:
                raise unknown("column", name, self.names)
        if not wanted and self.names:  # a model without terms still needs to know how many rows there are
            return {self.names[0]: to_column(self.get(self.names[0]), "number")}
        return {name: to_column(self.get(source[name]), kind) for name, kind in wanted.items()}

    def default_terms(self, leave_out: str | None) -> str:
        """A smooth term for each column of numbers or times, and a factor for every other."""
        terms = []
        for name in self.names:
            if not isinstance(name, str) or not re.fullmatch("[^`]+", name):
                raise InputError(f"The column name {name!r} cannot be used in a formula. Rename the column.")
            if name != leave_out:
                is_smooth = isinstance(to_column(self.get(name), None), np.ndarray)
                terms.append(f"{'s' if is_smooth else 'C'}(`{name}`)")
        return " + ".join(terms)


def _data_frame(data: Any) -> Any:
    import narwhals

    if type(data).__name__ == "RecordBatch":
        import pyarrow

        data = pyarrow.table(data)
    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, narwhals.DataFrame) else None


def to_column(values: Any, kind: Kind | None) -> Column:
    """Numbers and times as numbers, unless labels are wanted; anything else as labels.

    With no `kind`, truth values and categories are labels too.
    """
    if hasattr(values, "to_native"):
        values = values.to_native()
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
        if values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] not in _PER_SECOND:
            values = values.astype("datetime64[s]")
    elif np.isscalar(values) or values is None or isinstance(values, date):
        values = [values]

    import pyarrow as pa

    try:
        array = values.to_arrow() if hasattr(values, "to_arrow") else values
        if not isinstance(array, pa.Array | pa.ChunkedArray):
            array = pa.array(array, from_pandas=True)
        return from_arrow(array, kind)
    except (pa.ArrowException, OverflowError, TypeError):
        return _from_objects(list(values), kind)


def from_arrow(array: Any, kind: Kind | None) -> Column:
    import pyarrow as pa

    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    types, given = pa.types, array.type
    if kind != "label":
        if types.is_date(given):
            array = array.cast(pa.timestamp("ms"))
        if types.is_timestamp(array.type) or types.is_duration(given):
            ticks = array.view(pa.int64()).cast(pa.float64(), safe=False)
            return arrow_values(ticks, np.nan) / _PER_SECOND[array.type.unit]
        is_number = types.is_integer(given) or types.is_floating(given) or types.is_decimal(given)
        if is_number or types.is_null(given) or (kind and types.is_boolean(given)):
            return arrow_values(array.cast(pa.float64(), safe=False), np.nan)
    if not types.is_dictionary(given):
        array = array.dictionary_encode()
    names = ["" if is_missing(name) else str(name) for name in array.dictionary.to_pylist()]
    return Labels(arrow_values(array.indices.cast(pa.int32()), -1), names)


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


def _from_objects(values: list[Any], kind: Kind | None) -> Column:
    if kind != "label" and all(is_missing(each) or isinstance(each, Real | date) for each in values):
        numbers = (seconds(each) if isinstance(each, date) and each == each else each for each in values)
        return np.array([np.nan if is_missing(each) else float(str(each * 1)) for each in numbers])
    return Labels.of(values)
