"""Holding a run to --memory when the estimate of its needs turns out too low."""

import itertools
import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from ogam_core.fitting.memory import LESS_MEMORY

from ..store import Store
from ..store.root import RunEnding

# The run ends at this multiple of the limit, which leaves room for what it takes between two looks.
MOST_OF_LIMIT = 1.02
LOOK_SECONDS = 0.02
# Finding the workers reads the whole process table, so it is done less often.
LOOKS_PER_SEARCH = 50

log = logging.getLogger("ogam.run")


@contextmanager
def ending_beyond(limit: float, store: Store) -> Iterator[None]:
    """End this process and its workers at once, with code 2, if together they pass `limit` bytes.

    No thread can be stopped in the middle of a step, and a last commit would take more memory still. The
    store is left as after a kill, with word of the cause.
    """
    done = threading.Event()
    threading.Thread(target=_watch, args=(limit, store, done), name="ogam-memory", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _watch(limit: float, store: Store, done: threading.Event) -> None:
    own, workers = psutil.Process(), list[psutil.Process]()
    for look in itertools.count():
        if look % LOOKS_PER_SEARCH == 0:
            workers = own.children(recursive=True)
        if sum(map(_resident_bytes, [own, *workers])) > MOST_OF_LIMIT * limit:
            break
        if done.wait(LOOK_SECONDS):
            return
    for worker in workers:
        with suppress(psutil.Error):
            worker.kill()
    reason = (
        f"The run reached its --memory of {limit / 1e6:,.0f} MB. The last checkpoint stands. {LESS_MEMORY}"
    )
    log.error("%s", reason)
    store.record(RunEnding(time.time(), reason, True, "Put that right, and run the same command again."))
    os._exit(2)


def _resident_bytes(process: psutil.Process) -> int:
    try:
        return process.memory_info().rss
    except psutil.Error:  # it has ended
        return 0
