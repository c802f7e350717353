"""Commits that go wrong, each run in a process of its own by test_faults.py."""

import os
import resource
import signal
import sys

from pipeline.store import StoreError, retention
from pipeline.store.location import connect
from tests.pipeline.stores import after, rows_of, writer


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def commit_and_die(url, environment, blocks, step, as_segment=False):
    os.environ.clear()
    retention.PERIODS, retention.MOST = (), 3  # so that this commit has something to prune
    os.environ.update(environment)
    store, backend = writer(url), type(connect(url))
    if as_segment:  # a writer's first commit is always a snapshot
        store.commit(after(blocks - 1))
    put, swap_root, delete = backend.put, backend.swap_root, backend.delete
    match step:
        case "before the group":
            backend.put = die
        case "within the group":
            backend.put = lambda self, objects: die(
                put(self, dict(list(objects.items())[: len(objects) // 2]))
            )
        case "after the shared group":
            backend.put = lambda self, objects: die(
                put(self, {key: each for key, each in objects.items() if key.startswith("snapshots")})
            )
        case "after the group":
            backend.put = lambda self, objects: die(put(self, objects))
        case "within the swap":
            os.replace = die
        case "after the swap":
            backend.swap_root = lambda self, *arguments: die(swap_root(self, *arguments))
        case "within the pruning":
            backend.delete = lambda self, prefix: die(delete(self, f"{prefix}/curves"))
    store.commit(after(blocks), rows_of(blocks) if as_segment else None)


def commit_without_room(url, checkpoint):
    """The kernel refuses to let any file grow past 8 kB. Exits with 3 if the commit says what stands."""
    store = writer(url)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))
    try:
        store.commit(checkpoint)
    except StoreError as error:
        sys.exit(3 if "File too large. Its last checkpoint stands" in str(error) else 4)
