"""Short pieces of a stream, grouped into ones that are worth working on."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def grouped(items: Iterable[Item], share: Callable[[Item], float]) -> Iterator[list[Item]]:
    """Runs of consecutive items, each closed as soon as their shares add up to 1."""
    run: list[Item] = []
    filled = 0.0
    for item in items:
        run.append(item)
        filled += share(item)
        if filled >= 1:
            yield run
            run, filled = [], 0.0
    if run:
        yield run
