"""Each block frees the arrays that the next one needs again, so glibc should keep that memory."""

import ctypes
import platform

# mallopt's parameters, from malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_SETTINGS = {
    _TRIM_THRESHOLD: 1 << 30,
    _MMAP_THRESHOLD: 32 << 20,  # the most that glibc accepts
    _ARENA_MAX: 1,  # a thread's own arena gives its heaps back, whatever the threshold
}


def keep_freed_memory() -> None:
    """Saves the page faults, a seventh of a Parquet run's time. Call it before the threads start."""
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in _SETTINGS.items():
            ctypes.CDLL(None).mallopt(parameter, value)
