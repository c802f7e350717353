"""A store in a local folder."""

import errno
import hashlib
import os
import shutil
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from .backend import ROOT_KEY, Versioned

if sys.platform != "win32":
    import fcntl

# The next root, before it is renamed into place. It is only written under the lock, so one name does.
NEXT_ROOT = ".zarr.json.next"
# A folder that holds only these is empty: a fresh volume, or one that a file browser has shown.
CLUTTER = {NEXT_ROOT, "lost+found", ".DS_Store"}
# A swap holds the lock for milliseconds. Whoever holds it this long is suspended.
LOCK_SECONDS = 30.0
# Longer writes get huge pages in the file cache, which on some virtual machines are ten times slower to fill.
WRITE_BYTES = 1 << 20


class Folder:
    def __init__(self, path: Path) -> None:
        self.url = str(path)
        self._path = path.absolute()

    def read_root(self) -> Versioned | None:
        content = self.get(ROOT_KEY)
        return None if content is None else Versioned(content, hashlib.sha256(content).hexdigest())

    def swap_root(self, content: bytes, expected: str | None) -> bool:
        if expected is None:
            _make_folder(self._path)
        with _locked(self._path):
            found = self.read_root()
            if (found.version if found else None) != expected:
                return False
            try:
                _write(self._path / NEXT_ROOT, content)
                os.replace(self._path / NEXT_ROOT, self._path / ROOT_KEY)
            finally:
                (self._path / NEXT_ROOT).unlink(missing_ok=True)
            _sync(self._path)
        return True

    def get(self, key: str) -> bytes | None:
        try:
            return (self._path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def put(self, objects: Mapping[str, memoryview]) -> None:
        for key, content in objects.items():
            (self._path / key).parent.mkdir(parents=True, exist_ok=True)
            _write(self._path / key, content)
        for folder in {parent for key in objects for parent in Path(key).parents}:
            _sync(self._path / folder)

    def children(self, prefix: str) -> list[str]:
        try:
            return sorted(set(os.listdir(self._path / prefix)) - CLUTTER)
        except FileNotFoundError:
            return []

    def delete(self, prefix: str) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self._path / prefix)

    def check_writable(self) -> None:
        if sys.platform == "win32":
            raise OSError("writing to a local store needs Linux or macOS, so on Windows use WSL")
        nearest = next(folder for folder in (self._path, *self._path.parents) if folder.exists())
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, f"the folder {nearest} is not writable")


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock the folder itself: a lock file would make Zarr warn of a stray object."""
    descriptor = os.open(folder, os.O_RDONLY)
    deadline = time.monotonic() + LOCK_SECONDS
    try:
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise TimeoutError("another process keeps the folder locked") from None
                time.sleep(0.005)
        yield
    finally:
        os.close(descriptor)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync(folder.parent)


def _write(path: Path, content: bytes | memoryview) -> None:
    with path.open("wb") as file:
        for start in range(0, len(content), WRITE_BYTES):
            file.write(content[start : start + WRITE_BYTES])
        file.flush()
        os.fsync(file.fileno())


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
