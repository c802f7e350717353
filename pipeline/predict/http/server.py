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
from ..model import LoadedModel, Outputs
from .counters import SharedCounters
from .routes import make_app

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
    """Drops a client that is slow to send its request, or that stops reading its reply.

    Left alone, uvicorn waits for ever for both, and holds their bytes meanwhile.
    """

    read_timeout: float
    _read_timer: asyncio.TimerHandle | None = None
    _write_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        # A reply is two writes. Without this, the second waits 40 ms for the client to acknowledge the first.
        with suppress(OSError):  # the client may have gone already
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        transport.set_write_buffer_limits(0)  # so that any unsent byte calls `pause_writing`
        self._time_request(True)

    def handle_events(self) -> None:
        super().handle_events()
        state = self.conn.their_state
        if state is h11.IDLE and not self.conn.trailing_data[0]:  # between requests
            self._time_request(False)
            self._unset_keepalive_if_required()
            self.timeout_keep_alive_task = self.loop.call_later(IDLE_SECONDS, self.timeout_keep_alive_handler)
        else:
            self._time_request(state in (h11.IDLE, h11.SEND_BODY))

    def pause_writing(self) -> None:
        super().pause_writing()
        self._write_timer = self.loop.call_later(self.read_timeout, self.transport.abort)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._write_timer:
            self._write_timer.cancel()

    def connection_lost(self, exc: Exception | None) -> None:
        self._time_request(False)
        if self._write_timer:
            self._write_timer.cancel()
        super().connection_lost(exc)

    def _time_request(self, is_arriving: bool) -> None:
        if is_arriving and not self._read_timer:
            self._read_timer = self.loop.call_later(self.read_timeout, self._refuse_slow_request)
        elif self._read_timer and not is_arriving:
            self._read_timer.cancel()
            self._read_timer = None

    def _refuse_slow_request(self) -> None:
        has_begun = self.conn.their_state is not h11.IDLE or self.conn.trailing_data[0]
        if has_begun and self.conn.our_state in (h11.IDLE, h11.SEND_RESPONSE):
            self.transport.write(_TIMED_OUT)
        self.transport.close()


def _prepare(model: LoadedModel) -> None:
    model.prepare(Outputs())
    model.one_row_mean({})


def serve_on(
    listener: socket.socket, options: ServerOptions, counters: SharedCounters, process: int = 0
) -> None:
    """Answer requests until SIGINT or SIGTERM. A model that the store already has is made ready first."""
    threadpool_limits(1)
    follower = Follower(options.store, options.pinned, _prepare)
    counts = counters.processes[process]
    counts.waiting = follower.model is None

    class Connection(_Connection):
        read_timeout = options.read_timeout

    class Server(uvicorn.Server):
        async def on_tick(self, counter: int) -> bool:
            if counts.waiting and follower.model:
                counts.waiting = False
            return await super().on_tick(counter)

    config = uvicorn.Config(
        make_app(follower, options.max_request_bytes, counters, process),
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
