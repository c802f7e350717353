"""CSV: the coordinator learns a file's habits from its first rows and cuts it; workers parse the pieces."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from ogam_core.data.columns import Column, Kind, Labels
from ogam_core.data.frames import arrow_values
from ogam_core.errors import InputError

from ....decoding import limits
from ....decoding.chunks import Decoded, Record
from ....decoding.csv_dialect import CsvDialect
from ....decoding.lines import LineQueue, Lines
from ....decoding.notation import NA, Notation
from ....decoding.text_columns import read_labels, read_numbers
from ..positions import PartitionValues
from .csv_layout import find_layout
from .encodings import is_utf8
from .headers import folded
from .request import ColumnRequest
from .text_reader import TextChunk, TextReader

_SAMPLE_ROWS = 1000
# Columns that the model does not use still show the file's decimal mark, and a few rows of them will do.
_GLANCE_ROWS = 20
_UNDECODED = re.compile("[\udc80-\udcff]")  # what surrogateescape makes of a byte that is not UTF-8
_TOTALS = re.compile(r"\s*(?:(?:grand )?totals?|sum|summe|gesamt)\s*:?\s*", re.IGNORECASE)
_TOTAL_WORD = re.compile("total|sum|gesamt", re.IGNORECASE)
_PLAIN = re.compile(r"\s*[-+]?[0-9.]*(?:[eE][-+]?[0-9]+)?\s*")


@dataclass(frozen=True)
class CsvField:
    index: int
    notation: Notation
    plain: bool  # the sample held only what Arrow can read as numbers directly


@dataclass(frozen=True)
class CsvChunk(TextChunk):
    dialect: CsvDialect
    fields: Mapping[str, CsvField]
    ends_in_totals: bool

    def decode_stored(self, columns: Mapping[str, Kind]) -> Decoded:
        fields = {name: self.fields[name] for name in columns}
        texts = {each.index for name, each in fields.items() if columns[name] == "label" or not each.plain}
        indices = {each.index for each in fields.values()}
        cells, faults = self.cells(indices, numbers=indices - texts)
        decoded: dict[str, Column] = {}
        for name, stored in fields.items():
            array = cells[stored.index]
            if columns[name] == "label":
                labels = read_labels(array)
                levels = [stored.notation.level(each) for each in labels.names]
                codes = np.array(
                    [code if level else -1 for code, level in enumerate(levels)] + [-1], np.int32
                )
                decoded[name] = Labels(codes[labels.codes], levels)
                continue
            if array.type == pa.float64():
                numbers = arrow_values(array, np.nan)
            else:
                numbers, more = read_numbers(array, name, stored.notation, self.where)
                faults = more | faults
            decoded[name] = stored.notation.masked(numbers)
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
        """The fields at `indices` by the quickest way that works; `numbers` may come back as floats."""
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

    def _mended(self, indices: Set[int]) -> tuple[Lines, dict[int, str]]:
        """The records with the odd ones written again, so that they alone cost Python's time."""
        lines, dialect, faults = self.lines, self.dialect, dict[int, str]()
        text, odd = lines.data.tobytes(), dialect.irregular(lines)
        if not is_utf8(text):
            accented = np.unique(np.searchsorted(lines.ends, np.flatnonzero(lines.data > 127), "right"))
            odd = np.union1d(odd, [at for at in accented.tolist() if not is_utf8(lines.record(at))]).astype(
                int
            )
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
        """The record's fields, or why it has none."""
        text = record.decode(errors="surrogateescape")
        fields, width = self.dialect.fields(text, indices), self.dialect.width
        if len(fields) != width:
            return f"has {'more' if len(fields) > width else 'fewer'} fields than the header"
        if not text.isascii() and any(_UNDECODED.search(fields[index]) for index in indices):
            return "not UTF-8 text (name the file's encoding with --encoding)"
        return fields


