"""The Schema Registry's wire format: a prefix that names a schema, then the record.

The prefix is a zero byte and an id of four bytes, or a one and a GUID of sixteen. A producer may put it
in a header instead.
"""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

from ogam_core.data.columns import Kind

from . import limits
from .avro_records import AvroReader
from .joined_records import JoinedRecords
from .json_records import Unreadable

HEADER = "__value_schema_id"
_PREFIX_BYTES = {b"\0": 5, b"\1": 17}

SchemaId: TypeAlias = int | uuid.UUID

# Each chunk brings its own copy of a schema to the worker.
_avro_reader = lru_cache(maxsize=256)(AvroReader)


@dataclass(frozen=True)
class Schema:
    """A schema as the registry gave it. It is sent to workers without its parsed form."""

    kind: str  # AVRO, JSON or PROTOBUF, as the registry says; or UNKNOWN if it has no such id
    text: str = ""
    references: tuple[str, ...] = ()  # the schemas that `text` names, each after those that it names

    def __getstate__(self) -> dict[str, Any]:
        return {"kind": self.kind, "text": self.text, "references": self.references}

    @cached_property
    def avro(self) -> AvroReader:
        return _avro_reader(self.text, self.references)


def framed(value: Any, headers: Any) -> Any:
    """The value, with the prefix from its headers put in front. A tombstone stays None."""
    for key, prefix in reversed(headers or ()):
        if key == HEADER and value is not None and prefix and _prefix(prefix) == prefix:
            return prefix + value
    return value


def any_framed(values: Sequence[bytes]) -> bool:
    """Whether any message starts with a byte that a prefix starts with."""
    joined = JoinedRecords.of(values)
    return bool((joined.data[joined.starts] <= 1).any())


def schema_ids(values: Sequence[bytes]) -> set[SchemaId]:
    """The ids and GUIDs that these messages name."""
    return {_id(each) for each in set(map(_prefix, values)) if each} if any_framed(values) else set()


def unframed(
    value: bytes, schemas: Mapping[SchemaId, Schema], columns: Mapping[str, Kind] | None = None
) -> bytes:
    """The message as JSON that holds at least `columns` (None: every field). Raises Unreadable."""
    if not (prefix := _prefix(value)):
        return value
    schema, body = schemas.get(_id(prefix)), value[len(prefix) :]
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
    return schema.avro.document(body, columns)


def factors_by_type(
    value: bytes, schemas: Mapping[SchemaId, Schema], names: Sequence[str]
) -> dict[str, bool]:
    """Whether each column is a factor, where the message's schema decides that. Raises Unreadable."""
    prefix = _prefix(value)
    schema = schemas.get(_id(prefix)) if prefix else None
    return schema.avro.is_factor(value[len(prefix) :], names) if schema and schema.kind == "AVRO" else {}


def _prefix(value: bytes) -> bytes:
    """The message's prefix, or no bytes if it has none."""
    length = _PREFIX_BYTES.get(value[:1], 0)
    return value[:length] if length <= len(value) <= limits.RECORD_BYTES else b""


@lru_cache(maxsize=1024)
def _id(prefix: bytes) -> SchemaId:
    return uuid.UUID(bytes=prefix[1:]) if prefix[0] else int.from_bytes(prefix)
