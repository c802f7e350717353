"""One version of an object in S3, read as a file by ranges."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar

from obstore.exceptions import PreconditionError

from ogam_core.errors import InputError

from ....decoding.limits import MIB
from ....process.s3_client import Outage, S3Client
from ...base import SourceError
from .file_systems import S3, Fetching, changed

# A request takes about as long as sending this much does, so a smaller object is fetched whole.
WHOLE_BYTES = 2 * MIB
# While an object is read in order, each request is twice as long as the last, up to this.
LONGEST_BYTES = 8 * MIB
PARALLEL_REQUESTS = 8

Result = TypeVar("Result")


class Denied(InputError):
    """S3 has refused the credentials, or what they ask."""


def key_of(url: str) -> str:
    return url.removeprefix(S3).partition("/")[2].strip("/")


def version_of(listed: Mapping[str, Any]) -> str:
    tag = (listed["e_tag"] or "").strip('"') or f"@{listed['last_modified'].timestamp():.0f}"
    return f"{listed['size']:x}-{tag}"


def ask(url: str, request: Callable[[Any], Result]) -> Result:
    """Put a request to the bucket of this URL, for as long as its failure may pass."""
    settings = frozenset(each for each in os.environ.items() if each[0].startswith("AWS_"))
    try:
        client = _client(url.removeprefix(S3).partition("/")[0], settings)
        return client.persist(lambda: request(client.objects))
    except Outage as error:
        raise SourceError(f"Cannot read {url}: {error}. Run the same command again later.") from None
    except PermissionError as error:
        raise Denied(f"Cannot read {url}: {error}. It takes s3:GetObject and s3:ListBucket.") from None
    except OSError as error:
        raise InputError(f"Cannot read {url}: {error}.") from None


@lru_cache(maxsize=8)
def _client(bucket: str, settings: frozenset[tuple[str, str]]) -> S3Client:
    """It keeps its connections and its credentials, for as long as the settings that made it hold."""
    return S3Client(bucket)


class ObjectFile(Fetching):
    def __init__(self, url: str, version: str) -> None:
        size, _, self._tag = version.partition("-")
        self._url, self._size, self._at = url, int(size, 16), 0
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

    def fetch(self, ranges: Iterable[tuple[int, int]]) -> None:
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
        """At least one byte from the position on."""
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
