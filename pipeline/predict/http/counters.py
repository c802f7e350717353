"""Counts that a server's processes share, so that any of them can answer /metrics and /readyz for all."""

import ctypes
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.sharedctypes import RawArray
from typing import Any, Self

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ..metrics import row_metrics

STATUSES = (200, 400, 408, 413, 422, 500, 503)


class ProcessCounts(ctypes.Structure):
    """One process's counts. Only its own event loop writes to them, so they need no lock."""

    _fields_ = (
        ("requests", ctypes.c_int64 * len(STATUSES)),
        ("seconds", ctypes.c_double),
        ("scored", ctypes.c_int64),
        ("unusable", ctypes.c_int64),
        ("unfamiliar", ctypes.c_int64),
        ("waiting", ctypes.c_bool),  # it takes connections, and has no model
    )

    def answered(self, status: int, seconds: float) -> None:
        self.requests[STATUSES.index(status)] += 1
        self.seconds += seconds


@dataclass(frozen=True)
class SharedCounters:
    processes: Any  # a shared array of ProcessCounts

    @classmethod
    def of(cls, processes: int) -> Self:
        return cls(RawArray(ProcessCounts, processes) if processes > 1 else (ProcessCounts * 1)())

    @property
    def ready(self) -> bool:
        return not any(each.waiting for each in self.processes)

    def metrics(self) -> Iterator[Metric]:
        def total(name: str) -> float:
            return sum(getattr(each, name) for each in self.processes)

        requests = CounterMetricFamily("ogam_requests", "Requests for predictions.", labels=["status"])
        for at, status in enumerate(STATUSES):
            requests.add_metric([str(status)], sum(each.requests[at] for each in self.processes))
        yield requests
        yield CounterMetricFamily("ogam_request_seconds", "Time spent on those requests.", total("seconds"))
        yield GaugeMetricFamily("ogam_model_ready", "1 while /readyz answers 200.", self.ready)
        yield from row_metrics(total("scored"), total("unusable"), total("unfamiliar"))
