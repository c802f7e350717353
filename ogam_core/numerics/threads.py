"""Our matrices are small, so BLAS threads only wait on each other."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

# The limit belongs to the whole process. So the first caller sets it, and the last to leave lifts it.
_LOCK = threading.Lock()
_LIMIT = ExitStack()
_callers = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    global _callers
    with _LOCK:
        if not _callers:
            _LIMIT.enter_context(_controller().limit(limits=1, user_api="blas"))
        _callers += 1
    try:
        yield
    finally:
        with _LOCK:
            _callers -= 1
            if not _callers:
                _LIMIT.close()
