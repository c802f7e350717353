"""What `ogam run --http` serves: its metrics, its readiness and the live page."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from ogam_core.errors import InputError

from ..process.figures import RunFigures
from ..process.probes import Probes, serving_probes
from ..store import Checkpoint, StoreError
from ..store.history import History
from ..store.reader import read_history
from .metrics import RunCollector, is_ready

log = logging.getLogger("ogam.monitoring")

# However many people watch, the page takes at most this share of the coordinator's time.
PAGE_SHARE = 0.1


@contextmanager
def serving(address: str, figures: RunFigures, store_url: str) -> Iterator[str]:
    """Serve in the background, and yield the server's URL."""
    registry = CollectorRegistry()
    registry.register(RunCollector(figures))
    ProcessCollector(registry=registry)
    probes = Probes(
        why_not_ready=lambda: _why_not_ready(figures),
        metrics=lambda: generate_latest(registry),
        page=_LivePage(figures, store_url).html,
    )
    with serving_probes(address, probes) as url:
        log.info("The live page and /metrics are at %s", url)
        yield url


def _why_not_ready(figures: RunFigures) -> str:
    if is_ready(figures):
        return ""
    services = ", ".join(sorted(figures.waiting_for))
    return f"waiting for: {services}" if services else "starting or stopping"


class _LivePage:
    """The report for the model in memory, which spares reading the checkpoint's statistics back."""

    def __init__(self, figures: RunFigures, store_url: str) -> None:
        self._figures, self._store_url = figures, store_url
        self._lock = threading.Lock()
        self._history: History = ()
        self._html, self._fresh_until = b"", 0.0

    def html(self) -> bytes:
        from ..report.page import render

        with self._lock:
            if (start := time.monotonic()) >= self._fresh_until:
                # Before the first commit, or while the store is away, the last history seen will do.
                with suppress(InputError, StoreError):
                    self._history = read_history(self._store_url)
                figures = self._figures
                now = Checkpoint(figures.learner, {}, figures.rejected, figures.summary())
                now = replace(now, where=figures.where, left_out=figures.left_out)
                self._html = render(now, self._history, time.time(), live=True).encode(errors="replace")
                self._fresh_until = start + (time.monotonic() - start) / PAGE_SHARE
            return self._html
