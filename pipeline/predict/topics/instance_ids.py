"""The `group.instance.id` under which a copy of `ogam score` joins its consumer group.

A copy that restarts under its old name gets its partitions back at once. Under a new one it would wait until
the brokers gave the old one up for dead, and some brokers never do.
"""

import fcntl
import hashlib
import os
import socket
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count


@contextmanager
def stable_instance_id(group: str) -> Iterator[str]:
    """Yield the host's name and the lowest number that no other copy here holds.

    The number is held as a lock on a file, so a kill frees it.
    """
    digest = hashlib.sha256(group.encode()).hexdigest()[:16]
    held, name = None, random_instance_id()
    with suppress(OSError):  # there is nowhere to keep a lock
        for number in count():
            path = os.path.join(tempfile.gettempdir(), f"ogam-{os.getuid()}-{digest}-{number}.lock")
            file = os.open(path, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o600)
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(file)
            else:
                held, name = file, f"{socket.gethostname()}-{number}"
                break
    try:
        yield name
    finally:
        if held is not None:
            os.close(held)


def random_instance_id() -> str:
    return f"{socket.gethostname()}-{uuid.uuid4().hex[:12]}"
