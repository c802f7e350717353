"""The Schema Registry's wire format: a zero byte, the schema's id in four bytes, then the record."""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec

from ogam_core.errors import InputError
from pipeline.decoding import limits
from pipeline.decoding.joined_records import JoinedRecords
from pipeline.decoding.json_records import Unreadable

_PREFIX = 5


@dataclass(frozen=True)
class Schema:
    kind: str  # AVRO, JSON or PROTOBUF, as the registry says; or UNKNOWN if it has no such id
    text: str = ""
    references: tuple[str, ...] = ()  # the schemas that `text` names, each after those that it names

    def __getstate__(self) -> dict[str, Any]:
        return {"kind": self.kind, "text": self.text, "references": self.references}

    @cached_property
    def avro(self) -> Any:
        try:
            from fastavro import parse_schema, schemaless_reader
        except ImportError:
            raise InputError("Reading Avro needs fastavro: pip install 'ogam[avro]'.") from None
        named: dict[str, Any] = {}
        for text in self.references:
            parse_schema(json.loads(text), named)
        parsed = parse_schema(json.loads(self.text), named)
        return lambda stream: schemaless_reader(stream, parsed, None)


def any_framed(values: Sequence[bytes]) -> bool:
    """False if no message starts with a zero byte."""
    joined = JoinedRecords.of(values)
    return not joined.data[joined.starts].all()


def schema_ids(values: Sequence[bytes]) -> set[int]:
    if not any_framed(values):
        return set()
    prefixes = {value[:_PREFIX] for value in values}
    return {int.from_bytes(each) for each in prefixes if len(each) == _PREFIX and each[0] == 0}


def unframed(value: bytes, schemas: Mapping[int, Schema]) -> bytes:
    """The message as JSON, whatever its framing. Raises Unreadable."""
    if not _PREFIX <= len(value) <= limits.RECORD_BYTES or value[0]:
        return value
    body = value[_PREFIX:]
    schema = schemas.get(int.from_bytes(value[:_PREFIX]))
    if schema is None or schema.kind == "UNKNOWN":
        if body.lstrip().startswith(b"{"):
            return body
        if schema is None:
            raise Unreadable("framed for a Schema Registry, and no --schema-registry was given")
        raise Unreadable("its schema's id is not in the Schema Registry")
    if schema.kind == "JSON":
        return body
    if schema.kind != "AVRO":
        raise Unreadable("its schema is neither Avro nor JSON")
    read, stream = schema.avro, io.BytesIO(body)
    try:
        # Through JSON, so that nested fields, times and decimals are read as in any other message.
        document = msgspec.json.encode(read(stream))
    except Exception:  # fastavro raises whatever the damaged bytes happen to lead to
        raise Unreadable("not valid Avro for its schema") from None
    if stream.tell() != len(body):
        raise Unreadable("not valid Avro for its schema")
    return document
