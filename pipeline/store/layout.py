"""What the three kinds of group in a store hold.

A checkpoint holds what changes with every block: the position, the scorer and the model's progress. For the
rest it refers to a snapshot of the whole model, and to segments that hold the rows learned since then. A
checkpoint of format 1 or 2 holds the whole model itself.
"""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.learning.learner import Learner
from ogam_core.saving import state
from ogam_core.scoring.scorer import Scorer

from .backend import PARALLEL_REQUESTS, Backend
from .checkpoint import Checkpoint
from .group import FetchedGroup, PackedGroup, Part, fetch, pack
from .history import History, HistoryPoint
from .root import GROUP_NAME, CheckpointEntry, field_names, refusing_newer, require_known

_CHECKPOINT_PARTS = ("curves", "history", "scorer", "progress", "state")


def pack_snapshot(learner: Learner) -> PackedGroup:
    """Sums of floats hardly compress, so no time is spent on trying."""
    return pack({}, {"state": state.encode(learner)})


def pack_segment(rows: Sequence[Rows]) -> PackedGroup:
    return pack({}, {"rows": state.encode_rows(Rows.concatenate(rows))}, compressed=["rows"])


def pack_checkpoint(
    checkpoint: Checkpoint, history: History, snapshot: int, segments: dict[str, int]
) -> PackedGroup:
    """Return a checkpoint's own group. It records the checksums of its snapshot and of its segments."""
    learner = checkpoint.learner
    parts: dict[str, Part] = {
        "history": ({"points": [asdict(point) for point in history]}, {}),
        "progress": state.encode_progress(learner),
    }
    if not learner.is_empty:
        parts |= {"scorer": state.encode_scorer(learner.scorer), "curves": _curves(learner.scorer)}
    attributes = {**checkpoint.attributes(), "snapshot": snapshot, "segments": segments}
    return pack(attributes, parts, compressed=["progress", "scorer"])


@dataclass(frozen=True)
class CheckpointGroup:
    """A checkpoint's own group, read and verified. Its snapshot and segments are read only on demand."""

    backend: Backend
    entry: CheckpointEntry
    group: FetchedGroup

    @classmethod
    def fetch(cls, backend: Backend, entry: CheckpointEntry, only: str = "") -> "CheckpointGroup":
        """Raises DamagedCheckpoint."""
        group = fetch(backend, entry.path, entry.checksum, _CHECKPOINT_PARTS, only)
        known = {*field_names(Checkpoint), "snapshot", "segments"} - {"learner"}
        require_known(backend.url, group.attributes, known)
        segments = group.attributes.get("segments", {})
        require_known(backend.url, segments, filter(GROUP_NAME.fullmatch, segments))
        return cls(backend, entry, group)

    @property
    def attributes(self) -> dict[str, Any]:
        """The fields of its Checkpoint, other than the learner."""
        return {key: each for key, each in self.group.attributes.items() if key in field_names(Checkpoint)}

    def history(self) -> History:
        attributes, _ = self.group.part("history")
        require_known(self.backend.url, attributes, ["points"])
        points = attributes["points"]
        require_known(self.backend.url, (key for each in points for key in each), field_names(HistoryPoint))
        return tuple(HistoryPoint(**point) for point in points)

    def scorer(self) -> Scorer | None:
        """Return the scorer, or None if the model has no rows."""
        if self.entry.snapshot is None:
            learner = self.read_learner()
            return None if learner.is_empty else learner.scorer
        with refusing_newer(self.backend.url):
            return state.decode_scorer(*self.group.part("scorer")) if self.group.has("scorer") else None

    def read_learner(self) -> Learner:
        """Read the snapshot, and learn the segments' rows again. Raises DamagedCheckpoint."""
        with refusing_newer(self.backend.url):
            if self.entry.snapshot is None:
                return state.decode(*self.group.part("state"))
            segments = [state.decode_rows(*each.part("rows")) for each in self._segments()]
            snapshot = state.decode(*self._snapshot().part("state"))
            scorer = self.scorer() if snapshot.spec.is_moving else None
            return state.resume(snapshot, *self.group.part("progress"), segments, scorer)

    def verify(self) -> None:
        """Raise DamagedCheckpoint unless all that the checkpoint refers to is whole."""
        if self.entry.snapshot is not None:
            self._snapshot()
            list(self._segments())

    def _snapshot(self) -> FetchedGroup:
        assert self.entry.snapshot is not None
        return fetch(self.backend, self.entry.snapshot, self.group.attributes["snapshot"], ["state"])

    def _segments(self) -> Iterator[FetchedGroup]:
        def segment(name: str, checksum: int) -> FetchedGroup:
            return fetch(self.backend, f"{self.entry.snapshot}/{name}", checksum, ["rows"])

        segments = self.group.attributes["segments"]
        with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
            yield from pool.map(segment, segments, segments.values())


def _curves(scorer: Scorer) -> Part:
    """Return all terms' tables end to end in two arrays, so that no user's name becomes a path."""
    curves = scorer.export()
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
