"""What a user can say about a file when it does not say so itself, and what a store keeps of that."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ogam_core.errors import InputError, unknown

HELP = {
    "format": "csv, jsonl, parquet or feather. By default, told from the file.",
    "encoding": "The encoding of a text file that is neither Unicode nor cp1252, such as cp1251.",
    "delimiter": "The character between CSV fields, or 'tab'. By default, told from the header.",
    "decimal": "The decimal mark, '.' or ','. Needed only when values like 1,234 leave it open.",
    "date_order": "dmy or mdy. Needed only when dates like 01/02/2024 leave it open.",
    "na": "A value that means 'missing', in place of CSV's NA, null and the like. May be repeated.",
    "replaced": "Take a file's rows as new although the store has read that path, or rows like them.",
    "quoting": "standard or none: whether quotes in CSV always enclose a field, or never do.",
    "copies": "Take rows that equal a file already read as read, even if they are too few to prove it.",
}
_CHOICES = {
    "format": ("csv", "jsonl", "parquet", "feather"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
    "quoting": ("standard", "none"),
}
# A store keeps these. The first kind always holds. The second holds where a file leaves the matter open,
# since the next file may come from another program.
_BINDING = ("na", "quoting")
_USUAL = ("encoding", "delimiter", "decimal", "date_order")


@dataclass(frozen=True)
class FileOptions:
    """The flags for reading files, each described in HELP. None leaves the matter to the file."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    na: Sequence[str] | None = None
    replaced: bool = False
    quoting: str | None = None
    copies: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise unknown(f"--{name.replace('_', '-')}", value, choices)
        if self.delimiter in ("tab", r"\t"):
            object.__setattr__(self, "delimiter", "\t")
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise InputError(f"--delimiter takes one ASCII character or 'tab', not {mark!r}.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InputError(
                    f"There is no --encoding {self.encoding!r}. Usual ones are utf-8, cp1252 and utf-16."
                ) from None

    def over(self, remembered: Mapping[str, Any]) -> "FileOptions":
        """These options, with what a store remembers in place of those that were not given."""
        given: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(FileOptions)}
        kept: dict[str, Any] = {name: remembered.get(name) for name in _BINDING if given[name] is None}
        return _StoreOptions(**(given | kept), earlier=dict(remembered))

    def remembered(self) -> dict[str, Any]:
        """The options that a store keeps for later runs, as JSON."""
        kept = {name: getattr(self, name) for name in _BINDING} | {name: self.usual(name) for name in _USUAL}
        kept["na"] = None if self.na is None else list(self.na)
        return {name: value for name, value in kept.items() if value is not None}

    def usual(self, name: str) -> str | None:
        """An option's value as it was given now, or else in an earlier run."""
        return getattr(self, name)


@dataclass(frozen=True)
class _StoreOptions(FileOptions):
    earlier: Mapping[str, Any] = field(default_factory=dict)

    def usual(self, name: str) -> str | None:
        return getattr(self, name) or self.earlier.get(name)
