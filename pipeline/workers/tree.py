"""Adding the results of tasks on the workers, a few at a time, so that few are ever held at once."""

from typing import NamedTuple

from . import tasks
from .base import Task, Workers

FAN_IN = 4


class Placed(NamedTuple):
    task: Task
    place: str


class SumTree:
    """Adds tasks' results. Its shape follows from their number, so the sum is the same on any cluster."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._levels: list[list[Placed]] = []  # the sums not yet added, each level's of FAN_IN of the last's

    def add(self, part: Placed, level: int = 0) -> None:
        if level == len(self._levels):
            self._levels.append([])
        self._levels[level].append(part)
        if len(parts := self._levels[level]) == FAN_IN:
            self._levels[level] = []
            self.add(self._total(parts), level + 1)

    def root(self) -> Placed:
        parts = [part for level in reversed(self._levels) for part in level]
        return parts[0] if len(parts) == 1 else self._total(parts)

    def _total(self, parts: list[Placed]) -> Placed:
        """The worker that ends last is free just when the sum can be made."""
        place = parts[-1].place
        return Placed(
            self._workers.submit(tasks.total, *(each.task for each in parts), place=place, urgent=True), place
        )
