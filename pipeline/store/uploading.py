"""Writing the groups of a new checkpoint, before the root points to them."""

import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ogam_core.data.rows import Rows

from .backend import Backend
from .checkpoint import Checkpoint
from .group import PackedGroup
from .history import History
from .layout import pack_checkpoint, pack_segment, pack_snapshot
from .root import CHECKPOINTS, DOCUMENT, SNAPSHOTS, CheckpointEntry, RootDocument, group_document


@dataclass(frozen=True)
class Snapshot:
    """A snapshot that this writer made, with the segments that it has added since."""

    path: str
    checksum: int
    bytes: int
    segments: dict[str, int] = field(default_factory=dict)  # their checksums by name, oldest first
    segment_bytes: int = 0


def upload(
    backend: Backend,
    root: RootDocument,
    checkpoint: Checkpoint,
    history: History,
    snapshot: Snapshot | None = None,
    rows: Sequence[Rows] = (),
) -> tuple[CheckpointEntry, Snapshot]:
    """Write a checkpoint durably, under a name that nothing points to. Return its entry and its snapshot.

    Given a `snapshot`, it adds `rows` to that as a segment. Otherwise it writes a new snapshot.
    """
    name = f"{root.next_number:06d}-{root.epoch}-{secrets.token_hex(4)}"
    groups: dict[str, PackedGroup] = {}
    if snapshot is None:
        group = groups[f"{SNAPSHOTS}/{name}"] = pack_snapshot(checkpoint.learner)
        snapshot = Snapshot(f"{SNAPSHOTS}/{name}", group.checksum, group.bytes)
    elif any(map(len, rows)):
        group = groups[f"{snapshot.path}/{name}"] = pack_segment(rows)
        segments = snapshot.segments | {name: group.checksum}
        snapshot = replace(snapshot, segments=segments, segment_bytes=snapshot.segment_bytes + group.bytes)

    rejected = sum(checkpoint.rejected.values())
    history = tuple(point for point in history if point.records <= checkpoint.learner.rows + rejected)
    path = f"{CHECKPOINTS}/{name}"
    own = groups[path] = pack_checkpoint(checkpoint, history, snapshot.checksum, snapshot.segments)
    _put(backend, groups, with_parents=not any(each.snapshot for each in root.checkpoints))
    entry = CheckpointEntry(
        number=root.next_number,
        path=path,
        epoch=root.epoch,
        time=time.time(),
        rows=checkpoint.learner.rows,
        rejected=rejected,
        bytes=own.bytes + snapshot.bytes + snapshot.segment_bytes,
        checksum=own.checksum,
        snapshot=snapshot.path,
    )
    return entry, snapshot


def _put(backend: Backend, groups: dict[str, PackedGroup], with_parents: bool) -> None:
    parents = (CHECKPOINTS, SNAPSHOTS) if with_parents else ()
    objects = {f"{parent}/{DOCUMENT}": memoryview(group_document({})) for parent in parents}
    for path, group in groups.items():
        objects |= {f"{path}/{key}": content for key, content in group.objects.items()}
    try:
        backend.put(objects)
    except OSError:
        with suppress(OSError):  # give a full disk its space back
            for path in groups:
                backend.delete(path)
        raise
