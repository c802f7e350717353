"""What each of a model's columns is. It is decided once, from declared types and the first values present."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

from ogam_core.data.numbers import Conversion
from ogam_core.data.times import PER_SECOND
from ogam_core.errors import InputError, UnknownField

Holding: TypeAlias = Literal["number", "time", "truth", "level"]


@dataclass(frozen=True)
class ColumnType:
    """One column's entry. The names of its fields are part of the store's format."""

    holds: Holding = "number"
    # For times that came as counts since 1970: s, ms, us or ns. The column's terms then count in that unit.
    # Plain numbers of such a size have a unit too, so that a date given in their place is put on their scale.
    unit: str | None = None
    zone: str | None = None  # that its first times carried, or "" if they were written without one
    is_text: bool = False  # whether its levels came as strings, so that 1.10 is not 1.1
    cycle: tuple[float, float] | None = None  # the ends of s(x, bs="cc"), which the formula leaves open
    time_form: str | None = None  # of levels that may be times: "dates", or the unit in which they count

    @property
    def per_second(self) -> float:
        return PER_SECOND[self.unit or "s"]


_UNDECIDED = ColumnType()


@dataclass(frozen=True)
class Schema:
    """A column that has had no value yet has no entry, and is read as plain numbers or levels."""

    entries: tuple[tuple[str, ColumnType], ...] = ()
    order: tuple[str, ...] = ()  # the columns as the first table in Python had them, to check a matrix by
    timezone: str | None = None  # the model's option

    @cached_property
    def _types(self) -> dict[str, ColumnType]:
        return dict(self.entries)

    def __contains__(self, name: str) -> bool:
        return name in self._types

    def __getitem__(self, name: str) -> ColumnType:
        return self._types.get(name, _UNDECIDED)

    def holding(self, holds: Holding) -> tuple[str, ...]:
        return tuple(name for name, entry in self.entries if entry.holds == holds)

    def conversion(self, name: str) -> Conversion:
        """How to make numbers of a column's text and times. A column of times is always given in seconds."""
        entry = self[name]
        return Conversion(self.timezone, 1.0 if entry.holds == "time" else entry.per_second, entry.holds)

    def updated(self, entries: Mapping[str, ColumnType]) -> "Schema":
        return replace(self, entries=tuple((self._types | dict(entries)).items()))

    def renamed(self, names: Mapping[str, str]) -> "Schema":
        entries = tuple((names.get(name, name), entry) for name, entry in self.entries)
        return replace(self, entries=entries, order=tuple(names.get(name, name) for name in self.order))

    @staticmethod
    def merged(schemas: Sequence["Schema"]) -> "Schema":
        """The schema for the rows of several models. A column that is a time in any of them is a time."""
        entries: dict[str, ColumnType] = {}
        for name, entry in (each for schema in schemas for each in schema.entries):
            known = entries.setdefault(name, entry)
            if known.cycle != entry.cycle:
                raise InputError(
                    f"The models found different cycles for {name!r}: {known.cycle} and {entry.cycle}. "
                    f"Fit them with s({name}, cyclic=(low, high))."
                )
            if "time" in (known.holds, entry.holds) and known.per_second != entry.per_second:
                raise InputError(
                    f"The models count {name!r} in different units, {known.unit or 's'} and "
                    f"{entry.unit or 's'}, so they cannot be merged. Fit them on times of one kind."
                )
            entries[name] = entry if entry.holds == "time" != known.holds else known
        return replace(schemas[0], entries=tuple(entries.items()))

    def to_dict(self) -> dict[str, Any]:
        return {
            "columns": [{"name": name, **asdict(entry)} for name, entry in self.entries],
            "order": self.order,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Schema":
        entries = []
        for column in map(dict, stored["columns"]):
            name, cycle = column.pop("name"), column.pop("cycle", None)
            for unknown in column.keys() - {each.name for each in fields(ColumnType)}:
                raise UnknownField(f"its schema has the field {unknown!r}")
            entries.append((name, ColumnType(**column, cycle=cycle and tuple(cycle))))
        return cls(tuple(entries), tuple(stored["order"]))


NO_SCHEMA = Schema()
