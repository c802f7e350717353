"""CSV records to columns. Arrow parses them, after Python has written the irregular ones again."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

from ogam_core.data.columns import Column, Kind, Labels
from ogam_core.data.frames import arrow_values
from ogam_core.data.schema import Schema

from ....decoding import limits
from ....decoding.chunks import Decoded, Record
from ....decoding.csv_dialect import CsvDialect
from ....decoding.lines import Lines
from ....decoding.notation import Notation
from ....decoding.text_columns import read_labels, read_numbers
from .encodings import UNDECODED, is_utf8
from .text_reader import TextChunk


@dataclass(frozen=True)
class CsvField:
    """Where a wanted column is in a record, and how its values are written."""

    index: int
    notation: Notation
    plain: bool  # the sample held only what Arrow can read as numbers directly


@dataclass(frozen=True)
class CsvChunk(TextChunk):
    dialect: CsvDialect
    fields: Mapping[str, CsvField]
    ends_in_totals: bool
    may_have_row_names: bool

    def decode_stored(self, columns: Mapping[str, Kind], schema: Schema) -> Decoded:
        fields = {name: self.fields[name] for name in columns}
        texts = {each.index for name, each in fields.items() if columns[name] == "label" or not each.plain}
        indices = {each.index for each in fields.values()}
        cells, faults = self.cells(indices, numbers=indices - texts)
        decoded: dict[str, Column] = {}
        for name, stored in fields.items():
            array, notation = cells[stored.index], stored.notation.for_column(name, schema)
            if columns[name] == "label":
                labels = read_labels(array)
                levels = [notation.level(each) for each in labels.names]
                codes = np.array(
                    [code if level else -1 for code, level in enumerate(levels)] + [-1], np.int32
                )
                decoded[name] = Labels(codes[labels.codes], levels)
                continue
            if array.type == pa.float64():
                numbers = arrow_values(array, np.nan)
            else:
                numbers, more = read_numbers(array, name, notation, self.where)
                if self.may_have_row_names:
                    more = {row: f"{why} (the first field may be R's row name)" for row, why in more.items()}
                faults = more | faults
            decoded[name] = notation.masked(numbers)
        if self.ends_in_totals:
            faults[len(self) - 1] = "a row of totals"
        return Decoded(decoded, faults)

    def stored_texts(self, names: Sequence[str]) -> dict[str, Labels]:
        cells, _ = self.cells({self.fields[name].index for name in names})
        return {name: read_labels(cells[self.fields[name].index]) for name in names}

    def records(self, indices: Sequence[int]) -> list[Record]:
        records = super().records(indices)
        for at, record in enumerate(records):
            if len(cells := self.dialect.fields(record.text)) == self.dialect.width:
                records[at] = replace(record, values={k: cells[v.index] for k, v in self.fields.items()})
        return records

    def cells(
        self, indices: Set[int], numbers: Set[int] = frozenset()
    ) -> tuple[dict[int, pa.Array], dict[int, str]]:
        """The fields at `indices` as text, and the faults by row. Those in `numbers` may come as floats."""
        if not self.dialect.padded:
            is_standard = not len(self.dialect.escapes(self.lines))
            if is_standard and (cells := self._by_arrow(self.lines, indices, numbers)) is not None:
                return cells, {}
            lines, faults = self._mended(indices)
            for typed in [numbers, set()] if numbers and lines is not self.lines else [set()]:
                if (cells := self._by_arrow(lines, indices, typed)) is not None:
                    return cells, faults
        rows = [self._fields_of(record, indices) for record in self.lines.records()]
        faults = {row: each for row, each in enumerate(rows) if isinstance(each, str)}
        columns = {at: [None if isinstance(each, str) else each[at] for each in rows] for at in indices}
        return {at: pa.array(values, pa.string()) for at, values in columns.items()}, faults

    def _by_arrow(self, lines: Lines, indices: Set[int], numbers: Set[int]) -> dict[int, pa.Array] | None:
        """The fields at `indices`, or None if Arrow cannot parse every record."""
        types = {str(index): pa.float64() if index in numbers else pa.string() for index in indices}
        longest = int(np.diff(lines.ends, prepend=0).max())
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(lines.data),
                arrow_csv.ReadOptions(
                    column_names=[*map(str, range(self.dialect.width))],
                    use_threads=False,
                    block_size=max(limits.MIB, 2 * longest),
                ),
                arrow_csv.ParseOptions(
                    delimiter=self.dialect.delimiter,
                    quote_char=self.dialect.quoting != "none" and '"',
                    newlines_in_values=bool(np.count_nonzero(lines.data == 10) > len(self)),
                ),
                arrow_csv.ConvertOptions(
                    column_types=types, include_columns=[*types], null_values=["", *self.notation.na]
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != len(self):  # an unclosed quote ran into the next record
            return None
        return {index: table[str(index)].combine_chunks() for index in indices}

    def _irregular(self) -> NDArray[np.intp]:
        """The records that Arrow may refuse or misread: for their quotes, their width or their encoding."""
        lines = self.lines
        found = self.dialect.irregular(lines)
        if is_utf8(lines.data.tobytes()):
            return found
        accented = np.unique(np.searchsorted(lines.ends, np.flatnonzero(lines.data > 127), "right"))
        return np.union1d(found, accented[[not is_utf8(lines.record(at)) for at in accented.tolist()]])

    def _mended(self, indices: Set[int]) -> tuple[Lines, dict[int, str]]:
        """The records with the irregular ones written as standard CSV, and the faults of those."""
        lines, dialect, faults = self.lines, self.dialect, dict[int, str]()
        text, odd = lines.data.tobytes(), self._irregular()
        if not len(odd):
            return lines, faults
        starts = lines.starts
        pieces, done, lengths = [], 0, lines.ends - starts
        for row, start, end in zip(odd.tolist(), starts[odd].tolist(), lines.ends[odd].tolist(), strict=True):
            cells = [""] * dialect.width
            if isinstance(fields := self._fields_of(text[start : end - 1], indices), str):
                faults[row] = fields
            else:
                for at in indices:
                    cells[at] = fields[at]
            if dialect.quoting != "none":
                cells = ['"' + each.replace('"', '""') + '"' for each in cells]
            pieces += [text[done:start], f"{dialect.delimiter.join(cells)}\n".encode()]
            done, lengths[row] = end, len(pieces[-1])
        data = np.frombuffer(b"".join([*pieces, text[done:]]), np.uint8)
        return Lines(data, np.cumsum(lengths, dtype=np.int32)), faults

    def _fields_of(self, record: bytes, indices: Set[int]) -> list[str] | str:
        """The record's fields, or else the reason why it cannot be read."""
        text = record.decode(errors="surrogateescape")
        fields, width = self.dialect.fields(text, indices), self.dialect.width
        if len(fields) != width:
            return f"has {'more' if len(fields) > width else 'fewer'} fields than the header"
        if not text.isascii() and any(UNDECODED.search(fields[index]) for index in indices):
            return "not UTF-8 text (name the file's encoding with --encoding)"
        return fields
