"""Timing work in this process or in a fresh one. This module loads no numerical library."""

import multiprocessing
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import psutil

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMEXPR_NUM_THREADS"), "1"
)
RUNS = 3
# Work is repeated only until it has taken this long in all. Longer runs vary little.
ENOUGH_SECONDS = 8.0

Result = TypeVar("Result")


def best_of(work: Callable[[], Result], runs: int = RUNS) -> tuple[float, Result]:
    """The shortest wall time, and the last result."""
    times: list[float] = []
    while len(times) < runs and sum(times) < ENOUGH_SECONDS:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def on_one_core(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call it in a fresh process, whose numerical libraries start with one thread."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _limit_threads) as pool:
        return pool.submit(function, *arguments).result()


def _limit_threads() -> None:
    os.environ.update(ONE_THREAD)


def peak_bytes(pid: int) -> int:
    """A process's highest resident memory so far; where the system keeps no such mark, its present one."""
    try:
        mark = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    except OSError:
        mark = None
    return 1024 * int(mark[1]) if mark else psutil.Process(pid).memory_info().rss
