"""A Dask DataFrame or a Polars LazyFrame, a part at a time. Neither library is imported."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ogam_core.data.frames import as_input_error
from ogam_core.errors import InputError

# Long enough to repay a block's fixed cost.
PART_ROWS = 250_000


def is_lazy(data: Any) -> bool:
    return _is_polars(data) or (_is_dask(data) and hasattr(data, "columns") and data.ndim == 2)


def parts(data: Any, beside: dict[str, Any], columns: Collection[str] = ()) -> Iterator[list[Any]]:
    """Each part of a lazy frame, followed by its share of each of the values `beside` it, such as y.

    If the frame has all these `columns`, only they are read.
    """
    with as_input_error("The rows"):
        names = list(data.collect_schema().names() if _is_polars(data) else data.columns)
        if columns and set(columns) <= set(names):
            names = [name for name in names if name in columns]
        # Computed apart from the frame, their rows might come in another order.
        joined: dict[str, list[str]] = {}
        for name, values in beside.items():
            if _is_dask(values) and _is_dask(data):
                series = [values] if values.ndim == 1 else [values[each] for each in values.columns]
                joined[name] = [f"{name} {at} beside the frame" for at in range(len(series))]
                data = data.assign(**dict(zip(joined[name], series, strict=True)))
            elif _is_dask(values) or _is_polars(values):
                raise InputError(f"{name} is lazy too, and cannot be matched with X. Make it a column of X.")
        held = {name: each for name, each in beside.items() if each is not None and name not in joined}
        start = 0
        for part in _computed(data, [*names, *(each for added in joined.values() for each in added)]):
            shares = {name: _rows(each, start, start + len(part)) for name, each in held.items()}
            shares |= {name: part[added] for name, added in joined.items()}
            start += len(part)
            yield [part[names] if joined else part, *map(shares.get, beside)]
        for name, values in held.items():
            if len(values) != start:
                raise InputError(f"X has {start} rows, and {name} has {len(values)}.")


def _computed(data: Any, names: list[str]) -> Iterator[Any]:
    """These columns of each part in turn. There is always one part, even if it is empty."""
    if _is_dask(data):
        yield from (each.compute() for each in data[names].to_delayed())
        return
    data, start = data.select(names), 0
    if hasattr(data, "collect_batches"):
        yield from data.collect_batches(chunk_size=PART_ROWS)
    else:  # before Polars 1.34
        while len(part := data.slice(start, PART_ROWS).collect()):
            start += len(part)
            yield part
    yield data.clear().collect()


def _rows(values: Any, start: int, stop: int) -> Any:
    if hasattr(values, "dask"):  # an array
        return np.asarray(values[start:stop])
    return getattr(values, "iloc", values)[start:stop]


def _is_dask(data: Any) -> bool:
    """Whether it is a Dask DataFrame or Series."""
    return (
        hasattr(type(data), "map_partitions") and hasattr(type(data), "to_delayed") and hasattr(data, "ndim")
    )


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars.") and type(data).__name__ == "LazyFrame"
