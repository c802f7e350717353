"""Where files are kept: on a disk, or in S3. The rest of the package names both by their paths."""

import glob
import os
from collections.abc import Hashable, Iterable, Iterator
from io import RawIOBase
from pathlib import Path
from typing import BinaryIO, Protocol

from ogam_core.errors import InputError

S3 = "s3://"


class Fetching(RawIOBase):
    """A file that is slow to answer, and so is better told what will be read."""

    def fetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        raise NotImplementedError


class FileSystem(Hashable, Protocol):
    def absolute(self, path: str) -> str: ...

    def real(self, path: str) -> str:
        """The one name that all of a file's names lead to."""

    def join(self, folder: str, name: str) -> str: ...

    def above(self, path: str) -> list[str]:
        """The folders that hold it, innermost first."""

    def exists(self, path: str) -> bool: ...

    def is_file(self, path: str) -> bool: ...

    def is_folder(self, path: str) -> bool: ...

    def size(self, path: str) -> int: ...

    def stamp(self, path: str) -> str:
        """Fields between hyphens that change whenever the file does, or nothing if there is no such file.

        A file that is renamed keeps the first three, and one that is taken to another disk the first two.
        """

    def version(self, path: str) -> str:
        """Like the stamp, but the same on every machine that sees the file."""

    def names(self, folder: str) -> list[str]:
        """What it holds, if it can be listed."""

    def walk(self, top: str) -> Iterator[tuple[str, list[str], list[str]]]:
        """As `os.walk` does."""

    def glob(self, pattern: str) -> list[str]: ...

    def open(self, path: str, version: str = "") -> BinaryIO:
        """`version` is given if it is known, to save a request."""


def changed(name: str) -> InputError:
    return InputError(
        f"{name} was changed or removed while it was being read. The last checkpoint stands. "
        "Run the same command again once the file is complete."
    )


class Disk:
    def absolute(self, path: str) -> str:
        return os.path.abspath(path)

    def real(self, path: str) -> str:
        return os.path.realpath(path)

    def join(self, folder: str, name: str) -> str:
        return str(Path(folder, name))

    def above(self, path: str) -> list[str]:
        return [*map(str, Path(self.real(path)).parents)]

    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def is_file(self, path: str) -> bool:
        return os.path.isfile(path)

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(path)

    def size(self, path: str) -> int:
        return os.path.getsize(path)

    def stamp(self, path: str) -> str:
        try:
            found = os.stat(path)
        except OSError:
            return ""
        return f"{found.st_size:x}-{found.st_mtime_ns:x}-{found.st_ino:x}-{found.st_ctime_ns:x}"

    def version(self, path: str) -> str:
        return "-".join(self.stamp(path).split("-")[:2])

    def names(self, folder: str) -> list[str]:
        try:
            return os.listdir(folder or ".")
        except OSError:
            return []

    def walk(self, top: str) -> Iterator[tuple[str, list[str], list[str]]]:
        return os.walk(top, onerror=_unreadable, followlinks=True)

    def glob(self, pattern: str) -> list[str]:
        return glob.glob(pattern, recursive=True)

    def open(self, path: str, version: str = "") -> BinaryIO:
        return open(path, "rb")


DISK = Disk()


def _unreadable(error: OSError) -> None:
    raise InputError(f"Cannot read {error.filename}: {error.strerror}.")
