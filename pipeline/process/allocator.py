"""How a process that works on blocks gets its memory, so as to spend little time on page faults."""

import ctypes
import os
import platform

# mallopt's parameters, from malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_SETTINGS = {
    _TRIM_THRESHOLD: 1 << 30,
    _MMAP_THRESHOLD: 32 << 20,  # the most that glibc accepts
    _ARENA_MAX: 1,  # a thread's own arena gives its heaps back, whatever the threshold
}
_PR_SET_THP_DISABLE = 41


def keep_freed_memory() -> None:
    """Each block frees the arrays that the next one needs again. Call this before the threads start."""
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(parameter, value)


def choose_pages() -> None:
    """Call this before Arrow is imported. Child processes inherit both choices."""
    # Arrow's own allocator gives memory back at once, and could not use what NumPy has freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Where a virtual machine's memory is backed on demand, huge pages are ten times slower to touch first.
    if platform.system() == "Linux":
        ctypes.CDLL(None).prctl(_PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
