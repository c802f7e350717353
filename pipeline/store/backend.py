"""The few operations that a store needs from a folder or a bucket."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

Url: TypeAlias = str | os.PathLike[str]

ROOT_KEY = "zarr.json"
# Most of a checkpoint's objects are small, so moving it is bound by latency.
PARALLEL_REQUESTS = 8


@dataclass(frozen=True)
class Versioned:
    content: bytes
    version: str  # differs whenever the content does


class Backend(Protocol):
    """Keys are relative paths with forward slashes. A request that fails raises an OSError."""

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
