"""One checkpoint from those of several shards, at a position that is past all that they have read."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ogam_core.errors import InputError
from ogam_core.learning.merging import merge
from pipeline.sources.base import Position
from pipeline.store.checkpoint import Checkpoint

log = logging.getLogger("ogam.store")


def merge_checkpoints(shards: Mapping[str, Checkpoint], allow_overlap: bool) -> Checkpoint:
    """`shards` are by name, for messages."""
    joined = _Joined()
    rejected: Counter[str] = Counter()
    for name, shard in shards.items():
        rejected.update(shard.rejected)
        if (shared := joined.add(shard.position)) and not allow_overlap:
            raise InputError(
                f"{name} and an earlier store in the list have both read {shared[0]}, so its rows "
                "could count twice. Leave one out, or pass --allow-overlap if they hold different rows."
            )
    position = {"files": joined.files, "kafka": joined.topics}
    learners = [shard.learner for shard in shards.values()]
    return Checkpoint(merge(learners) if len(learners) > 1 else learners[0], position, dict(rejected))


@dataclass
class _Joined:
    files: list[dict[str, Any]] = field(default_factory=list)
    topics: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, position: Position) -> list[str]:
        """Take in a shard's position, and name the sources that it shares with the earlier ones."""
        return self._add_files(position.get("files", [])) + self._add_topics(position.get("kafka", {}))

    def _add_files(self, files: list[dict[str, Any]]) -> list[str]:
        openings, paths = ({each[key] for each in self.files} for key in ("opening", "path"))
        # A path names one file at most. The other is still known by its content.
        self.files += [each | {"path": ""} if each["path"] in paths else each for each in files]
        return [each["path"] or "the same input" for each in files if each["opening"] in openings]

    def _add_topics(self, topics: dict[str, dict[str, Any]]) -> list[str]:
        shared = []
        for name, theirs in topics.items():
            ours = self.topics.setdefault(name, theirs)
            if ours is theirs:
                continue
            if ours.get("id") and theirs.get("id") and ours["id"] != theirs["id"]:
                log.warning(
                    "Two topics are called %r. The merged store can go on reading only the first.", name
                )
                continue
            shared.append(f"the topic {name!r}")
            furthest = {
                each: max(at, ours["positions"].get(each, 0)) for each, at in theirs["positions"].items()
            }
            self.topics[name] = ours | {"positions": ours["positions"] | furthest}
        return shared
