"""Workers that are threads of this process, for input that costs less to work on than to send elsewhere."""

import ctypes
import itertools
import platform
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any

from .base import LOOK_SECONDS, RunError, Task

_M_ARENA_MAX = -8  # mallopt's parameter, from malloc.h
_thread = threading.local()


def _share_one_heap() -> None:
    """Give all threads one heap. With a heap for each, a wide model takes a fifth more memory."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def give_up_if_closed() -> None:
    """Raise if the run has ended. A thread cannot be killed, so a long task calls this now and then."""
    if (closed := getattr(_thread, "closed", None)) and closed.is_set():
        raise RunError("The run has ended.")


class ThreadWorkers:
    def __init__(self, count: int) -> None:
        _share_one_heap()
        self._ready: queue.PriorityQueue[tuple[int, int, Callable[[], None] | None]] = queue.PriorityQueue()
        self._numbers, self._closed = itertools.count(), threading.Event()
        self._threads = [
            threading.Thread(target=self._work, name="ogam-worker", daemon=True) for _ in range(count)
        ]
        for thread in self._threads:
            thread.start()

    def places(self) -> list[str]:
        return ["here"] * len(self._threads)

    def send(self, value: object, place: str) -> Task:
        return value

    def submit(self, function: Callable[..., Any], *arguments: Any, place: str, urgent: bool = False) -> Task:
        task, number, given = Future[Any](), next(self._numbers), list(arguments)
        tasks = [task]  # emptied with `given`, since a future never drops its callbacks

        def call() -> None:
            task = tasks.pop()
            try:
                result = function(*(each.result() if isinstance(each, Future) else each for each in given))
            except BaseException as error:
                task.set_exception(error)
            else:
                task.set_result(result)
            given.clear()

        def queue_when_ready(_: object = None) -> None:
            if waited := next((each for each in given if isinstance(each, Future) and not each.done()), None):
                waited.add_done_callback(queue_when_ready)
            else:
                self._ready.put((-urgent, number, call))

        queue_when_ready()
        return task

    def watch(self, task: Task, ended: Callable[[bool], None]) -> None:
        task.add_done_callback(lambda done: ended(done.exception() is None))

    def result(self, task: Task, sent: Sequence[Task], check: Callable[[], None]) -> Any:
        while not wait([task], LOOK_SECONDS).done:
            check()
        return task.result()

    def recover(self, check: Callable[[], None]) -> None:
        """Do nothing, since threads lose no block."""

    def close(self) -> None:
        self._closed.set()
        for _ in self._threads:
            self._ready.put((-2, next(self._numbers), None))
        for thread in self._threads:
            thread.join()

    def _work(self) -> None:
        _thread.closed = self._closed
        while call := self._ready.get()[2]:
            call()
