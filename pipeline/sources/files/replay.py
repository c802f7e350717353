"""The rows of files as JSON messages, with every column."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from datetime import timedelta
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from ogam_core.data.columns import Labels
from ogam_core.data.levels import as_text
from ogam_core.data.survey import Survey
from ogam_core.data.times import parse_date
from ogam_core.errors import InputError

from ...decoding.json_records import Unreadable, parse_object
from ...decoding.notation import Ambiguous, Notation
from .formats.csv_chunks import CsvChunk
from .formats.csv_file import CsvReader
from .formats.encodings import UNDECODED
from .formats.jsonl_file import JsonlReader
from .formats.parquet_file import ParquetReader
from .formats.request import ColumnRequest
from .options import FileOptions
from .parts import Files
from .positions import PartitionValues

log = logging.getLogger("ogam.produce")

_CHUNK_ROWS = 20_000
_ENCODER = msgspec.json.Encoder(decimal_format="number", enc_hook=str)  # for pandas' times within lists
_JSON_NUMBER = r"^-?(?:0|[1-9][0-9]{0,99})(?:\.[0-9]+)?(?:[eE][-+]?[0-9][0-9]?)?$"
# A leading zero or plus marks a code, such as a postcode, which a number would spoil.
_CODE = re.compile(r"0[0-9]+|\+[0-9]+")


def as_messages(paths: Sequence[str], options: FileOptions) -> Iterator[bytes]:
    """A JSON message for each row. The files are checked now, and read as the messages are taken."""
    return _messages(Files(paths, ColumnRequest({}, options)), options)


def _messages(files: Files, options: FileOptions) -> Iterator[bytes]:
    notation = files.request.notation(spreadsheet=False)
    with closing(files):
        for part in files.parts:
            with closing(files.open(part)) as file:
                match file.reader:
                    case ParquetReader() as reader:
                        yield from (_ENCODER.encode(_sent(each, notation)) for each in reader.documents())
                    case JsonlReader() as reader:
                        while lines := reader.queue.take(_CHUNK_ROWS):
                            yield from (
                                _completed(each, part.partition, notation) for each in lines.records()
                            )
                    case CsvReader() as reader:
                        yield from _from_csv(reader, options)


def _sent(value: Any, notation: Notation) -> Any:
    """A value as it is sent: bytes as text, a duration in seconds, and null for what --na names."""
    if isinstance(value, dict):
        return {key: _sent(each, notation) for key, each in value.items()}
    if notation.na and value is not None and notation.is_missing(as_text(value).strip()):
        return None
    if isinstance(value, timedelta):
        return value.total_seconds()
    return as_text(value) if isinstance(value, bytes) else value


def _completed(record: bytes, partition: PartitionValues, notation: Notation) -> bytes:
    """A JSON record with its partition's columns added, and null for what --na names."""
    if partition or notation.na:
        with suppress(Unreadable, UnicodeError):
            return _ENCODER.encode(_sent({**partition, **parse_object(record)}, notation))
    return record


def _from_csv(reader: CsvReader, options: FileOptions) -> Iterator[bytes]:
    columns = [(name.strip(), index) for index, name in enumerate(reader.header) if name.strip()]
    for name, count in Counter(name for name, _ in columns).items():
        if count > 1:
            raise InputError(f"{reader.name} has more than one column {name!r}. Rename one of them.")
    if any(UNDECODED.search(name) for name, _ in columns):
        raise InputError(f"The header of {reader.name} is not UTF-8. Name its --encoding.")
    notations, numeric = {}, {}
    for name, index in columns:
        if options.encoding is None:
            reader.require_utf8(index)
        field, sample = reader.field(index), [fields[index] for fields in reader.sample]
        notations[name] = field.notation
        numeric[name] = _is_numeric(sample, field.notation) and not (field.plain and _has_versions(sample))

    warned = False
    while chunk := reader.take(_CHUNK_ROWS):
        assert isinstance(chunk, CsvChunk)
        cells, faults = chunk.cells({index for _, index in columns})
        values = []
        for name, index in columns:
            try:
                values.append(_values(cells[index].fill_null(""), notations[name], numeric[name]))
            except Ambiguous as doubt:
                raise InputError(f"{reader.name}, column {name!r}: {doubt}") from None
        if chunk.ends_in_totals:
            faults[len(chunk) - 1] = "a row of totals"
        for row, fields in enumerate(zip(*values, strict=True)):
            if row not in faults:
                yield _ENCODER.encode({**reader.partition, **dict(zip(notations, fields, strict=True))})
                continue
            if not warned:
                log.warning("%s: %s. Such rows are sent as they are written.", chunk.where(row), faults[row])
                warned = True
            yield chunk.lines.record(row)


def _has_versions(sample: Sequence[str]) -> bool:
    """Whether a model would tell apart values such as 1.1 and 1.10 in this column."""
    found = Survey(Labels.of(sample)).as_level()
    return found is not None and found.is_text


def _is_numeric(sample: Sequence[str], notation: Notation) -> bool:
    """Whether most of a column's values are numbers or dates, and none is a code."""
    votes = 0
    for text in map(str.strip, sample):
        if _CODE.fullmatch(text):
            return False
        try:
            number = notation.number(text)
        except Ambiguous:
            number = 0
        # Yes and no read as numbers too, but may be a factor's levels.
        votes += (
            0 if number is not None and math.isnan(number) else -1 if number is None or text.isalpha() else 1
        )
    return votes >= 0


def _values(cells: pa.Array, notation: Notation, numeric: bool) -> list[Any]:
    """The JSON values of one column of CSV text."""
    as_written = numeric and notation.reads_points and notation.content != "dates" and not notation.sentinels
    if as_written and pc.all(pc.match_substring_regex(cells, _JSON_NUMBER)).as_py():
        return msgspec.json.decode(f"[{','.join(cells.to_pylist())}]")
    encoded = cells.dictionary_encode()
    distinct = _typed(encoded.dictionary.to_pylist(), notation, numeric)
    return [distinct[code] for code in encoded.indices.to_numpy().tolist()]


def _typed(texts: list[str], notation: Notation, numeric: bool) -> list[Any]:
    if not numeric:
        truths = {"true": True, "false": False}
        return [truths.get(level.lower(), level or None) for level in map(notation.level, texts)]
    if notation.decimal is None:
        notation = notation.settled(texts)
    return [_number(text.strip(), notation) for text in texts]


def _number(text: str, notation: Notation) -> Any:
    """A JSON value that a consumer cannot misread: a number, an ISO time, null, or else the text."""
    if text in notation.na:
        return None
    if notation.content == "dates" and not (parse_date(text, "dmy") or parse_date(text, "mdy")):
        return text or None
    if (notation.reads_points or "." not in text) and re.match(_JSON_NUMBER, text):
        exact = msgspec.json.decode(text)  # a long id stays whole
        return None if exact in notation.sentinels else exact
    number = None if text.isalpha() or _CODE.fullmatch(text) else notation.number(text)
    if number is None or math.isinf(number):
        return text
    if math.isnan(number) or number in notation.sentinels:
        return None
    if re.match(r"\d{4}-\d\d-\d\d", text) and parse_date(text, "dmy"):
        return text
    return moment.isoformat() if (moment := notation.moment(text)) else number
