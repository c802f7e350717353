"""What a user can say about a file when it does not say so itself."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from ogam_core.errors import InputError, unknown

HELP = {
    "format": "csv, jsonl or parquet. By default, told from the file.",
    "encoding": "The encoding of a text file that is not Unicode, such as cp1252.",
    "delimiter": "The character between CSV fields, or 'tab'. By default, told from the header.",
    "decimal": "The decimal mark, '.' or ','. Needed only when values like 1,234 leave it open.",
    "date_order": "dmy or mdy. Needed only when dates like 01/02/2024 leave it open.",
    "na": "Text that means 'missing' in CSV, in place of NA, null and the like. May be repeated.",
    "replaced": "Read a file from its start although it differs from what the store read under its name.",
}
_CHOICES = {"format": ("csv", "jsonl", "parquet"), "decimal": (".", ","), "date_order": ("dmy", "mdy")}


@dataclass(frozen=True)
class FileOptions:
    """Each is described in HELP. None leaves the matter to the file."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    na: Sequence[str] | None = None
    replaced: bool = False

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
