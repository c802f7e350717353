"""The server of `ogam serve`. docs/serving.md describes its requests and replies."""

import logging
import signal
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from ogam_core.data.columns import Kind
from ogam_core.errors import InputError, unknown
from ogam_core.numerics.arrays import Floats
from ogam_core.results.prediction import Predictor
from pipeline.decoding.json_columns import decode_json
from pipeline.process.listening import listen, url_of
from pipeline.store import StoreError, read_model, read_status

log = logging.getLogger("ogam.serve")

# One small read of the store's root each time.
POLL_SECONDS = 1.0
# A reply can be far larger than its request, so rows are limited as well as bytes.
MAX_ROWS = 100_000
SHUTDOWN_SECONDS = 10


@dataclass(frozen=True)
class Model:
    checkpoint: int
    columns: Mapping[str, Kind]
    predictor: Predictor


class Follower:
    """Holds a store's newest model. A request takes `model` once, and so sees a single checkpoint."""

    def __init__(self, url: str) -> None:
        self._url, self._trouble = url, ""
        self._seen = self._current()
        self.model = self._load()

    def refresh(self) -> None:
        try:
            if (current := self._current()) != self._seen:
                self.model, self._seen = self._load(), current
            self._trouble = ""
        except (InputError, StoreError) as error:
            if str(error) != self._trouble:
                log.warning("Still serving checkpoint %d. %s", self.model.checkpoint, error)
            self._trouble = str(error)

    def follow(self, stop: threading.Event) -> None:
        while not stop.wait(POLL_SECONDS):
            try:
                self.refresh()
            except Exception:
                log.exception("Could not load the newest checkpoint.")

    def _current(self) -> str:
        # Its path, since a store that is made anew repeats the numbers.
        status = read_status(self._url)
        return next(each["path"] for each in status["checkpoints"] if each["number"] == status["checkpoint"])

    def _load(self) -> Model:
        snapshot = read_model(self._url)
        learner = snapshot.checkpoint.learner
        return Model(snapshot.entry.number, learner.spec.columns(training=False), Predictor(learner))


def run_server(url: str, address: str, max_request_bytes: int) -> None:
    follower, stop = Follower(url), threading.Event()
    app = make_app(follower, max_request_bytes)
    config = uvicorn.Config(
        app, log_level="warning", lifespan="off", timeout_graceful_shutdown=SHUTDOWN_SECONDS
    )
    server = uvicorn.Server(config)
    # uvicorn raises the signal again once it has stopped. With this handler that is a clean exit.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, server.handle_exit)
    with listen(address) as listener:
        log.info("Answering POST %s/predict from %s.", url_of(listener), url)
        threading.Thread(target=follower.follow, args=(stop,), name="follower", daemon=True).start()
        try:
            server.run([listener])
        finally:
            stop.set()


def make_app(follower: Follower, max_request_bytes: int) -> Starlette:
    async def predict(request: Request) -> Response:
        level, explain = _options(request.query_params)
        body = await _body(request, max_request_bytes)
        return await run_in_threadpool(_answer, follower.model, body, level, explain)

    async def healthz(request: Request) -> Response:
        return PlainTextResponse("ok\n")

    return Starlette(
        routes=[Route("/predict", predict, methods=["POST"]), Route("/healthz", healthz)],
        exception_handlers={HTTPException: _refusal, InputError: _refusal},
    )


def _options(query: Mapping[str, str]) -> tuple[float | None, bool]:
    for name in query.keys() - {"interval", "explain"}:
        raise unknown("option", name, ("interval", "explain"))
    try:
        explain = msgspec.convert(query.get("explain", "false") or "true", bool, strict=False)
        level = float(query["interval"]) if "interval" in query else None
    except ValueError:
        raise InputError("Write the options like this: ?interval=0.95&explain=true") from None
    if level is not None and not 0 < level < 1:
        raise InputError("interval is a level between 0 and 1, such as 0.95.")
    return level, explain


async def _body(request: Request, limit: int) -> bytes:
    body = bytearray()
    try:
        async for part in request.stream():
            body += part
            if len(body) > limit:
                raise HTTPException(413, f"A request may have {limit:,} bytes at most (--max-request-bytes).")
    except ClientDisconnect:
        raise InputError("The request was cut short.") from None
    return bytes(body)


def _records(body: bytes) -> list[bytes]:
    try:
        if body.lstrip().startswith(b"{"):
            return [bytes(msgspec.json.decode(body, type=msgspec.Raw))]
        records = msgspec.json.decode(body, type=list[msgspec.Raw])
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"The body must be one row as a JSON object, or a list of them: {error}.") from None
    if len(records) > MAX_ROWS:
        raise HTTPException(413, f"A request may have {MAX_ROWS:,} rows at most.")
    return [*map(bytes, records)]


def _answer(model: Model, body: bytes, level: float | None, explain: bool) -> Response:
    """Rows are decoded as a topic's messages are, so that a field means here what it meant in training."""
    records, predictor = _records(body), model.predictor
    decoded = decode_json(records, model.columns)
    columns = decoded.columns
    faults = {int(row): reason for reason, rows in predictor.faults(columns).items() for row in rows}
    faults |= decoded.faults

    def listed(values: Floats) -> list[float]:
        values = np.array(values, float)
        values[list(faults)] = np.nan  # which is written as null
        return values.tolist()

    reply: dict[str, Any] = {"checkpoint": model.checkpoint, "prediction": listed(predictor.predict(columns))}
    if level is not None:
        reply["lower"], reply["upper"] = map(listed, predictor.interval(columns, level))
    if explain:
        reply["explain"] = {name: listed(values) for name, values in predictor.explain(columns).items()}
    reply["rejected"] = [{"row": row, "reason": reason} for row, reason in sorted(faults.items())]
    if records and len(faults) == len(records):
        needs = ", ".join(model.columns)
        return _json(
            reply | {"error": f"No row can be used: {faults[0]}. Each is an object with: {needs}."}, 422
        )
    return _json(reply)


def _refusal(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        hint = ". Send rows to POST /predict." if error.status_code in (404, 405) else ""
        return _json({"error": error.detail + hint}, error.status_code, error.headers)
    return _json({"error": str(error)}, 400)


def _json(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(content), status, headers, "application/json")
