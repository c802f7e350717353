"""What a block asks of its workers, and the workers that are only threads of this process."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeAlias

# A result that a worker holds, or will hold. As the argument of another task, it stands for that result.
Task: TypeAlias = Any
# How often a wait looks up, to see whether what it waits for can still come and is still wanted.
LOOK_SECONDS = 0.5


class BlockLost(Exception):
    """A worker or the scheduler went away with part of a block. The block can be sent again."""


class RunError(Exception):
    """The run cannot go on, through no fault of its input. The message says what to do."""


class Workers(Protocol):
    share_files: bool  # whether they are on this machine
    queues_urgent: bool  # whether an urgent task waits until the one that is running has ended

    def places(self) -> list[str]:
        """One entry for each task that can run at once."""

    def send(self, value: object, place: str) -> Task: ...

    def submit(
        self, function: Callable[..., Any], *arguments: Any, place: str, urgent: bool = False
    ) -> Task: ...

    def result(self, task: Task, sent: Sequence[Task], check: Callable[[], None]) -> Any:
        """Wait for a task that rests on the values `sent`. `check` raises if the wait should end."""

    def recover(self, check: Callable[[], None]) -> None:
        """After BlockLost, wait until there are workers again."""

    def close(self) -> None: ...


class ThreadWorkers:
    """For input that takes less time to work on than to start a cluster for, or to send to one."""

    share_files, queues_urgent = True, False

    def __init__(self, count: int) -> None:
        self._count = count
        # Tasks start in the order of submission, so none can wait for one that is queued behind it.
        self._pool = ThreadPoolExecutor(count, "ogam-worker")
        # Urgent ones start at once. There are never many, since the coordinator waits for them.
        self._urgent = ThreadPoolExecutor(4 * count + 4, "ogam-urgent")

    def places(self) -> list[str]:
        return ["here"] * self._count

    def send(self, value: object, place: str) -> Task:
        return value

    def submit(self, function: Callable[..., Any], *arguments: Any, place: str, urgent: bool = False) -> Task:
        def call() -> Any:
            return function(*(each.result() if isinstance(each, Future) else each for each in arguments))

        return (self._urgent if urgent else self._pool).submit(call)

    def result(self, task: Task, sent: Sequence[Task], check: Callable[[], None]) -> Any:
        return task.result()

    def recover(self, check: Callable[[], None]) -> None:
        """Nothing is ever lost."""

    def close(self) -> None:
        for pool in (self._pool, self._urgent):
            pool.shutdown(wait=False, cancel_futures=True)
