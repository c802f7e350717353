"""A Zarr group as checksummed objects, and back.

Zarr works on a dictionary in memory here. Its own stores neither sync what they write nor notice a
missing chunk, so the backend moves the bytes and every object is checksummed on the way.
"""

import json
import math
import zlib
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore

from .backend import PARALLEL_REQUESTS, Backend
from .errors import DamagedCheckpoint
from .root import DOCUMENT, group_document, require_known

# A child group: its attributes, and its flat arrays of float64 by name.
Part: TypeAlias = tuple[dict[str, Any], dict[str, np.ndarray]]

# 8 MB of float64: few objects, and each is one modest request to S3.
CHUNK_VALUES = 1 << 20


@dataclass(frozen=True)
class PackedGroup:
    objects: dict[str, memoryview]  # by key, within the group

    @property
    def checksum(self) -> int:
        """The CRC-32 of the group's document, which holds those of all its other objects."""
        return zlib.crc32(self.objects[DOCUMENT])

    @property
    def bytes(self) -> int:
        return sum(content.nbytes for content in self.objects.values())


def pack(
    attributes: dict[str, Any], parts: Mapping[str, Part], compressed: Collection[str] = ()
) -> PackedGroup:
    """Return the objects of a group. The arrays of the parts named in `compressed` are compressed."""
    buffers: dict[str, Any] = {}
    chunks: dict[str, memoryview] = {}
    group = zarr.create_group(MemoryStore(buffers), zarr_format=3)
    for name, (described, arrays) in parts.items():
        child = group.create_group(name, attributes=described)
        for key, values in arrays.items():
            length = max(len(values), 1)
            size = math.ceil(length / math.ceil(length / CHUNK_VALUES))  # so that little padding is needed
            codec = ZstdCodec(level=1) if name in compressed else None
            options: dict[str, Any] = {"chunks": (size,), "config": {"write_empty_chunks": True}}
            array = child.create_array(key, shape=values.shape, dtype="<f8", compressors=codec, **options)
            if codec:
                array[:] = values
            else:
                chunks |= {f"{array.path}/c/{at}": each for at, each in enumerate(_chunks(values, size))}
    objects = {key: memoryview(value.as_numpy_array()) for key, value in buffers.items() if key != DOCUMENT}
    objects |= chunks
    checksums = {key: zlib.crc32(content) for key, content in objects.items()}
    document = group_document({**attributes, "checksums": checksums})
    return PackedGroup({**objects, DOCUMENT: memoryview(document)})


def _chunks(values: np.ndarray, size: int) -> Iterator[memoryview]:
    """Yield an array's uncompressed chunks as views of it, where Zarr would hold a copy of each."""
    values = np.ascontiguousarray(values, "<f8")
    for start in range(0, len(values), size):
        chunk = values[start : start + size]
        yield (chunk if len(chunk) == size else np.pad(chunk, (0, size - len(chunk)))).data.cast("B")


@dataclass(frozen=True)
class FetchedGroup:
    attributes: dict[str, Any]
    objects: dict[str, bytes]  # by key, within the group; each has passed its checksum

    def has(self, name: str) -> bool:
        return f"{name}/{DOCUMENT}" in self.objects

    def part(self, name: str) -> Part:
        buffers: dict[str, Any] = {key: cpu.Buffer.from_bytes(each) for key, each in self.objects.items()}
        group = zarr.open_group(MemoryStore(buffers, read_only=True), path=name, mode="r", zarr_format=3)
        return dict(group.attrs), {key: np.asarray(array[:]) for key, array in group.arrays()}


def fetch(backend: Backend, path: str, checksum: int, parts: Collection[str], only: str = "") -> FetchedGroup:
    """Read and verify the group at `path`, or `only` one part of it. Raises DamagedCheckpoint.

    A group with a part that is not among `parts` is refused as the work of a later release.
    """
    attributes = json.loads(_verified(backend, path, DOCUMENT, checksum))["attributes"]
    checksums = attributes.pop("checksums")
    require_known(backend.url, (key.partition("/")[0] for key in checksums), parts)
    checksums = {key: each for key, each in checksums.items() if key.startswith(only)}
    # A reader must keep up with the writer, or what it reads is pruned before it has finished.
    with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
        contents = pool.map(partial(_verified, backend, path), checksums, checksums.values())
        return FetchedGroup(attributes, dict(zip(checksums, contents, strict=True)))


def _verified(backend: Backend, path: str, key: str, checksum: int) -> bytes:
    content = backend.get(f"{path}/{key}")
    if content is None or zlib.crc32(content) != checksum:
        raise DamagedCheckpoint(f"{path}/{key} {'is missing' if content is None else 'fails its checksum'}")
    return content
