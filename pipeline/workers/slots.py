"""Handing out tasks as workers come free, so that a slow worker gets fewer and a new one starts at once."""

import threading
import time
from collections import Counter
from collections.abc import Callable

from .base import LOOK_SECONDS, Task, Workers

# One task runs and one waits, so that a worker is never idle while word of a result travels.
TASKS_A_SLOT = 2


class Slots:
    """Knows which workers have room for a task. One thread at a time may use it."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._slots: Counter[str] = Counter()
        self._counted = -LOOK_SECONDS
        self._unfinished: dict[object, str] = {}  # the place of each task
        self._freed = threading.Event()

    def free_place(self, check: Callable[[], None]) -> str:
        """Wait for a worker with room for a task. `check` raises if the wait should end."""
        while True:
            self._freed.clear()
            if time.monotonic() - self._counted >= LOOK_SECONDS:
                self._count()
            load = Counter(self._unfinished.copy().values())
            place = min(self._slots, key=lambda each: load[each] / self._slots[each])
            if load[place] < TASKS_A_SLOT * self._slots[place]:
                return place
            check()
            self._freed.wait(LOOK_SECONDS)

    def fill(self, place: str, task: Task, ended: Callable[[bool], None]) -> None:
        """Hold a place for a task. `ended` is told whether it succeeded, before the place is free again."""

        def free(succeeded: bool) -> None:
            ended(succeeded)
            self._free(token)

        self._unfinished[token := object()] = place
        self._workers.watch(task, free)

    def _count(self) -> None:
        self._slots, self._counted = Counter(self._workers.places()), time.monotonic()
        for token, place in self._unfinished.copy().items():
            if place not in self._slots:
                self._free(token)

    def _free(self, token: object) -> None:
        self._unfinished.pop(token, None)
        self._freed.set()
