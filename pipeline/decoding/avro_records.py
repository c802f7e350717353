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
from .json_records import Unreadable, look_up

NEEDS_EXTRA = "Avro and the Schema Registry need the avro extra: pip install 'ogam[avro]'."

_encode = msgspec.json.Encoder(enc_hook=lambda value: value.meaning().text).encode


class AvroReader:
    """Reads the messages that were written with one schema."""

    def __init__(self, text: str, references: Sequence[str]) -> None:
        """Parse the schema `text`. `references` are those that it names, each after those that they name."""
        try:
            from fastavro import parse_schema, schemaless_reader
            from fastavro.read import LOGICAL_READERS
        except ImportError:
            raise InputError(NEEDS_EXTRA) from None
        LOGICAL_READERS.update({f"{kind}-{TAG}": Tagged for kind in TAGGED})
        named: dict[str, Any] = {}
        for each in references:
            parse_schema(tagged(json.loads(each)), named)
        # fastavro keeps the references only with a record, and a schema may be a union or a bare name. A
        # record of one field is written exactly as that field is.
        fields = [{"name": "value", "type": tagged(json.loads(text))}]
        wrapper = {"type": "record", "name": "OgamMessage", "fields": fields}
        self._schema, self._read = parse_schema(wrapper, named), schemaless_reader

    def document(self, body: bytes, columns: Mapping[str, Kind] | None = None) -> bytes:
        """The record as JSON: whole, or only these columns of it. Raises Unreadable."""
        record = self._record(body)
        if columns is not None and isinstance(record, dict):
            record = {name: _value(look_up(record, name), kind) for name, kind in columns.items()}
        try:
            return _encode(record)
        except RecursionError:
            raise Unreadable("not valid Avro for its schema") from None

    def is_factor(self, body: bytes, names: Iterable[str]) -> dict[str, bool]:
        """Whether each column is a factor, for those whose type decides it: enums and times.

        Raises Unreadable.
        """
        record, decided = self._record(body), {}
        for name in names:
            if type(value := look_up(record, name)) is Tagged:
                if value.schema["type"] == "enum":
                    decided[name] = True
                elif (meaning := value.meaning()).is_time or meaning.number is not None:
                    decided[name] = False
        return decided

    def _record(self, body: bytes) -> Any:
        stream = io.BytesIO(body)
        try:
            wrapper: Any = self._read(stream, self._schema, None)
        except Exception:  # fastavro raises whatever the damaged bytes happen to lead to
            raise Unreadable("not valid Avro for its schema") from None
        if stream.tell() != len(body):
            raise Unreadable("not valid Avro for its schema")
        return wrapper["value"]


def _value(value: Any, kind: Kind) -> Any:
    """A field's value as JSON can hold it, for a column of that kind."""
    if type(value) is Tagged:
        text, number, _ = value.meaning()
        return number if kind == "number" and number is not None else text
    if kind == "number" and type(value) is float and math.isinf(value):
        return str(value)  # JSON would make it null, which is missing
    return value
