"""Avro records as JSON, so that their values are read by the same rules as any other message's."""

import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec

from ogam_core.data.columns import Kind
from ogam_core.errors import InputError

from .avro_types import TAG, TAGGED, Tagged, tagged
from .json_records import Unreadable

NEEDS_EXTRA = "Avro and the Schema Registry need the avro extra: pip install 'ogam[avro]'."

_encode = msgspec.json.Encoder(enc_hook=lambda value: value.meaning().text).encode


class AvroReader:
    def __init__(self, text: str, references: Sequence[str]) -> None:
        """`references` are the schemas that `text` names, each after those that it names."""
        try:
            from fastavro import parse_schema, schemaless_reader
            from fastavro.read import LOGICAL_READERS
        except ImportError:
            raise InputError(NEEDS_EXTRA) from None
        LOGICAL_READERS.update({f"{kind}-{TAG}": Tagged for kind in TAGGED})
        named: dict[str, Any] = {}
        for each in references:
            parse_schema(tagged(json.loads(each)), named)
        self._schema, self._read = parse_schema(tagged(json.loads(text)), named), schemaless_reader

    def document(self, body: bytes, columns: Mapping[str, Kind] | None = None) -> bytes:
        """The whole record, or only these columns of it. Raises Unreadable."""
        record = self._record(body)
        if columns is not None and isinstance(record, dict):
            record = {name: _value(_field(record, name), kind) for name, kind in columns.items()}
        try:
            return _encode(record)
        except RecursionError:
            raise Unreadable("not valid Avro for its schema") from None

    def is_factor(self, body: bytes, names: Iterable[str]) -> dict[str, bool]:
        """For those of these columns whose type decides it: enums and times. Raises Unreadable."""
        record, decided = self._record(body), {}
        for name in names:
            if type(value := _field(record, name)) is Tagged:
                if value.schema["type"] == "enum":
                    decided[name] = True
                elif value.meaning().number is not None:
                    decided[name] = False
        return decided

    def _record(self, body: bytes) -> Any:
        stream = io.BytesIO(body)
        try:
            record = self._read(stream, self._schema, None)
        except Exception:  # fastavro raises whatever the damaged bytes happen to lead to
            raise Unreadable("not valid Avro for its schema") from None
        if stream.tell() != len(body):
            raise Unreadable("not valid Avro for its schema")
        return record


def _field(record: Any, name: str) -> Any:
    node = record
    for part in name.split("."):
        node = node.get(part) if type(node) is dict else None
    return record.get(name) if node is None and type(record) is dict else node


def _value(value: Any, kind: Kind) -> Any:
    if type(value) is Tagged:
        text, number = value.meaning()
        return number if kind == "number" and number is not None else text
    if kind == "number" and type(value) is float and math.isinf(value):
        return str(value)  # JSON would make it null, which is missing
    return value
