"""What a command asks of a file: which columns, and under which options."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ogam_core.data.columns import Kind

from ....decoding import limits
from ....decoding.notation import Notation
from ..options import FileOptions
from .headers import locate

log = logging.getLogger("ogam.files")


class FileWarnings:
    """Logs each kind of warning once for a file, however often it is opened, and for a few files only."""

    def __init__(self) -> None:
        self._files: dict[str, set[str]] = defaultdict(set)

    def about(self, file: str, subject: str) -> Callable[[str], None]:
        """A function that logs a warning on this subject about this file."""

        def warn(text: str) -> None:
            files = self._files[subject]
            if file not in files and len(files) < limits.NAMED_FILES:
                files.add(file)
                more = " Further files like this are not named." * (len(files) == limits.NAMED_FILES)
                log.warning("%s: %s%s", file, text, more)

        return warn


@dataclass(frozen=True)
class ColumnRequest:
    """What is to be read from a file."""

    columns: Mapping[str, Kind]
    options: FileOptions
    kept: Sequence[str] = ()  # columns wanted as they are written
    keeps_empty_rows: bool = False  # whether ",,," is a row of missing values, and not a blank line
    former_names: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of columns since renamed
    warnings: FileWarnings = field(default_factory=FileWarnings)

    @property
    def names(self) -> list[str]:
        """Every name that a wanted column may have."""
        former = (name for column in self.columns for name in self.former_names.get(column, ()))
        return [*self.columns, *self.kept, *former]

    def locate(self, header: Sequence[str], file: str) -> dict[str, int]:
        """The index in `header` of each wanted column. Raises InputError if one is absent."""
        return locate(self.columns, header, file, self.former_names) | locate(self.kept, header, file)

    def notation(self, spreadsheet: bool) -> Notation:
        """How to read text in a format that has types and nulls of its own, unlike CSV."""
        options = self.options
        return Notation(
            options.decimal,
            options.date_order,
            frozenset(options.na or ()),
            options.usual("decimal"),
            likely_order=options.usual("date_order"),
            spreadsheet=spreadsheet or bool(options.usual("decimal") or options.usual("date_order")),
        )
