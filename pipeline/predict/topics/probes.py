"""The server of `ogam score --http`: /healthz, /readyz and /metrics."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from ...process.listening import listen, url_of
from ..metrics import MEDIA_TYPE


@contextmanager
def serving(address: str, waiting_for: Callable[[], str], metrics: Callable[[], bytes]) -> Iterator[str]:
    """Serve in the background, and yield the server's URL."""

    def answer(path: str) -> tuple[int, bytes]:
        if path == "/metrics":
            return 200, metrics()
        if path == "/readyz":
            return (503, f"waiting for {away}\n".encode()) if (away := waiting_for()) else (200, b"ready\n")
        return (
            (200, b"ok\n")
            if path == "/healthz"
            else (404, b"There are only /metrics, /healthz and /readyz.\n")
        )

    class Handler(BaseHTTPRequestHandler):
        timeout = 30

        def do_GET(self) -> None:
            status, body = answer(self.path.partition("?")[0])
            with suppress(ConnectionError):
                self.send_response(status)
                self.send_header("Content-Type", MEDIA_TYPE)
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, *arguments: Any) -> None:
            """Probes would bury the log."""

    listener = listen(address)
    with ThreadingTCPServer(listener.getsockname(), Handler, bind_and_activate=False) as server:
        server.socket.close()
        server.socket, server.daemon_threads = listener, True
        threading.Thread(target=server.serve_forever, args=(0.1,), name="probes", daemon=True).start()
        try:
            yield url_of(listener)
        finally:
            server.shutdown()
