"""A file as it was when the run opened it, for a worker that opens it again."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import BinaryIO

import google_crc32c

from ogam_core.errors import InputError

from .file_systems import DISK, S3, changed, size_in
from .locations import system_of

_END_BYTES = 4096


@dataclass(frozen=True)
class FileVersion:
    path: str  # absolute
    version: str
    ends: int | None = None  # a checksum of its first and last bytes, if it may grow while it is read

    @property
    def size(self) -> int:
        return size_in(self.version)

    @property
    def is_remote(self) -> bool:
        return self.path.startswith(S3)

    def allowing_growth(self) -> "FileVersion":
        """This version of a text, such as a log, that may get longer. Added rows are left for a later run."""
        return self if self.is_remote else FileVersion(self.path, self.version, self._checksum_of_ends())

    @contextmanager
    def opened(self) -> Iterator[BinaryIO]:
        """The open file. Raises InputError if it has changed, before or after it is read."""
        self._require_unchanged()
        try:
            file = system_of(self.path).open(self.path, self.version)
        except OSError as error:
            raise InputError(
                f"Cannot read {self.path} on {socket.gethostname()}: {error.strerror}."
            ) from None
        with file:
            yield file
        self._require_unchanged()

    def _require_unchanged(self) -> None:
        if self.is_remote:  # each request names the e-tag
            return
        if not (now := DISK.version(self.path)):
            raise InputError(
                f"{self.path} was changed or removed while it was being read: it is not there on "
                f"{socket.gethostname()}. With --fetch workers, every worker needs it under that path. "
                "The last checkpoint stands."
            )
        has_grown = self.ends is not None and size_in(now) > self.size
        if now != self.version and not (has_grown and self._checksum_of_ends() == self.ends):
            raise changed(self.path)

    def _checksum_of_ends(self) -> int:
        with open(self.path, "rb") as file:
            first = file.read(min(_END_BYTES, self.size))
            file.seek(max(self.size - _END_BYTES, 0))
            return google_crc32c.value(first + file.read(min(_END_BYTES, self.size)))
