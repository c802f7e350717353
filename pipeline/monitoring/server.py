"""The read-only HTTP server of `ogam run --http`: metrics, probes and the live page."""

import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from ogam_core.errors import InputError

from ..process.figures import RunFigures
from ..process.listening import listen, url_of
from ..store import Checkpoint, StoreError
from ..store.history import History
from ..store.reader import read_history
from .metrics import RunCollector, is_ready

log = logging.getLogger("ogam.monitoring")

TEXT = "text/plain; charset=utf-8"
METRICS = "text/plain; version=0.0.4; charset=utf-8"
HTML = "text/html; charset=utf-8"
# However many people watch, the page takes at most this share of the coordinator's time.
PAGE_SHARE = 0.1


@contextmanager
def serving(address: str, figures: RunFigures, store_url: str) -> Iterator[str]:
    """Serve in the background, and yield the server's URL."""
    with _Server(listen(address), figures, store_url) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="monitoring", daemon=True).start()
        log.info("The live page and /metrics are at %s", url_of(server.socket))
        try:
            yield url_of(server.socket)
        finally:
            server.shutdown()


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


class _Server(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, listener: socket.socket, figures: RunFigures, store_url: str) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.figures, self.page = figures, _LivePage(figures, store_url)
        self.registry = CollectorRegistry()
        self.registry.register(RunCollector(figures))
        ProcessCollector(registry=self.registry)

    def answer(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        match path:
            case "/":
                return HTTPStatus.OK, HTML, self.page.html()
            case "/metrics":
                return HTTPStatus.OK, METRICS, generate_latest(self.registry)
            case "/healthz":
                return HTTPStatus.OK, TEXT, b"ok\n"
            case "/readyz" if is_ready(self.figures):
                return HTTPStatus.OK, TEXT, b"ready\n"
            case "/readyz":
                away = ", ".join(sorted(self.figures.waiting_for))
                reason = f"waiting for: {away}\n" if away else "starting or stopping\n"
                return HTTPStatus.SERVICE_UNAVAILABLE, TEXT, reason.encode()
        return HTTPStatus.NOT_FOUND, TEXT, b"There are only /, /metrics, /healthz and /readyz.\n"


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30  # seconds that a silent client may hold a thread

    def handle(self) -> None:
        with suppress(ConnectionError):  # a probe or a browser that gave up is no fault of the run's
            super().handle()

    def do_GET(self) -> None:
        status, kind, body = self.server.answer(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *arguments: Any) -> None:
        """A line for every probe would bury the run's own log."""
