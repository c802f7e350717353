"""The read-only HTTP server behind `--http` in `ogam run` and `ogam score`: probes, metrics and a page."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from .listening import listen, url_of

TEXT = "text/plain; charset=utf-8"
METRICS = "text/plain; version=0.0.4; charset=utf-8"
HTML = "text/html; charset=utf-8"


@dataclass(frozen=True)
class Probes:
    """What a process says about itself. The server calls each function from a thread of its own."""

    why_not_ready: Callable[[], str]  # empty while the process is ready
    metrics: Callable[[], bytes]  # in Prometheus's text format
    page: Callable[[], bytes] | None = None  # the HTML at /

    def answer(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        """The status, media type and body that answer a GET of this path."""
        match path:
            case "/" if self.page:
                return HTTPStatus.OK, HTML, self.page()
            case "/metrics":
                return HTTPStatus.OK, METRICS, self.metrics()
            case "/healthz":
                return HTTPStatus.OK, TEXT, b"ok\n"
            case "/readyz":
                if reason := self.why_not_ready():
                    return HTTPStatus.SERVICE_UNAVAILABLE, TEXT, f"{reason}\n".encode()
                return HTTPStatus.OK, TEXT, b"ready\n"
        page = "/, " if self.page else ""
        return HTTPStatus.NOT_FOUND, TEXT, f"There are only {page}/metrics, /healthz and /readyz.\n".encode()


@contextmanager
def serving_probes(address: str, probes: Probes) -> Iterator[str]:
    """Serve in the background, and yield the server's URL."""
    with _Server(listen(address), probes) as server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="probes", daemon=True).start()
        try:
            yield url_of(server.socket)
        finally:
            server.shutdown()


class _Server(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, listener: socket.socket, probes: Probes) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self.probes = listener, probes


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30  # seconds that a silent client may hold a thread

    def handle(self) -> None:
        with suppress(ConnectionError):  # a probe or a browser that gave up is no fault of this process
            super().handle()

    def do_GET(self) -> None:
        status, kind, body = self.server.probes.answer(self.path.partition("?")[0])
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
        """Log nothing, since a line for every probe would bury the process's own log."""
