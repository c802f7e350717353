"""The two topics of `ogam score`, and the group that reads one and writes the other."""

from dataclasses import dataclass

from ...sources.kafka.client import Topic


@dataclass(frozen=True)
class Route:
    source: Topic
    target: Topic
    group: str
