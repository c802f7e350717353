"""What a block asks of its workers."""

from collections.abc import Callable, Sequence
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
    def places(self) -> list[str]:
        """Return the workers' names, each as often as it can run tasks at once."""

    def send(self, value: object, place: str) -> Task:
        """Move a large value to a worker. Unlike a task's result, it is lost if that worker leaves."""

    def submit(self, function: Callable[..., Any], *arguments: Any, place: str, urgent: bool = False) -> Task:
        """Run a function on a worker. An urgent task goes ahead of those that have not started."""

    def watch(self, task: Task, ended: Callable[[bool], None]) -> None:
        """Have another thread call `ended` with whether the task succeeded."""

    def result(self, task: Task, sent: Sequence[Task], check: Callable[[], None]) -> Any:
        """Wait for a task that rests on the values `sent`. `check` raises if the wait should end."""

    def recover(self, check: Callable[[], None]) -> None:
        """After BlockLost, wait until there are workers again."""

    def close(self) -> None: ...
