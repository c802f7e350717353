"""A bucket's keys as files and folders. A folder is listed once, and that gives its files' e-tags too."""

import glob
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, BinaryIO, cast

from ogam_core.errors import InputError

from .file_systems import S3
from .objects import Denied, ObjectFile, ask, key_of, version_of

_PAGE = 1000


@dataclass
class _Folder:
    folders: set[str] = field(default_factory=set)
    files: dict[str, str] = field(default_factory=dict)  # name -> version
    is_deep: bool = False  # whether all the folders within it have been listed too


class BucketView:
    def __init__(self, url: str) -> None:
        if not re.fullmatch(r"[\w.-]+", bucket := url.removeprefix(S3).partition("/")[0]):
            # The URL is not repeated, since it may hold a secret.
            raise InputError(
                "Write files in S3 as s3://bucket/path, with the bucket's whole name. Credentials and the "
                "endpoint go in AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
            )
        self._root = S3 + bucket
        self._listed: dict[str, _Folder] = {}
        self._versions: dict[str, str] = {}  # of files that were asked for by name
        self._probed: dict[str, bool] = {}  # whether each is a folder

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
            self._probed[path] = self._has_keys(path)
        return self._probed[path]

    def size(self, path: str) -> int:
        return int(self.version(path).partition("-")[0] or "0", 16)

    def version(self, path: str) -> str:
        folder, _, name = path.rpartition("/")
        if folder in self._listed:
            return self._listed[folder].files.get(name, "")
        if path not in self._versions:
            self._versions[path] = self._head(path) if name and key_of(path) else ""
        return self._versions[path]

    stamp = version

    def names(self, folder: str) -> list[str]:
        found = self._folder(self.real(folder))
        return [*found.folders, *found.files]

    def walk(self, top: str) -> Iterator[tuple[str, list[str], list[str]]]:
        top = self.real(top)
        if not (top in self._listed and self._listed[top].is_deep):
            self._list_all(top)
        found = self._listed[top]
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
        if step == "**":  # a last one stands for the folder itself, which is read with all that it holds
            return [folder] if is_last else [each for each, _, _ in self.walk(folder)]
        if not glob.has_magic(step):
            path = f"{folder}/{step}"
            return [path] if not is_last or self.exists(path) else []
        listed = self._folder(folder)
        names = [*listed.folders, *(listed.files if is_last else ())]
        return [f"{folder}/{name}" for name in names if fnmatchcase(name, step)]

    def _has_keys(self, path: str) -> bool:
        def has_keys(objects: Any) -> bool:
            return next(iter(objects.list(key_of(path), chunk_size=1)), None) is not None

        # Whoever may read one object need not be allowed to list the folders round it.
        with suppress(Denied):
            return ask(path, has_keys)
        return False

    def _head(self, path: str) -> str:
        def head(objects: Any) -> str:
            try:
                return version_of(objects.head(key_of(path)))
            except FileNotFoundError:
                return ""

        return ask(path, head)

    def _folder(self, path: str) -> _Folder:
        if path not in self._listed:
            listing = ask(path, lambda objects: objects.list_with_delimiter(key_of(path) or None))
            self._listed[path] = found = _Folder(
                {each.rpartition("/")[2] for each in listing["common_prefixes"]}
            )
            for each in listing["objects"]:
                if each["path"] != key_of(path):
                    found.files[each["path"].rpartition("/")[2]] = version_of(each)
        return self._listed[path]

    def _list_all(self, top: str) -> None:
        """A request for each thousand keys, where a folder at a time would take one for each partition."""

        def versions(objects: Any) -> dict[str, str]:
            pages = objects.list(key_of(top) or None, chunk_size=_PAGE)
            return {each["path"]: version_of(each) for page in pages for each in page}

        listed = {top: _Folder(is_deep=True)}
        for key, version in ask(top, versions).items():
            *steps, name = f"{self._root}/{key}"[len(top) + 1 :].split("/")
            folder = top
            for step in steps:
                listed[folder].folders.add(step)
                listed.setdefault(folder := f"{folder}/{step}", _Folder(is_deep=True))
            listed[folder].files[name] = version
        for each in listed.values():  # a console's "create folder" leaves an empty object of that name
            for name in [name for name in ("", *each.folders) if each.files.get(name, "").startswith("0-")]:
                del each.files[name]
        self._listed |= listed
