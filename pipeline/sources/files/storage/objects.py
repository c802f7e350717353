"""One version of an object in S3, read as a file by ranges."""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from obstore.exceptions import PreconditionError

from ....decoding.limits import MIB
from .file_systems import Prefetching, changed, size_in
from .s3_requests import PARALLEL_REQUESTS, ask, key_of

# A request takes about as long as sending this much does, so a smaller object is fetched whole.
WHOLE_BYTES = 2 * MIB
# While an object is read in order, each request is twice as long as the last, up to this.
LONGEST_BYTES = 8 * MIB


class ObjectFile(Prefetching):
    """An object as a file. Every request names its e-tag, so a replaced object is noticed."""

    def __init__(self, url: str, version: str) -> None:
        self._url, self._size, self._tag, self._at = url, size_in(version), version.partition("-")[2], 0
        self._held: dict[int, memoryview] = {}  # by where each stretch starts
        self._fetched: dict[int, memoryview] = {}  # likewise

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._at, os.SEEK_END: self._size}[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        end, parts = self._size if size < 0 else min(self._at + size, self._size), []
        while self._at < end:
            parts.append(self._stretch(end)[: end - self._at])
            self._at += len(parts[-1])
        return b"".join(parts)

    def prefetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        """Get ranges that are about to be read, side by side, in place of those fetched before."""
        self._fetched = {}
        if self._size > WHOLE_BYTES:
            pieces = [
                (start, min(start + LONGEST_BYTES, end, self._size))
                for first, end in ranges
                for start in range(first, min(end, self._size), LONGEST_BYTES)
            ]
            with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
                self._fetched = dict(pool.map(lambda each: (each[0], self._get(*each)), pieces))

    def close(self) -> None:
        self._held, self._fetched = {}, {}
        super().close()

    def _stretch(self, end: int) -> memoryview:
        """At least one byte from the position on, from what is held or else by a request up to `end`."""
        at, ahead = self._at, 0
        for start, data in (*self._fetched.items(), *self._held.items()):
            if start <= at < start + len(data):
                return data[at - start :]
            if at == start + len(data) and start in self._held:
                ahead = 2 * len(data)
        start, end = (0, self._size) if self._size <= WHOLE_BYTES else (at, max(end, at + ahead))
        self._held = {start: self._get(start, min(end, self._size, start + LONGEST_BYTES))}
        return self._held[start][at - start :]

    def _get(self, start: int, end: int) -> memoryview:
        options: dict[str, Any] = {"range": (start, end)}
        if not self._tag.startswith("@"):
            options["if_match"] = f'"{self._tag}"'

        def get(objects: Any) -> memoryview | None:
            try:
                return memoryview(objects.get(key_of(self._url), options=options).bytes())
            except (PreconditionError, FileNotFoundError):
                return None

        if (data := ask(self._url, get)) is None or len(data) != end - start:
            raise changed(self._url)
        return data
