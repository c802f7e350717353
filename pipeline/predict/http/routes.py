"""The routes of `ogam serve`. docs/serving.md describes them."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, closing
from typing import Any, TypeVar

import msgspec
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from ogam_core.errors import InputError, unknown

from ...process.probes import METRICS
from ...store import StoreError
from ..following import Follower
from ..metrics import exposition
from ..model import Outputs, parse_quantiles
from ..unfamiliar import UnfamiliarWatch
from .bodies import rows_in
from .counters import ProcessCounts, SharedCounters
from .replies import SLICE, one_row_reply, reply_bytes, reply_to

# A body up to this size is scored in less time than it takes to hand it to a thread.
SMALL_BYTES = 4096
# What one process holds of replies that are being scored or sent. The largest possible reply fits.
REPLY_MEMORY = 256_000_000
# A process has one core, so more threads would only take memory. A few let short requests pass long ones.
THREADS = 4
NO_MODEL = "The store has no model yet."

_PLAIN = Outputs()
_JSON = "application/json"
Result = TypeVar("Result")


def make_app(
    follower: Follower, max_request_bytes: int, counters: SharedCounters, process: int = 0
) -> Starlette:
    metrics_text = exposition(follower, counters.metrics)

    async def healthz(request: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def readyz(request: Request) -> Response:
        return PlainTextResponse("ready\n") if counters.ready else PlainTextResponse(NO_MODEL + "\n", 503)

    async def metrics(request: Request) -> Response:
        return Response(metrics_text(), media_type=METRICS)

    predict = _Predict(follower, max_request_bytes, counters.processes[process])
    probes = [Route(f"/{each.__name__}", each) for each in (healthz, readyz, metrics)]
    routes = [Route("/predict", predict, methods=["POST"]), *probes]
    return Starlette(routes=routes, exception_handlers={HTTPException: _refusal})


class _MemoryLimit:
    """A semaphore that counts bytes. A request that fits does not wait behind one that does not."""

    def __init__(self, size: int) -> None:
        self._size = self._free = size
        self._freed = asyncio.Event()

    @asynccontextmanager
    async def holding(self, size: int) -> AsyncIterator[None]:
        size = min(size, self._size)
        while size > self._free:
            self._freed.clear()
            await self._freed.wait()
        self._free -= size
        try:
            yield
        finally:
            self._free += size
            self._freed.set()


class _Predict:
    """POST /predict. It is an ASGI application, so that it can hold a reply's memory until that is sent."""

    def __init__(self, follower: Follower, max_request_bytes: int, counts: ProcessCounts) -> None:
        self._follower, self._max_request_bytes, self._counts = follower, max_request_bytes, counts
        self._memory, self._threads = _MemoryLimit(REPLY_MEMORY), ThreadPoolExecutor(THREADS, "predict")
        self._watch = UnfamiliarWatch()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, start, status = Request(scope, receive), time.perf_counter(), 500
        async with AsyncExitStack() as until_sent:
            try:
                response = await self._answer(request, until_sent)
                status = response.status_code
            except (HTTPException, InputError, StoreError) as error:
                response = _refusal(request, error)
                status = response.status_code
            finally:
                self._counts.answered(status, time.perf_counter() - start)
            await response(scope, receive, send)

    async def _answer(self, request: Request, until_sent: AsyncExitStack) -> Response:
        outputs = parse_query(request.query_params) if request.scope["query_string"] else _PLAIN
        body = await _body(request, self._max_request_bytes)
        if (model := self._follower.model) is None:
            raise HTTPException(503, NO_MODEL, {"Retry-After": "1"})
        is_small = len(body) <= SMALL_BYTES
        if is_small and outputs == _PLAIN and (text := one_row_reply(model, body)):
            self._count(1, 0, {})
            return Response(text, media_type=_JSON)
        if is_small and not outputs.level:  # an interval may have to read the store
            rows = rows_in(body, model.fields)
            reply = reply_to(model, rows, outputs)
        else:
            rows = await self._in_thread(rows_in, body, model.fields)
            await until_sent.enter_async_context(self._memory.holding(reply_bytes(model, len(rows), outputs)))
            reply = await self._in_thread(reply_to, model, rows, outputs)
        self._count(reply.rows, len(reply.scores.faults), reply.scores.unfamiliar)
        status = 422 if reply.error else 200
        if reply.numbers <= SLICE:
            return Response(b"".join(reply.json()), status, media_type=_JSON)
        # Closed here, or a reply that its client abandons would stay until the garbage collector ran.
        pieces = until_sent.enter_context(closing(reply.json()))
        return StreamingResponse(_streamed(pieces), status, media_type=_JSON)

    async def _in_thread(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._threads, function, *arguments)

    def _count(self, rows: int, unusable: int, unfamiliar: Mapping[str, int]) -> None:
        self._counts.scored += rows - unusable
        self._counts.unusable += unusable
        self._counts.unfamiliar += sum(unfamiliar.values())
        self._watch.add(rows, unfamiliar)


def parse_query(query: Mapping[str, str]) -> Outputs:
    for name in query.keys() - {"interval", "explain", "quantiles"}:
        raise unknown("option", name, ("interval", "explain", "quantiles"))
    try:
        explain = msgspec.convert(query.get("explain", "false") or "true", bool, strict=False)
        level = float(query["interval"]) if "interval" in query else None
    except ValueError:
        raise InputError("Write the options like this: ?interval=0.95&explain=true") from None
    if level is not None and not 0 < level < 1:
        raise InputError("interval is a level between 0 and 1, such as 0.95.")
    quantiles = parse_quantiles(query["quantiles"]) if "quantiles" in query else ()
    return Outputs(level=level, explain=explain, quantiles=quantiles)


async def _body(request: Request, limit: int) -> bytes:
    too_large = f"A request may have {limit:,} bytes at most (--max-request-bytes)."
    # Before the first read, which tells a client that asks for permission to go on.
    if int(request.headers.get("content-length", 0)) > limit:
        # Such a client will not send the body, so what it sent next would be taken for that.
        raise HTTPException(413, too_large, {"Connection": "close"} if "expect" in request.headers else None)
    body = bytearray()
    try:
        async for part in request.stream():
            body += part
            if len(body) > limit:
                raise HTTPException(413, too_large)
    except ClientDisconnect:
        raise HTTPException(408, "The request was cut short.") from None
    return bytes(body)


async def _streamed(pieces: Iterable[bytes]) -> AsyncIterator[bytes]:
    for piece in pieces:
        yield piece
        await asyncio.sleep(0)  # other requests get their turn, even if this client takes each piece at once


def _refusal(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        hint = ". Send rows to POST /predict." if error.status_code in (404, 405) else ""
        status, text, headers = error.status_code, error.detail + hint, error.headers
    else:
        status, text, headers = 503 if isinstance(error, StoreError) else 400, str(error), None
    return Response(msgspec.json.encode({"error": text}), status, headers, _JSON)
