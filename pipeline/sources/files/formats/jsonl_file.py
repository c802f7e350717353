"""JSON Lines: one object a line."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from ogam_core.data.columns import Kind, Labels
from ogam_core.data.schema import Schema
from ogam_core.errors import InputError

from ....decoding.chunks import Decoded
from ....decoding.joined_records import JoinedRecords
from ....decoding.json_columns import decode_json, labels_of
from ....decoding.json_records import Unreadable, field_names, json_values, parse_object
from ....decoding.lines import LineQueue, Lines
from ....decoding.notation import Notation
from ..positions import PartitionValues
from .reader import EmptyFile
from .request import ColumnRequest
from .text_reader import TextChunk, TextReader

# A field that none of the first records has is taken for a slip in the formula.
SEARCHED_ROWS = 10_000


@dataclass(frozen=True)
class JsonlChunk(TextChunk):
    fields: Mapping[str, str]  # the formula's name -> the file's

    def decode_stored(self, columns: Mapping[str, Kind], schema: Schema) -> Decoded:
        fields = {self.fields[name]: kind for name, kind in columns.items()}
        records = JoinedRecords.of_lines(self.lines)
        decoded = decode_json(records, fields, self.notation, self.where, schema.renamed(self.fields))
        return Decoded({name: decoded.columns[self.fields[name]] for name in columns}, decoded.faults)

    def stored_texts(self, names: Sequence[str]) -> dict[str, Labels]:
        values, _ = json_values(self.lines.records(), {self.fields[name]: "label" for name in names})
        return {name: labels_of(values[self.fields[name]]) for name in names}


@dataclass(frozen=True)
class JsonlFormat:
    """How to read the rest of a JSON Lines file, as its first records have shown."""

    name: str
    notation: Notation
    constants: PartitionValues
    fields: Mapping[str, str]

    quoting_delimiter = None

    def records(
        self, pieces: Iterator[bytes], is_start: bool, warn: Callable[[str], None]
    ) -> Iterator[Lines]:
        return _records(pieces)

    def chunk(self, first_row: int, lines: Lines, is_last: Callable[[], bool]) -> JsonlChunk:
        return JsonlChunk(self.name, first_row, lines, self.constants, self.notation, self.fields)


def _records(pieces: Iterator[bytes]) -> Iterator[Lines]:
    return (Lines.of(each).without_blanks(b" \t") for each in pieces)


class JsonlReader(TextReader):
    """A JSON Lines file. Its columns are the fields of its first records."""

    def __init__(
        self, name: str, partition: PartitionValues, pieces: Iterator[bytes], request: ColumnRequest
    ) -> None:
        super().__init__(name, partition, LineQueue(_records(pieces)), request)
        self.want(request)

    def want(self, request: ColumnRequest) -> None:
        name, wanted = self.name, {*request.columns, *request.kept} - self.partition.keys()
        sample = self.queue.peek(SEARCHED_ROWS).records()
        if not sample or sample == [b"[]"]:
            raise EmptyFile(f"{name} is empty.")
        seen: dict[str, None] = {}
        # In an indented array, an object may have a line to itself, yet most lines end in commas.
        for record in () if sample[0].strip() in (b"[", b"{") else sample:
            with suppress(Unreadable):
                seen |= dict.fromkeys(field_names(parse_object(record)))
            if seen and wanted <= seen.keys():
                break
        labels = {*request.kept, *(column for column, kind in request.columns.items() if kind == "label")}
        if request.options.usual("encoding") is None:
            _require_utf8(name, sample, dict.fromkeys(labels, "label"))
        if not seen:
            raise InputError(
                f"{name} is not JSON Lines, which has one whole object on each line. "
                "Convert an array with jq -c '.[]', or indented objects with jq -c ."
            )
        header = [*seen, *(key for key in self.partition if key not in seen)]
        found = {column: header[index] for column, index in request.locate(header, name).items()}
        fields = {column: field for column, field in found.items() if field in seen}
        self.constants = {column: self.partition[key] for column, key in found.items() if key not in seen}
        self._notation = request.notation(spreadsheet=True)
        self.format = JsonlFormat(name, self._notation, self.constants, fields)

    def notation_of(self, name: str) -> Notation:
        return self._notation

    def values(self, record: bytes) -> list[str]:
        try:
            return [*map(str, parse_object(record).values())]
        except Unreadable:
            return [record.decode("latin-1")]


def _require_utf8(name: str, sample: Sequence[bytes], labels: Mapping[str, Kind]) -> None:
    """Refuse levels written in a code page. Records that are garbage in any encoding are only rejected."""
    _, faults = json_values(sample, labels)
    recoded = [sample[index].decode("latin-1").encode() for index in faults]
    if len(json_values(recoded, labels)[1]) < len(faults):
        raise InputError(
            f"{name} is not UTF-8. Name its encoding, such as --encoding cp1251 or --encoding shift_jis. "
            "With --encoding utf-8, the rows that are not UTF-8 are rejected."
        )
