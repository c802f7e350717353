"""Put a run's files in order of time, and warn where their rows will still be out of order.

A store knows a file by its content and not by its turn, so the order has no effect on resuming.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby

import numpy as np

from ogam_core.data.times import in_seconds
from ogam_core.errors import InputError

from .identity.delta import DeltaPart
from .opening import OpenFile
from .positions import OPENING_ROWS
from .storage.listing import FilePart

log = logging.getLogger("ogam.files")


@dataclass(frozen=True)
class TimeSpan:
    """What a sample shows of a file's times, in seconds since 1970."""

    name: str
    # The median of the opening rows. A few wrong clocks do not move it, and a file ties with a longer
    # version of itself, so that the two keep the order in which they were given.
    start: float
    earliest: float
    latest: float


class TimeOrder:
    """Gathers each file's span of times, and sorts the files by them. With no column it does nothing."""

    def __init__(self, column: str | None) -> None:
        self._column = column
        self._spans: dict[str, TimeSpan] = {}  # by path
        self._unknown: list[str] = []  # the names of files whose sample has no time

    def inspect(self, file: OpenFile) -> None:
        """Note the times of a file, without taking any of its rows."""
        if self._column is None or file.reader.is_at_end():
            return
        try:
            times = in_seconds(file.reader.sample_of_numbers(self._column))
        except InputError:  # such as an ambiguous date, which later rows may settle
            times = np.zeros(0)
        if len(times := times[np.isfinite(times)]):
            start = float(np.median(times[:OPENING_ROWS]))
            self._spans[file.part.path] = TimeSpan(file.reader.name, start, times.min(), times.max())
        else:
            self._unknown.append(file.reader.name)

    def sorted(self, parts: Sequence[FilePart]) -> Sequence[FilePart]:
        """The files by time, with those of unknown time last.

        The files of a Delta table stay together and in the order of its log, since a store's place in a
        table is a count of those files.
        """
        if self._column is None or len(parts) < 2:
            return parts
        units = [list(files) for _, files in groupby(parts, _table_or_path)]
        units.sort(key=lambda files: min((each.start for each in self._spans_of(files)), default=math.inf))
        ordered = [part for files in units for part in files]
        self._warn_of_overlaps(ordered)
        if self._unknown:
            more = f" and {len(self._unknown) - 1:,} more" if len(self._unknown) > 1 else ""
            log.warning(
                "Some files cannot be put in order of time, because their first rows show no time in %r: "
                "%s%s. They are read after the others, in the order given.",
                self._column,
                self._unknown[0],
                more,
            )
        return ordered

    def _spans_of(self, parts: Sequence[FilePart]) -> list[TimeSpan]:
        return [self._spans[part.path] for part in parts if part.path in self._spans]

    def _warn_of_overlaps(self, parts: Sequence[FilePart]) -> None:
        """Log one warning if any file has a time before the latest time of a file that is read earlier."""
        overlaps: list[tuple[TimeSpan, TimeSpan]] = []
        newest = None
        for span in self._spans_of(parts):
            if newest and span.earliest < newest.latest:
                overlaps.append((newest, span))
            newest = span if newest is None or span.latest > newest.latest else newest
        if not overlaps:
            return
        first, second = overlaps[0]
        more = f" So do {len(overlaps) - 1:,} more files." if len(overlaps) > 1 else ""
        has_table = any(isinstance(part, DeltaPart) for part in parts)
        log.warning(
            "The files overlap in time, so their rows are not read in order of time. %s runs to %s, and %s, "
            "which is read later, goes back to %s.%s To have them read in order, sort the rows by %r and "
            "write them again.%s",
            first.name,
            _written(first.latest),
            second.name,
            _written(second.earliest),
            more,
            self._column,
            " A Delta table's files are read in the order in which they were written." * has_table,
        )


def _table_or_path(part: FilePart) -> str:
    return part.table if isinstance(part, DeltaPart) else part.path


def _written(seconds: float) -> str:
    try:
        return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"
    except (OverflowError, ValueError, OSError):
        return f"{seconds:g}"