@dataclass(frozen=True)
class CsvFormat:
    name: str
    dialect: CsvDialect
    skipped_lines: int  # the title and the header
    keeps_empty_rows: bool
    notation: Notation = field(default_factory=Notation)
    constants: PartitionValues = field(default_factory=dict)
    fields: Mapping[str, CsvField] = field(default_factory=dict)
    worded: Sequence[Sequence[str]] = ()  # rows of the sample that hold a word like Total

    @property
    def quoting_delimiter(self) -> str | None:
        return None if self.dialect.quoting == "none" else self.dialect.delimiter

    def records(
        self, pieces: Iterator[bytes], is_start: bool, warn: Callable[[str], None]
    ) -> Iterator[Lines]:
        if is_start:
            pieces = chain([next(pieces, b"").split(b"\n", self.skipped_lines)[-1]], pieces)
        records, mark = self.dialect.records(pieces, warn), self.dialect.delimiter.encode()
        if not self.keeps_empty_rows:
            return (each.without_blanks(b' \t"' + mark) for each in records)
        if self.dialect.width > 1:
            return (each.without_blanks(b" \t".replace(mark, b"")) for each in records)
        return records

    def chunk(self, first_row: int, lines: Lines, is_last: Callable[[], bool]) -> CsvChunk:
        totals = self._is_totals(lines.record(len(lines) - 1)) and is_last()
        return CsvChunk(
            self.name, first_row, lines, self.constants, self.notation, self.dialect, self.fields, totals
        )

    def _is_totals(self, record: bytes) -> bool:
        """Whether the row starts with a word like Total, which its column does not otherwise use."""
        fields = self.dialect.fields(record.decode(errors="surrogateescape"))
        index, word = next(((index, each) for index, each in enumerate(fields) if each.strip()), (0, ""))
        if len(fields) != self.dialect.width or not _TOTALS.fullmatch(word):
            return False
        return not any(each[index] == word and each != fields for each in self.worded)


class CsvReader(TextReader):
    format: CsvFormat

    def __init__(
        self, name: str, partition: PartitionValues, pieces: Iterator[bytes], request: ColumnRequest
    ) -> None:
        options, head = request.options, next(pieces, b"")
        layout = find_layout(head.decode(errors="surrogateescape"), request, name)
        self.header, self.dialect = layout.header, layout.dialect
        self.format = CsvFormat(name, layout.dialect, layout.skipped_lines, request.keeps_empty_rows)
        width = self.dialect.width
        records = self.format.records(chain([head], pieces), True, request.warnings.about(name, "quotes"))
        super().__init__(
            name, partition, LineQueue(records, "\n".join(self.header).encode(errors="replace")), request
        )

        self.sample = [fields for fields in self.first_rows(_SAMPLE_ROWS) if len(fields) == width]
        # With two points and no comma, a value is more often an address or a version than millions.
        glanced = (each for fields in self.sample[:_GLANCE_ROWS] for each in fields)
        glance = Notation().settled(each for each in glanced if "," in each or each.count(".") == 1).decimal
        # Between commas, a quoted 1,2 in some other column is more likely a list than a number.
        glance = None if glance == self.dialect.delimiter else glance
        self._notation = Notation(
            options.decimal,
            options.date_order,
            NA if options.na is None else frozenset(options.na),
            likely_decimal=options.decimal or glance or options.usual("decimal"),
            trusts_point=self.dialect.delimiter != ";",
            likely_order=options.usual("date_order"),
        )
        worded = [
            each
            for each in self.sample
            if _TOTAL_WORD.search("".join(each)) and any(map(_TOTALS.fullmatch, each))
        ]
        self.format = replace(self.format, notation=self._notation, worded=worded)
        self.want(request)

    def want(self, request: ColumnRequest) -> None:
        named = set(map(folded, self.header))
        header = [*self.header, *(key for key in self.partition if folded(key) not in named)]
        try:
            indices = request.locate(header, self.name)
        except InputError as error:
            if _UNDECODED.search("".join(self.header)):
                raise InputError(f"{error} Its header is not UTF-8: name its --encoding.") from None
            raise
        width = self.dialect.width
        self.constants = {name: self.partition[header[at]] for name, at in indices.items() if at >= width}
        self._fields = {name: self.field(at) for name, at in indices.items() if at < width}
        self.format = replace(self.format, constants=self.constants, fields=self._fields)
        if request.options.usual("encoding") is None:
            for name, stored in self._fields.items():
                if name in request.kept or request.columns[name] == "label":
                    self.require_utf8(stored.index)

    def notation_of(self, name: str) -> Notation:
        return self._fields[name].notation

    def values(self, record: bytes) -> list[str]:
        return self.dialect.fields(record.decode(errors="surrogateescape"))

    def field(self, index: int) -> CsvField:
        values = dict.fromkeys(fields[index] for fields in self.sample)
        notation = self._notation.settled(values).with_content(values)
        plain = all(each in notation.na or _PLAIN.fullmatch(each) for each in values)
        return CsvField(index, notation, plain and notation.reads_points and notation.content != "dates")

    def require_utf8(self, index: int) -> None:
        """Code pages cannot be told apart, and a wrong guess would misspell the column's levels."""
        for fields in self.sample:
            if _UNDECODED.search(fields[index]):
                raise InputError(
                    f"Column {self.header[index]!r} of {self.name} is not UTF-8, and does not look like "
                    "Windows' cp1252. Name its encoding, such as --encoding cp1251 or --encoding shift_jis. "
                    "With --encoding utf-8, such rows are rejected."
                )
