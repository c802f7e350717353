"""CSV: the coordinator learns a file's habits from its first rows and cuts it; workers parse the pieces."""

import re
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from ogam_core.data.columns import Column, Kind, Labels
from ogam_core.data.frames import arrow_values
from ogam_core.errors import InputError
from pipeline.decoding import limits
from pipeline.decoding.chunks import Decoded
from pipeline.decoding.lines import LineQueue, Lines, csv_records
from pipeline.decoding.notation import NA, Notation
from pipeline.decoding.text_columns import read_labels, read_numbers
from pipeline.sources.files.csv_layout import Layout, find_layout
from pipeline.sources.files.headers import folded, locate
from pipeline.sources.files.reader import Request, TextChunk, TextReader

_SAMPLE_ROWS = 1000
# Columns that the model does not use still show the file's decimal mark, and a few rows of them will do.
_GLANCE_ROWS = 20
_UNDECODED = re.compile("[\udc80-\udcff]")  # what surrogateescape makes of a byte that is not UTF-8
_TOTALS = re.compile(r"\s*(?:(?:grand )?totals?|sum|summe|gesamt)\s*:?\s*", re.IGNORECASE)
_PLAIN = re.compile(r"\s*[-+]?[0-9.]*(?:[eE][-+]?[0-9]+)?\s*")


@dataclass(frozen=True)
class Field:
    index: int
    notation: Notation
    plain: bool  # the sample held only what Arrow can read as numbers directly


