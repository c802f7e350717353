"""One process of `ogam serve`."""

import asyncio
import signal
import socket
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import h11
import uvicorn
from threadpoolctl import threadpool_limits
from uvicorn.protocols.http.h11_impl import H11Protocol

from ..following import Follower
from ..model import Extras
from .routes import make_app
from .tally import Tally

SHUTDOWN_SECONDS = 10
# Longer than the minute for which load balancers usually keep an idle connection, so that they close first.
IDLE_SECONDS = 75

_TOO_SLOW = b'{"error":"The request did not arrive in time (--read-timeout)."}'
_TIMED_OUT = (
    b"HTTP/1.1 408 Request Timeout\r\ncontent-type: application/json\r\nconnection: close\r\n"
    b"content-length: %d\r\n\r\n%s" % (len(_TOO_SLOW), _TOO_SLOW)
)


@dataclass(frozen=True)
class ServerOptions:
    store: str
    pinned: str | None
    max_request_bytes: int
    read_timeout: float


class _Connection(H11Protocol):
    """Gives each request a time to arrive in. Left alone, uvicorn waits for ever for one that has begun."""

    read_timeout: float
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        # A reply is two writes. Without this, the second waits 40 ms for the client to acknowledge the first.
        with suppress(OSError):  # the client may have gone already
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._expect(True)

    def handle_events(self) -> None:
        super().handle_events()
        state = self.conn.their_state
        if state is h11.IDLE and not self.conn.trailing_data[0]:  # between requests
            self._expect(False)
            self._unset_keepalive_if_required()
            self.timeout_keep_alive_task = self.loop.call_later(IDLE_SECONDS, self.timeout_keep_alive_handler)
        else:
            self._expect(state in (h11.IDLE, h11.SEND_BODY))

    def connection_lost(self, exc: Exception | None) -> None:
        self._expect(False)
        super().connection_lost(exc)

    def _expect(self, more: bool) -> None:
        if more and not self._timer:
            self._timer = self.loop.call_later(self.read_timeout, self._give_up)
        elif self._timer and not more:
            self._timer.cancel()
            self._timer = None

    def _give_up(self) -> None:
        has_begun = self.conn.their_state is not h11.IDLE or self.conn.trailing_data[0]
        if has_begun and self.conn.our_state in (h11.IDLE, h11.SEND_RESPONSE):
            self.transport.write(_TIMED_OUT)
        self.transport.close()


def serve_on(listener: socket.socket, options: ServerOptions, tally: Tally, process: int = 0) -> None:
    """Until SIGINT or SIGTERM. If the store has a model, that is warm before a connection is taken."""
    threadpool_limits(1)
    follower = Follower(options.store, options.pinned, Extras(level=0.95, explain=True))
    counts = tally.every[process]
    counts.waiting = follower.model is None

    class Connection(_Connection):
        read_timeout = options.read_timeout

    class Server(uvicorn.Server):
        async def on_tick(self, counter: int) -> bool:
            if counts.waiting and follower.model:
                counts.waiting, follower.extras = False, Extras()
            return await super().on_tick(counter)

    if follower.model:  # the covariance of later checkpoints is worked out only if intervals are asked for
        follower.extras = Extras()
    config = uvicorn.Config(
        make_app(follower, options.max_request_bytes, tally, process),
        http=Connection,
        ws="none",
        lifespan="off",
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        timeout_keep_alive=IDLE_SECONDS,
        timeout_graceful_shutdown=SHUTDOWN_SECONDS,
    )
    server = Server(config)
    # uvicorn raises the signal again once it has stopped. With this handler that is a clean exit.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, server.handle_exit)
    with follower.following():
        server.run([listener])
