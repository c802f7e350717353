"""From a Parquet or Feather file's row groups to the columns that a model reads."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from ogam_core.data.columns import Column, Kind, Labels
from ogam_core.errors import InputError
from ogam_core.model.reader import LONGEST_LEVEL

from ....decoding.notation import Notation
from ..positions import PartitionValues
from .checksums import Checksums, arrow_column, cell_hashes
from .columnar import ColumnarFile
from .request import ColumnRequest

# Rows decoded at a time: a megabyte a column.
_BATCH_ROWS = 1 << 17
# Bytes. Longer values are compared by their hashes, to save memory.
_LONGEST_COMPARED = 100


@dataclass(frozen=True)
class ColumnSelection:
    """Where in one file to find what was requested."""

    name: str
    kinds: Mapping[str, Kind]
    columns: Mapping[str, str]  # the formula's name -> the file's
    kept: Mapping[str, str]  # likewise
    partition: PartitionValues  # the columns that its folders stand for
    notation: Notation
    stored: Mapping[str, pa.Field]  # by the formula's name, for each wanted column that the file holds

    @classmethod
    def of(cls, file: ColumnarFile, partition: PartitionValues, request: ColumnRequest) -> "ColumnSelection":
        """Find the requested columns. Raises InputError if one is absent, or holds lists."""
        schema = flattened(pa.Table.from_batches([], file.schema)).schema
        partition = {key: text for key, text in partition.items() if key not in schema.names}
        header = [*schema.names, *partition]
        found = {name: header[index] for name, index in request.locate(header, file.name).items()}
        columns, kept = ({name: found[name] for name in each} for each in (request.columns, request.kept))
        stored = {name: schema.field(column) for name, column in columns.items() if column not in partition}
        selection = cls(file.name, request.columns, columns, kept, partition, request.notation(False), stored)
        for column in selection._stored():
            if pa.types.is_nested(kind := schema.field(column).type):
                raise InputError(f"{file.name}: column {column!r} holds {kind}, not numbers, times or text.")
        return selection

    @property
    def summed(self) -> dict[str, Kind]:
        """The columns that the checksums cover, by the file's names."""
        return {v: self.kinds[k] for k, v in self.columns.items() if v not in self.partition}

    def tables(self, file: ColumnarFile, groups: Iterable[int], rows: int = 0) -> Iterator[pa.Table]:
        """The wanted columns of these row groups, a batch at a time, under the file's names."""
        for batch in file.batches(groups, self._stored() or None, rows or _BATCH_ROWS):
            table = flattened(pa.Table.from_batches([batch]))
            for key in self.partition.keys() & {*self.columns.values(), *self.kept.values()}:
                table = table.append_column(key, pa.repeat(pa.scalar(self.partition[key], "str"), len(table)))
            if len(table):
                yield table

    def read(self, table: pa.Table) -> tuple[dict[str, list[Column]], Checksums]:
        """Each wanted column in pieces, by the formula's names, and the checksums of those in the file."""
        try:
            parts = {k: [self.column(k, each) for each in table[v].chunks] for k, v in self.columns.items()}
        except (pa.ArrowException, ValueError, OverflowError) as error:
            raise InputError(
                f"{self.name} has a column that is not numbers, times or text: {error}"
            ) from None
        return parts, Checksums.of({v: parts[k] for k, v in self.columns.items() if v not in self.partition})

    def column(self, name: str, array: pa.Array) -> Column:
        """One piece of a wanted column, as the model takes it."""
        found = arrow_column(array, self.kinds[name])
        if not isinstance(found, Labels):
            return found
        names = found.names
        if max(map(len, names), default=0) > LONGEST_LEVEL:
            names = [_shared(each) if len(each) > LONGEST_LEVEL else each for each in names]
        # A folder's name does not say whether its value is a string or a number.
        return Labels(found.codes, names, found.is_text if name in self.stored else None)

    def _stored(self) -> list[str]:
        wanted = dict.fromkeys([*self.columns.values(), *self.kept.values()])
        return [each for each in wanted if each not in self.partition]


@lru_cache(maxsize=16)
def _shared(text: str) -> str:
    """One copy of a long text for all the batches that hold it."""
    return text


def refuse_periods(file: str, field: pa.Field) -> None:
    """Refuse a column of pandas' periods. Parquet holds only their ordinals, which are not times."""
    if (field.metadata or {}).get(b"ARROW:extension:name") == b"pandas.period" or "pandas.period" in str(
        field.type
    ):
        raise InputError(
            f"{file}: column {field.name!r} holds pandas' periods, which are stored as bare counts. "
            "Save it with .dt.to_timestamp() or .astype(str)."
        )


def flattened(table: pa.Table) -> pa.Table:
    """The table with each field of a struct as a column named `outer.inner`."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def first_tables(tables: Iterator[pa.Table], rows: int) -> Iterator[pa.Table]:
    """The tables, cut off after so many rows in all."""
    while rows > 0 and (table := next(tables, None)) is not None:
        yield table.slice(0, rows)
        rows -= len(table)


def comparable_rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    """The rows as tuples whose values are equal, and in order, where the table's are."""
    return zip(*map(_comparable, table.columns), strict=True)


def _comparable(array: pa.ChunkedArray) -> list[Any]:
    with suppress(pa.ArrowException, ValueError, OverflowError):
        if array.nbytes <= _LONGEST_COMPARED * len(array):
            column = arrow_column(array, "number")
            if isinstance(column, Labels):
                return [column.names[code] if code >= 0 else "" for code in column.codes.tolist()]
            return np.nan_to_num(column, nan=np.inf).tolist()
    return [*map(hex, cell_hashes(array).tolist())]
