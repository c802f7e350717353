"""The files of a command, opened in turn."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import chain
from typing import Any

from ogam_core.data.columns import Kind, Labels
from ogam_core.data.frames import FIRST_VALUES
from ogam_core.data.numbers import means_missing

from .formats.parquet_file import ParquetReader
from .formats.reader import EmptyFile, FileChunk
from .formats.request import ColumnRequest
from .identity.delta import DeltaPart, DeltaReading
from .opening import OpenFile
from .storage.listing import DeltaFolder, FilePart, expand

_MOST_SURVEYED = 100
# Opening a file in S3 takes several requests, so this many files are opened ahead of their turn.
_OPENED_AHEAD = 8


def _all_of(found: FilePart | DeltaFolder) -> Sequence[FilePart]:
    return DeltaReading(found).current() if isinstance(found, DeltaFolder) else [found]


class Files:
    """The files that a command names, to be opened in turn.

    The columns of all are checked first, so that a bad file is reported before any work. `choose` gives the
    files to read of each file or table found, and `inspect` sees each file if there are several.
    """

    def __init__(
        self,
        paths: Sequence[str],
        request: ColumnRequest,
        choose: Callable[[FilePart | DeltaFolder], Sequence[FilePart]] = _all_of,
        pipes: Mapping[str, OpenFile] | None = None,  # those that are already open
        inspect: Callable[[OpenFile], None] = lambda file: None,
    ) -> None:
        self.request = request
        self.parts: list[FilePart] = []
        self._held = dict(pipes or {})
        self._coming: deque[FilePart] = deque()
        self._ahead: dict[str, Future[OpenFile]] = {}
        self._pool = ThreadPoolExecutor(_OPENED_AHEAD, "ogam-open")
        self.all_parquet, self._is_checked = True, False
        empty = None
        try:
            chosen = [choose(found) for found in expand(paths)]
            self._coming = deque(part for parts in chosen for part in parts if part.is_remote)
            has_several = sum(map(len, chosen)) > 1
            for part in chain(*chosen):
                try:
                    file = self.open(part)
                except EmptyFile as error:  # among many parts, an empty one is no error
                    empty = error
                    continue
                self.parts.append(part)
                self._held[part.path] = file  # so that it is closed after an error
                if has_several:
                    inspect(file)
                self.all_parquet &= isinstance(file.reader, ParquetReader)
                if len(self._held) > 1 and not part.is_stream:
                    self._held.pop(part.path).close()
        except BaseException:
            self.close()
            raise
        if empty and not self.parts and all(chosen):
            raise empty
        self._is_checked = True
        self.reorder(self.parts)

    def reorder(self, parts: Sequence[FilePart]) -> None:
        """Set the order in which the files will be opened. Call it before `open`."""
        self.parts = list(parts)
        self._coming = deque(part for part in parts if part.is_remote and part.path not in self._held)

    def open(self, part: FilePart) -> OpenFile:
        """Open a file, which the caller closes. The next few files in S3 are opened meanwhile."""
        while self._coming and len(self._ahead) < _OPENED_AHEAD:
            coming = self._coming.popleft()
            self._ahead[coming.path] = self._pool.submit(self._opened_ahead, coming, self.request)
        if ahead := self._ahead.pop(part.path, None):
            return ahead.result()
        return self._held.pop(part.path, None) or OpenFile(part, self.request)

    def _opened_ahead(self, part: FilePart, request: ColumnRequest) -> OpenFile:
        file = OpenFile(part, request)
        if self._is_checked and not isinstance(part, DeltaPart):
            file.reader.entry_so_far()  # which reads the first rows of every column
        return file

    def chunks(self, rows: int) -> Iterator[FileChunk]:
        """Every row of every file, with no regard to what a store has read."""
        with closing(self):
            for part in self.parts:
                with closing(self.open(part)) as file:
                    while chunk := file.reader.take(rows):
                        yield chunk

    def first_values(self, names: Collection[str]) -> dict[str, list[Any]]:
        """Each column's first values in one file after another, until they show what it holds.

        That takes a file in which the column has a type and a value, or else enough text. No row is taken.
        """
        found: dict[str, list[Any]] = {name: [] for name in names}
        wanted = dict.fromkeys(names, FIRST_VALUES)
        for part in self.parts[:_MOST_SURVEYED]:
            if not wanted:
                break
            file = self._held.get(part.path) or OpenFile(part, self.request)
            try:
                for name in wanted:
                    found[name].append(values := file.reader.first_values(name, self.request.columns[name]))
                    wanted[name] -= (
                        _present(values) if isinstance(values, Labels) else FIRST_VALUES * bool(len(values))
                    )
            finally:
                if part.path not in self._held:
                    file.close()
            wanted = {name: count for name, count in wanted.items() if count > 0}
        return found

    def want(self, columns: Mapping[str, Kind]) -> None:
        """Read the columns as these kinds from now on."""
        self.request = replace(self.request, columns=columns)
        for file in self._held.values():
            file.want(self.request)

    def release_pipes(self) -> dict[str, OpenFile]:
        """Hand over the open pipes, which cannot be opened again."""
        return {part.path: self._held.pop(part.path) for part in self.parts if part.is_stream}

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._ahead.clear()
        while self._held:
            self._held.popitem()[1].close()


def _present(texts: Labels) -> int:
    present = [not means_missing(name) for name in texts.names]
    return sum(code >= 0 and present[code] for code in texts.codes.tolist())