@dataclass(frozen=True)
class CsvChunk(TextChunk):
    layout: Layout
    fields: Mapping[str, Field]
    ends_in_totals: bool

    def decode(self, columns: Mapping[str, Kind]) -> Decoded:
        fields = {name: self.fields[name] for name in columns}
        texts = {each.index for name, each in fields.items() if columns[name] == "label" or not each.plain}
        indices = {each.index for each in fields.values()}
        cells, faults = self.cells(indices, numbers=indices - texts)
        decoded: dict[str, Column] = {}
        for name, field in fields.items():
            array = cells[field.index]
            if columns[name] == "label":
                labels = read_labels(array)
                levels = [field.notation.level(each) for each in labels.names]
                codes = np.array(
                    [code if level else -1 for code, level in enumerate(levels)] + [-1], np.int32
                )
                decoded[name] = Labels(codes[labels.codes], levels)
                continue
            if array.type == pa.float64():
                numbers = arrow_values(array, np.nan)
            else:
                numbers, more = read_numbers(array, name, field.notation, self.where)
                faults = more | faults
            sentinels = field.notation.sentinels
            decoded[name] = np.where(np.isin(numbers, sentinels), np.nan, numbers) if sentinels else numbers
        if self.ends_in_totals:
            faults[len(self) - 1] = "a row of totals"
        return Decoded(decoded, faults)

    def texts(self, names: Sequence[str]) -> dict[str, Labels]:
        cells, _ = self.cells({self.fields[name].index for name in names})
        return {name: read_labels(cells[self.fields[name].index]) for name in names}

    def cells(
        self, indices: Set[int], numbers: Set[int] = frozenset()
    ) -> tuple[dict[int, pa.Array], dict[int, str]]:
        """The fields at `indices` by the quickest way that works; `numbers` may come back as floats."""
        if not self.layout.padded:
            for typed in [numbers, set()] if numbers else [numbers]:
                if (cells := self._by_arrow(indices, typed)) is not None:
                    return cells, {}
        return self._by_record(indices)

    def _by_arrow(self, indices: Set[int], numbers: Set[int]) -> dict[int, pa.Array] | None:
        types = {str(index): pa.float64() if index in numbers else pa.string() for index in indices}
        longest = int(np.diff(self.lines.ends, prepend=0).max())
        missing = {""}.union(*(each.notation.na for each in self.fields.values()))
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(self.lines.data),
                arrow_csv.ReadOptions(
                    column_names=[*map(str, range(len(self.layout.header)))],
                    use_threads=False,
                    block_size=max(limits.MIB, 2 * longest),
                ),
                arrow_csv.ParseOptions(
                    delimiter=self.layout.delimiter,
                    newlines_in_values=bool(np.count_nonzero(self.lines.data == 10) > len(self)),
                ),
                arrow_csv.ConvertOptions(
                    column_types=types, include_columns=[*types], null_values=[*missing]
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != len(self):  # an unclosed quote ran into the next record
            return None
        return {index: table[str(index)].combine_chunks() for index in indices}

    def _by_record(self, indices: Set[int]) -> tuple[dict[int, pa.Array], dict[int, str]]:
        width, faults, rows = len(self.layout.header), {}, []
        for row, record in enumerate(self.lines.records()):
            text = record.decode(errors="surrogateescape")
            fields: Sequence[str | None] = self.layout.fields(text)
            if len(fields) != width:
                faults[row] = f"has {'more' if len(fields) > width else 'fewer'} fields than the header"
            elif not text.isascii() and any(_UNDECODED.search(fields[index] or "") for index in indices):
                faults[row] = "not UTF-8 text (name the file's encoding with --encoding)"
            rows.append([None] * width if row in faults else fields)
        return {index: pa.array([fields[index] for fields in rows], pa.string()) for index in indices}, faults


class CsvReader(TextReader):
    def __init__(self, name: str, pieces: Iterator[bytes], request: Request) -> None:
        options, wanted = request.options, [*request.columns, *request.kept]
        head = next(pieces, b"")
        if options.encoding is None and _names_columns_in_cp1252(head, wanted):
            head, pieces = _from_cp1252(head), map(_from_cp1252, pieces)
        self.layout = layout = find_layout(
            head.decode(errors="surrogateescape"), wanted, options.delimiter, name
        )
        width = len(layout.header)
        body = head.split(b"\n", layout.skipped_lines)[-1]
        records = csv_records(chain([body], pieces), layout.delimiter, width, layout.padded)
        if not request.keeps_empty_rows:
            records = (each.without_blanks(b' \t"' + layout.delimiter.encode()) for each in records)
        elif width > 1:
            records = (
                each.without_blanks(b" \t".replace(layout.delimiter.encode(), b"")) for each in records
            )
        super().__init__(name, LineQueue(records, "\n".join(layout.header).encode(errors="replace")))

        rows = (each.decode(errors="surrogateescape") for each in self.queue.peek(_SAMPLE_ROWS).records())
        self.sample = [fields for fields in map(layout.fields, rows) if len(fields) == width]
        # With two points and no comma, a value is more often an address or a version than millions.
        glanced = (each for fields in self.sample[:_GLANCE_ROWS] for each in fields)
        glance = Notation().settled(each for each in glanced if "," in each or each.count(".") == 1).decimal
        self._notation = Notation(
            options.decimal,
            options.date_order,
            NA if options.na is None else frozenset(options.na),
            # Between commas, a quoted 1,2 in some other column is more likely a list than a number.
            likely_decimal=options.decimal or (None if glance == layout.delimiter else glance),
            trusts_point=layout.delimiter != ";",
        )
        try:
            indices = locate(request.columns, layout.header, name) | locate(request.kept, layout.header, name)
        except InputError as error:
            if _UNDECODED.search("".join(layout.header)):
                raise InputError(f"{error} Its header is not UTF-8: try --encoding cp1252.") from None
            raise
        self._fields = {column: self.field(index) for column, index in indices.items()}
        if options.encoding is None:
            for column, index in indices.items():
                if column in request.kept or request.columns[column] == "label":
                    self.require_utf8(index)

    def field(self, index: int) -> Field:
        values = dict.fromkeys(fields[index] for fields in self.sample)
        notation = self._notation.settled(values).with_content(values)
        plain = all(each in notation.na or _PLAIN.fullmatch(each) for each in values)
        return Field(index, notation, plain and notation.reads_points and notation.content != "dates")

    def require_utf8(self, index: int) -> None:
        """Code pages cannot be told apart, and a wrong guess would misspell the column's levels."""
        for fields in self.sample:
            if _UNDECODED.search(fields[index]):
                guess = fields[index].encode(errors="surrogateescape").decode("cp1252", "replace")
                raise InputError(
                    f"{self.name} is not UTF-8. Name its encoding: with --encoding cp1252 (Windows in the "
                    f"Americas and western Europe), column {self.layout.header[index]!r} holds "
                    f"{guess[:60]!r}. With --encoding utf-8, such rows are rejected."
                )

    def chunk(self, first_row: int, lines: Lines) -> CsvChunk:
        totals = self._is_totals(lines.record(len(lines) - 1)) and not len(self.queue.peek(1))
        return CsvChunk(self.name, first_row, lines, self.layout, self._fields, totals)

    def _is_totals(self, record: bytes) -> bool:
        """Whether the row starts with a word like Total, which its column does not otherwise use."""
        fields = self.layout.fields(record.decode(errors="surrogateescape"))
        index, word = next(((index, each) for index, each in enumerate(fields) if each.strip()), (0, ""))
        if len(fields) != len(self.layout.header) or not _TOTALS.fullmatch(word):
            return False
        return not any(each[index] == word and each != fields for each in self.sample)


def _names_columns_in_cp1252(head: bytes, wanted: Sequence[str]) -> bool:
    """Whether the formula's own accented names show the file to be in Windows' western code page."""
    accented = [folded(name) for name in wanted if not name.isascii()]
    if not accented:
        return False
    as_utf8, as_cp1252 = (folded(head[:65536].decode(each, "replace")) for each in ("utf-8", "cp1252"))
    return all(name in as_cp1252 and name not in as_utf8 for name in accented)


def _from_cp1252(piece: bytes) -> bytes:
    return piece.decode("cp1252", "replace").encode()
