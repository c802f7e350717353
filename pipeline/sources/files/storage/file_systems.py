"""Where files are kept: on a disk, or in S3. The rest of the package names both by their paths."""

import glob
import os
from collections.abc import Hashable, Iterable, Iterator
from io import RawIOBase
from pathlib import Path
from typing import BinaryIO, Protocol

from ogam_core.errors import InputError

S3 = "s3://"


class Prefetching(RawIOBase):
    """A file whose reads are slow to start, and which can get several ranges at once."""

    def prefetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        raise NotImplementedError


class FileSystem(Hashable, Protocol):
    """What `os` and `glob` do for a disk. A method without a docstring is as in `os.path`."""

    def absolute(self, path: str) -> str: ...

    def real(self, path: str) -> str:
        """The one name that all of a file's names lead to."""

    def join(self, folder: str, name: str) -> str: ...

    def above(self, path: str) -> list[str]:
        """The folders that hold the path, innermost first."""

    def exists(self, path: str) -> bool: ...

    def is_file(self, path: str) -> bool: ...

    def is_folder(self, path: str) -> bool: ...

    def stamp(self, path: str) -> str:
        """A text that changes whenever the file does, or "" if there is no such file.

        It has fields between hyphens, the first of which is the size. A file that is renamed keeps the first
        three fields, and one that is taken to another disk keeps the first two.
        """

    def version(self, path: str) -> str:
        """The part of the stamp that is the same on every machine that sees the file."""

    def names(self, folder: str) -> list[str]:
        """The names of a folder's files and folders, or none if it cannot be listed."""

    def walk(self, top: str) -> Iterator[tuple[str, list[str], list[str]]]:
        """Each folder with the names of its folders and files, as `os.walk` gives them."""

    def glob(self, pattern: str) -> list[str]: ...

    def open(self, path: str, version: str = "") -> BinaryIO:
        """Open the file for reading. Giving its `version`, if that is known, saves a request."""


def size_in(stamp: str) -> int:
    """The size in bytes that a stamp or a version records."""
    return int(stamp.partition("-")[0] or "0", 16)


def changed(name: str) -> InputError:
    """The error for a file that has changed during a run."""
    return InputError(
        f"{name} was changed or removed while it was being read. The last checkpoint stands. "
        "Run the same command again once the file is complete."
    )


class Disk:
    """The local file system."""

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
