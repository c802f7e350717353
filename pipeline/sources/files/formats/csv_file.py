"""CSV: the coordinator learns a file's habits from its first rows and cuts it; workers parse the pieces."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

from ogam_core.errors import InputError

from ....decoding.csv_dialect import CsvDialect
from ....decoding.lines import LineQueue, Lines
from ....decoding.notation import NA, Notation
from ..positions import PartitionValues
from .csv_chunks import CsvChunk, CsvField
from .csv_layout import CsvLayout, find_layout
from .encodings import UNDECODED
from .headers import folded
from .reader import SAMPLE_ROWS
from .request import ColumnRequest
from .text_reader import TextReader

# Columns that the model does not use still show the file's decimal mark, and a few rows of them will do.
_DECIMAL_ROWS = 20
_TOTALS = re.compile(r"\s*(?:(?:grand )?totals?|sum|summe|gesamt)\s*:?\s*", re.IGNORECASE)
_TOTAL_WORD = re.compile("total|sum|gesamt", re.IGNORECASE)
_PLAIN = re.compile(r"\s*[-+]?[0-9.]*(?:[eE][-+]?[0-9]+)?\s*")


def header_text(names: Sequence[str]) -> bytes:
    """What a header adds to the checksum of its file."""
    return "\n".join(names).encode(errors="replace")


@dataclass(frozen=True)
class CsvFormat:
    """How to cut and parse the rest of a CSV file, as its first rows have shown."""

    name: str
    layout: CsvLayout
    keeps_empty_rows: bool
    notation: Notation = field(default_factory=Notation)
    constants: PartitionValues = field(default_factory=dict)
    fields: Mapping[str, CsvField] = field(default_factory=dict)
    rows_with_totals: Sequence[Sequence[str]] = ()  # rows of the sample that hold a word like Total

    @property
    def dialect(self) -> CsvDialect:
        return self.layout.dialect

    @property
    def quoting_delimiter(self) -> str | None:
        return None if self.dialect.quoting == "none" else self.dialect.delimiter

    def records(
        self, pieces: Iterator[bytes], is_start: bool, warn: Callable[[str], None]
    ) -> Iterator[Lines]:
        if is_start:
            pieces = chain([next(pieces, b"").split(b"\n", self.layout.skipped_lines)[-1]], pieces)
        records, mark = self.dialect.records(pieces, warn), self.dialect.delimiter.encode()
        if not self.keeps_empty_rows:
            return (each.without_blanks(b' \t"' + mark) for each in records)
        if self.dialect.width > 1:
            return (each.without_blanks(b" \t".replace(mark, b"")) for each in records)
        return records

    def chunk(self, first_row: int, lines: Lines, is_last: Callable[[], bool]) -> CsvChunk:
        totals = self._is_totals(lines.record(len(lines) - 1)) and is_last()
        return CsvChunk(
            self.name,
            first_row,
            lines,
            self.constants,
            self.notation,
            self.dialect,
            self.fields,
            totals,
            self.layout.may_have_row_names,
        )

    def _is_totals(self, record: bytes) -> bool:
        """Whether the row starts with a word like Total, which its column does not otherwise use."""
        fields = self.dialect.fields(record.decode(errors="surrogateescape"))
        index, word = next(((index, each) for index, each in enumerate(fields) if each.strip()), (0, ""))
        if len(fields) != self.dialect.width or not _TOTALS.fullmatch(word):
            return False
        return not any(each[index] == word and each != fields for each in self.rows_with_totals)


class CsvReader(TextReader):
    """A CSV file. Its layout and notation are told from its first rows."""

    format: CsvFormat

    def __init__(
        self, name: str, partition: PartitionValues, pieces: Iterator[bytes], request: ColumnRequest
    ) -> None:
        options, head = request.options, next(pieces, b"")
        layout = find_layout(head.decode(errors="surrogateescape"), request, name)
        self.header, self.dialect = layout.header, layout.dialect
        self.format = CsvFormat(name, layout, request.keeps_empty_rows)
        width = self.dialect.width
        records = self.format.records(chain([head], pieces), True, request.warnings.about(name, "quotes"))
        super().__init__(name, partition, LineQueue(records, header_text(self.header)), request)

        self.sample = [fields for fields in self.first_rows(SAMPLE_ROWS) if len(fields) == width]
        self._notation = Notation(
            options.decimal,
            options.date_order,
            NA if options.na is None else frozenset(options.na),
            likely_decimal=options.decimal or self._usual_decimal() or options.usual("decimal"),
            trusts_point=self.dialect.delimiter != ";",
            likely_order=options.usual("date_order"),
        )
        rows_with_totals = [
            each
            for each in self.sample
            if _TOTAL_WORD.search("".join(each)) and any(map(_TOTALS.fullmatch, each))
        ]
        self.format = replace(self.format, notation=self._notation, rows_with_totals=rows_with_totals)
        self.want(request)

    def _usual_decimal(self) -> str | None:
        """The decimal mark that the first rows show in any column, if they show one."""
        values = (each for fields in self.sample[:_DECIMAL_ROWS] for each in fields)
        # With two points and no comma, a value is more often an address or a version than millions.
        mark = Notation().settled(each for each in values if "," in each or each.count(".") == 1).decimal
        # Between commas, a quoted 1,2 in some other column is more likely a list than a number.
        return None if mark == self.dialect.delimiter else mark

    def want(self, request: ColumnRequest) -> None:
        named = set(map(folded, self.header))
        header = [*self.header, *(key for key in self.partition if folded(key) not in named)]
        try:
            indices = request.locate(header, self.name)
        except InputError as error:
            if UNDECODED.search("".join(self.header)):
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
        """How the column at this index is written, to judge by the sample."""
        values = dict.fromkeys(fields[index] for fields in self.sample)
        notation = self._notation.settled(values).with_content(values)
        plain = all(each in notation.na or _PLAIN.fullmatch(each) for each in values)
        return CsvField(index, notation, plain and notation.reads_points and notation.content != "dates")

    def require_utf8(self, index: int) -> None:
        """Refuse a column of levels in an unknown code page, which a guess could misspell."""
        for fields in self.sample:
            if UNDECODED.search(fields[index]):
                raise InputError(
                    f"Column {self.header[index]!r} of {self.name} is not UTF-8, and does not look like "
                    "Windows' cp1252. Name its encoding, such as --encoding cp1251 or --encoding shift_jis. "
                    "With --encoding utf-8, such rows are rejected."
                )
