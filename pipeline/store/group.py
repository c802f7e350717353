"""A checkpoint as the objects of one Zarr group, and back.

Zarr works on a dictionary in memory here. Its own stores neither sync what they write nor notice a
missing chunk, so the backend moves the bytes and every object is checksummed on the way.
"""

import json
import math
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore

from ogam_core.learning.learner import Learner
from ogam_core.results.prediction import Predictor
from ogam_core.saving import state

from .backend import PARALLEL_REQUESTS, Backend
from .checkpoint import Checkpoint
from .errors import DamagedCheckpoint
from .history import History, HistoryPoint
from .root import CheckpointEntry, field_names, group_document, refusing_newer, require_known

DOCUMENT = "zarr.json"
HISTORY = f"history/{DOCUMENT}"
_PARTS = ("state", "history", "curves")
# 8 MB of float64: few objects, and each is one modest request to S3.
CHUNK_VALUES = 1 << 20


def checksum(content: bytes | memoryview) -> int:
    return zlib.crc32(content)


def pack(checkpoint: Checkpoint, history: History) -> dict[str, memoryview]:
    """The group's objects, by key."""
    buffers: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(buffers), zarr_format=3)
    _add_group(group, "state", *state.encode(checkpoint.learner))
    _add_group(group, "history", {"points": [asdict(point) for point in history]}, {})
    if not checkpoint.learner.is_empty:
        _add_group(group, "curves", *_curves(checkpoint.learner))
    objects = {key: memoryview(value.as_numpy_array()) for key, value in buffers.items() if key != DOCUMENT}
    checksums = {key: checksum(content) for key, content in objects.items()}
    attributes = {**checkpoint.attributes(), "checksums": checksums}
    return {**objects, DOCUMENT: memoryview(group_document(attributes))}


def unpack(backend: Backend, entry: CheckpointEntry) -> tuple[Checkpoint, History]:
    """Fetch and verify every object of a checkpoint. Raises DamagedCheckpoint."""
    attributes = _attributes(backend, entry)
    checksums = attributes.pop("checksums")
    # A reader must keep up with the writer, or what it reads is pruned before it has finished.
    with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
        fetched = pool.map(partial(_fetch, backend, entry), checksums, checksums.values())
        objects = dict(zip(checksums, fetched, strict=True))
    buffers: dict[str, Any] = {key: cpu.Buffer.from_bytes(content) for key, content in objects.items()}
    statistics = zarr.open_group(MemoryStore(buffers, read_only=True), path="state", mode="r", zarr_format=3)
    arrays = {name: np.asarray(array[:]) for name, array in statistics.arrays()}
    with refusing_newer(backend.url):
        learner = state.decode(dict(statistics.attrs), arrays)
    return Checkpoint(learner, **attributes), _history(backend, objects[HISTORY])


def unpack_history(backend: Backend, entry: CheckpointEntry) -> History:
    expected = _attributes(backend, entry)["checksums"][HISTORY]
    return _history(backend, _fetch(backend, entry, HISTORY, expected))


def _attributes(backend: Backend, entry: CheckpointEntry) -> dict[str, Any]:
    attributes = json.loads(_fetch(backend, entry, DOCUMENT, entry.checksum))["attributes"]
    require_known(backend.url, attributes, {*field_names(Checkpoint), "checksums"} - {"learner"})
    require_known(backend.url, (key.partition("/")[0] for key in attributes["checksums"]), _PARTS)
    return attributes


def _history(backend: Backend, document: bytes) -> History:
    attributes = json.loads(document)["attributes"]
    require_known(backend.url, attributes, ["points"])
    require_known(
        backend.url, (key for each in attributes["points"] for key in each), field_names(HistoryPoint)
    )
    return tuple(HistoryPoint(**point) for point in attributes["points"])


def _fetch(backend: Backend, entry: CheckpointEntry, key: str, expected: int) -> bytes:
    content = backend.get(f"{entry.path}/{key}")
    if content is None or checksum(content) != expected:
        raise DamagedCheckpoint(
            f"{entry.path}/{key} {'is missing' if content is None else 'fails its checksum'}"
        )
    return content


def _add_group(
    parent: zarr.Group, name: str, attributes: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    group = parent.create_group(name, attributes=attributes)
    for key, values in arrays.items():
        # Equal chunks need no padding. Sums of floats hardly compress, so no time is spent on trying.
        length = max(len(values), 1)
        chunk = math.ceil(length / math.ceil(length / CHUNK_VALUES))
        group.create_array(
            key, data=values, chunks=(chunk,), compressors=None, config={"write_empty_chunks": True}
        )


def _curves(learner: Learner) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """All terms' tables end to end in two arrays, so that no user's name becomes a path."""
    curves = Predictor(learner).export()
    x: list[float] = []
    y: list[float] = []
    terms = []
    for term in curves["terms"]:
        start = len(y)
        y += term.get("y", [])
        x += term.get("x", [math.nan] * (len(y) - start))
        described = {key: value for key, value in term.items() if key not in ("x", "y")}
        terms.append({**described, "start": start, "stop": len(y)})
    return {**curves, "terms": terms}, {"x": np.array(x, float), "y": np.array(y, float)}
