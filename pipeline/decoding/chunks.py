"""Records as they arrived, and the columns that they decode to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from ogam_core.data.columns import Column, Kind
from ogam_core.data.schema import NO_SCHEMA, Schema


@dataclass(frozen=True)
class Decoded:
    """A chunk's records as columns: one entry for each record, usable or not, in order."""

    columns: dict[str, Column]
    faults: dict[int, str]  # record index -> why it could not be read; reasons hold no row's values


@dataclass(frozen=True)
class Record:
    """One record as it arrived, for explaining a rejection."""

    position: str  # for people: "orders[2] offset 1041", "jan.csv row 17"
    text: str
    values: Mapping[str, str] | None = None  # the wanted columns of a CSV row that has all its fields


class Chunk(Protocol):
    """Records as they arrived. A chunk is cheap to pickle; a worker decodes it."""

    def __len__(self) -> int: ...

    def decode(self, columns: Mapping[str, Kind], schema: Schema = NO_SCHEMA) -> Decoded:
        """These columns of the records. `schema` says how each one's text and times become numbers."""

    def records(self, indices: Sequence[int]) -> list[Record]: ...
