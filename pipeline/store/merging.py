"""One checkpoint from those of several shards, at a position that is past all that they have read."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from ogam_core.learning.merging import merge

from ..sources.base import Position
from ..sources.files.positions import join as join_files
from ..sources.kafka.entries import joined as joined_entries
from .checkpoint import Checkpoint
from .root import refusing_newer

log = logging.getLogger("ogam.store")


def merge_checkpoints(shards: Mapping[str, Checkpoint], allow_overlap: bool) -> Checkpoint:
    """Return one checkpoint with the rows of all `shards`, whose keys are names for error messages."""
    learners = [shard.learner for shard in shards.values()]
    together = joined(shards, learners[0], allow_overlap)
    return replace(together, learner=merge(learners)) if len(learners) > 1 else together


def joined(shards: Mapping[str, Checkpoint], learner: Learner, allow_overlap: bool) -> Checkpoint:
    """A checkpoint of `learner` that knows all that the shards have read."""
    if not shards:
        return Checkpoint(learner)
    first, *others = shards.values()
    if not others:
        return replace(first, learner=learner, run={})
    positions = _JoinedPositions()
    rejected: Counter[str] = Counter()
    for name, shard in shards.items():
        rejected.update(shard.rejected)
        with refusing_newer(name):
            shared = positions.add(shard.position)
        if shared and not allow_overlap:
            raise InputError(
                f"{name} and an earlier store in the list have both read {shared[0]}, so its rows "
                "could count twice. Leave one out, or pass --allow-overlap if they hold different rows."
            )
    if any(shard.wrapper.get("classes") != first.wrapper.get("classes") for shard in others):
        raise InputError("Classifiers can be merged only if they have the same classes.")
    if any(shard.reading != first.reading for shard in others):
        log.warning("The stores read their files in different ways. The merged one follows the first.")
    same_condition = all(shard.where == first.where for shard in others)
    if not same_condition:
        log.warning("The stores differ in --where, so the merged one has none. `ogam alter` can set one.")
    return Checkpoint(
        learner,
        {**positions.files, "kafka": positions.topics},
        dict(rejected),
        reading=first.reading,
        where=first.where if same_condition else None,
        left_out=sum(shard.left_out for shard in shards.values()),
        former_names={new: old for shard in shards.values() for new, old in shard.former_names.items()},
        wrapper=first.wrapper,
    )


@dataclass
class _JoinedPositions:
    files: dict[str, Any] = field(default_factory=dict)
    topics: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, position: Position) -> list[str]:
        """Take in a shard's position, and name the sources that it shares with the earlier ones."""
        self.files, shared = join_files(self.files, position)
        return shared + self._add_topics(position.get("kafka", {}))

    def _add_topics(self, topics: dict[str, dict[str, Any]]) -> list[str]:
        shared = []
        for name, theirs in topics.items():
            ours = self.topics.setdefault(name, theirs)
            if ours is theirs:
                continue
            if (both := joined_entries(ours, theirs)) is None:
                log.warning(
                    "Two topics are called %r. The merged store can go on reading only the first.", name
                )
                continue
            shared.append(f"the topic {name!r}")
            self.topics[name] = both
        return shared
