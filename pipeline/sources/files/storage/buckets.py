"""A bucket's keys as files and folders. A folder is listed once, and that gives its files' e-tags too."""

import glob
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import BinaryIO, cast

from ogam_core.errors import InputError

from .file_systems import S3, size_in
from .objects import ObjectFile
from .s3_requests import (
    UNREACHABLE_ADVICE,
    UNREACHABLE_KEY,
    Denied,
    bucket_of,
    has_keys,
    key_of,
    list_keys,
    version_at,
)

log = logging.getLogger("ogam.files")


@dataclass
class _Folder:
    folders: set[str] = field(default_factory=set)
    files: dict[str, str] = field(default_factory=dict)  # name -> version
    is_deep: bool = False  # whether all the folders within it have been listed too


class BucketView:
    """One bucket as a `FileSystem`. It keeps every answer, so it does not see later changes."""

    def __init__(self, url: str) -> None:
        if not re.fullmatch(r"[\w.-]+", bucket := bucket_of(url)):
            # The URL is not repeated, since it may hold a secret.
            raise InputError(
                "Write files in S3 as s3://bucket/path, with the bucket's whole name. Credentials and the "
                "endpoint go in AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
            )
        if UNREACHABLE_KEY.search(key_of(url)):
            raise InputError(f"Cannot read {url!r}. {UNREACHABLE_ADVICE}")
        self._root = S3 + bucket
        self._listed: dict[str, _Folder] = {}
        self._versions: dict[str, str] = {}  # of files that were asked for by name
        self._probed: dict[str, bool] = {}  # whether each is a folder
        self._has_warned = False

    def real(self, path: str) -> str:
        return path.rstrip("/")

    absolute = real

    def join(self, folder: str, name: str) -> str:
        return f"{folder.rstrip('/')}/{name}"

    def above(self, path: str) -> list[str]:
        steps = key_of(path).split("/")
        return ["/".join([self._root, *steps[:end]]) for end in reversed(range(len(steps)))]

    def exists(self, path: str) -> bool:
        return self.is_file(path) or self.is_folder(path)

    def is_file(self, path: str) -> bool:
        return bool(self.version(path))

    def is_folder(self, path: str) -> bool:
        folder, _, name = (path := self.real(path)).rpartition("/")
        if path == self._root or folder in self._listed:
            return path == self._root or name in self._listed[folder].folders
        if path not in self._probed:
            self._probed[path] = False
            with suppress(Denied):  # whoever may read one object need not be allowed to list folders
                self._probed[path] = has_keys(path)
        return self._probed[path]

    def version(self, path: str) -> str:
        folder, _, name = path.rpartition("/")
        if folder in self._listed:
            return self._listed[folder].files.get(name, "")
        if path not in self._versions:
            self._versions[path] = version_at(path) if name and key_of(path) else ""
        return self._versions[path]

    stamp = version

    def names(self, folder: str) -> list[str]:
        found = self._folder(self.real(folder))
        return [*found.folders, *found.files]

    def walk(self, top: str) -> Iterator[tuple[str, list[str], list[str]]]:
        found = self._folder(top := self.real(top), is_deep=True)
        yield top, (inner := sorted(found.folders)), sorted(found.files)
        for name in inner:
            yield from self.walk(f"{top}/{name}")

    def glob(self, pattern: str) -> list[str]:
        found, steps = [self._root], key_of(pattern).split("/")
        for left, step in zip(reversed(range(len(steps))), steps, strict=True):
            found = [each for folder in found for each in self._matches(folder, step, not left)]
        return [each for each in dict.fromkeys(found) if not pattern.endswith("/") or self.is_folder(each)]

    def open(self, path: str, version: str = "") -> BinaryIO:
        if not (version := version or self.version(path)):
            raise FileNotFoundError(2, "No such object")
        return cast(BinaryIO, ObjectFile(path, version))

    def _matches(self, folder: str, step: str, is_last: bool) -> list[str]:
        """The paths in a folder that match one step of a glob."""
        if step == "**":  # a last one stands for the folder itself, which is read with all that it holds
            return [folder] if is_last else [each for each, _, _ in self.walk(folder)]
        if not glob.has_magic(step):
            path = f"{folder}/{step}"
            return [path] if not is_last or self.exists(path) else []
        listed = self._folder(folder)
        names = [*listed.folders, *(listed.files if is_last else ())]
        return [f"{folder}/{name}" for name in names if fnmatchcase(name, step)]

    def _folder(self, path: str, is_deep: bool = False) -> _Folder:
        """A folder's listing, which is requested once.

        A deep listing takes a request for each thousand keys, where a folder at a time would take one for
        each partition.
        """
        if path not in self._listed or (is_deep and not self._listed[path].is_deep):
            versions = list_keys(path, is_deep)
            self._leave_out_unreachable(path, versions)
            listed = _as_folders(path, versions, is_deep)
            self._listed |= listed if is_deep else {path: listed[path]}
        return self._listed[path]

    def _leave_out_unreachable(self, path: str, versions: dict[str, str]) -> None:
        keys = sorted(filter(UNREACHABLE_KEY.search, versions))
        if keys and not self._has_warned:
            self._has_warned = True
            more = f" and {len(keys) - 1:,} more" if len(keys) > 1 else ""
            log.warning("Left out of %s: %r%s. %s", path, f"{path}/{keys[0]}", more, UNREACHABLE_ADVICE)
        for key in keys:
            del versions[key]


def _as_folders(top: str, versions: dict[str, str], is_deep: bool) -> dict[str, _Folder]:
    """The tree of folders that the keys under `top` make, by each folder's path."""
    listed = {top: _Folder(is_deep=is_deep)}
    for key, version in versions.items():
        *steps, name = key.split("/")
        folder = top
        for step in steps:
            listed[folder].folders.add(step)
            listed.setdefault(folder := f"{folder}/{step}", _Folder(is_deep=is_deep))
        if name:
            listed[folder].files[name] = version
    for each in listed.values():  # a console's "create folder" leaves an empty object of that name
        for name in each.folders & each.files.keys():
            if not size_in(each.files[name]):
                del each.files[name]
    return listed
