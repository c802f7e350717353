"""The few operations that a store needs from a folder or a bucket."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeAlias
from urllib.parse import unquote, urlsplit

from ogam_core.errors import InputError

Url: TypeAlias = str | os.PathLike[str]

ROOT_KEY = "zarr.json"
# Most of a checkpoint's objects are small, so moving it is bound by latency.
PARALLEL_REQUESTS = 8


@dataclass(frozen=True)
class Versioned:
    content: bytes
    version: str  # differs whenever the content does


class Backend(Protocol):
    """Keys are relative paths with forward slashes. Every failure is an OSError."""

    url: str

    def read_root(self) -> Versioned | None: ...

    def swap_root(self, content: bytes, expected: str | None) -> bool:
        """Replace the root atomically and durably, if its version is `expected` (None: if it is absent)."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, objects: Mapping[str, memoryview]) -> None:
        """Write objects durably, though not atomically."""

    def children(self, prefix: str) -> list[str]:
        """The names directly under `prefix`."""

    def delete(self, prefix: str) -> None:
        """Remove everything under `prefix`."""

    def check_writable(self) -> None:
        """Fail if it is plain, without writing anything, that a write would fail."""


def connect(url: Url) -> Backend:
    from pipeline.store.local import Folder

    text = os.fspath(url)
    if not text:
        raise InputError("The store's name is empty. Give a folder or s3://bucket/prefix.")
    if not re.match(r"[A-Za-z][A-Za-z0-9+.-]*://", text):
        return Folder(Path(text).expanduser())
    parts = urlsplit(text)
    if parts.scheme == "file" and parts.netloc in ("", "localhost"):
        return Folder(Path(unquote(parts.path)))
    if parts.scheme != "s3":
        raise InputError(
            f"A store cannot be at a {parts.scheme}:// URL. Give a folder or s3://bucket/prefix."
        )
    if not parts.netloc or re.search("[@:]", parts.netloc) or parts.query or parts.fragment:
        # The URL is not repeated, since it may hold a secret.
        raise InputError(
            "Write an S3 store as s3://bucket/prefix. Credentials and the endpoint go in "
            "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL."
        )
    try:
        from pipeline.store.s3 import Bucket
    except ImportError:
        raise InputError("An s3:// store needs the s3 extra: pip install 'ogam[s3]'.") from None
    return Bucket(parts.netloc, parts.path.strip("/"))
