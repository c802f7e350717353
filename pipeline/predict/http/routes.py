"""The requests and replies of `ogam serve`. docs/serving.md describes them."""

import codecs
import re
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import msgspec
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from ogam_core.errors import InputError, unknown

from ...decoding.limits import NESTING
from ...process.probes import METRICS
from ..following import Follower
from ..metrics import exposition
from ..model import Extras, LoadedModel, parse_quantiles
from ..unfamiliar import UnfamiliarWatch
from .tally import Tally

# A reply can be far larger than its request, so rows are limited as well as bytes.
MAX_ROWS = 100_000
# A body up to this size is scored in less time than it takes to hand it to a thread.
SMALL_BYTES = 4096
NO_MODEL = "The store has no model yet."

_PLAIN = Extras()
_ROWS = msgspec.json.Decoder(dict[str, Any] | list[dict[str, Any]]).decode
_STRING_OR_CONSTANT = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|NaN|Infinity', re.DOTALL)
# Python writes these bare, though JSON has no such words.
_CONSTANTS = {b"NaN": b"null", b"Infinity": b"1e999"}


def make_app(follower: Follower, max_request_bytes: int, tally: Tally, process: int = 0) -> Starlette:
    counts, metrics_text = tally.every[process], exposition(follower, tally.metrics)
    watch = UnfamiliarWatch()

    async def answer(request: Request) -> Response:
        extras = _extras(request.query_params) if request.scope["query_string"] else _PLAIN
        body = await _body(request, max_request_bytes)
        if (model := follower.model) is None:
            raise HTTPException(503, NO_MODEL, {"Retry-After": "1"})
        if extras.level:  # so have each later checkpoint's covariance ready before it is used
            follower.extras = replace(follower.extras, level=extras.level)
        if len(body) <= SMALL_BYTES and not extras.level:
            reply = _reply(model, body, extras)
        else:
            reply = await run_in_threadpool(_reply, model, body, extras)
        counts.scored += len(reply["prediction"]) - len(reply["rejected"])
        counts.unusable += len(reply["rejected"])
        counts.unfamiliar += sum((unfamiliar := reply.get("unfamiliar", {})).values())
        watch.add(len(reply["prediction"]), unfamiliar)
        return _json(reply, 422 if "error" in reply else 200)

    async def predict(request: Request) -> Response:
        start, status = time.perf_counter(), 500
        try:
            response = await answer(request)
        except (HTTPException, InputError) as error:
            response = _refusal(request, error)
            status = response.status_code
        else:
            status = response.status_code
        finally:
            counts.answered(status, time.perf_counter() - start)
        return response

    async def healthz(request: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def readyz(request: Request) -> Response:
        return PlainTextResponse("ready\n") if tally.ready else PlainTextResponse(NO_MODEL + "\n", 503)

    async def metrics(request: Request) -> Response:
        return Response(metrics_text(), media_type=METRICS)

    probes = [Route(f"/{each.__name__}", each) for each in (healthz, readyz, metrics)]
    routes = [Route("/predict", predict, methods=["POST"]), *probes]
    return Starlette(routes=routes, exception_handlers={HTTPException: _refusal})


def _extras(query: Mapping[str, str]) -> Extras:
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
    return Extras(level=level, explain=explain, quantiles=quantiles)


async def _body(request: Request, limit: int) -> bytes:
    body = bytearray()
    try:
        async for part in request.stream():
            body += part
            if len(body) > limit:
                raise HTTPException(413, f"A request may have {limit:,} bytes at most (--max-request-bytes).")
    except ClientDisconnect:
        raise HTTPException(408, "The request was cut short.") from None
    return bytes(body)


def _records(body: bytes) -> list[bytes]:
    body = body.removeprefix(codecs.BOM_UTF8)
    if b"NaN" in body or b"Infinity" in body:
        body = _STRING_OR_CONSTANT.sub(lambda found: _CONSTANTS.get(found[0], found[0]), body)
    try:
        if body.lstrip().startswith(b"{"):
            return [bytes(msgspec.json.decode(body, type=msgspec.Raw))]
        records = msgspec.json.decode(body, type=list[msgspec.Raw])
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"The body must be one row as a JSON object, or a list of them: {error}.") from None
    if len(records) > MAX_ROWS:
        raise HTTPException(413, f"A request may have {MAX_ROWS:,} rows at most.")
    return [*map(bytes, records)]


def _only_mean(model: LoadedModel, body: bytes) -> float | None:
    """The quick way, if the body is one ordinary row."""
    if len(body) > SMALL_BYTES or body.count(b"{") + body.count(b"[") > NESTING:
        return None
    try:
        rows = _ROWS(body)
    except (msgspec.DecodeError, ValueError):
        return None
    rows = rows if isinstance(rows, list) else [rows]
    # A name with a dot means a nested field before it means a field of that name.
    if len(rows) != 1 or any(isinstance(rows[0].get(each), dict) for each in model.outer_fields):
        return None
    return model.one_row.mean(rows[0], model.notation.na)


def _reply(model: LoadedModel, body: bytes, extras: Extras) -> dict[str, Any]:
    """NaN is written as null."""
    reply: dict[str, Any] = {"checkpoint": model.entry.number}
    if extras == _PLAIN and (mean := _only_mean(model, body)) is not None:
        return reply | {"prediction": [mean], "rejected": []}
    records = _records(body)
    scores = model.score(model.decode(records), extras)
    reply |= {name: values.tolist() for name, values in scores.means.items()}
    if extras.explain:
        reply["explain"] = {name: values.tolist() for name, values in scores.parts.items()}
    reply["rejected"] = [{"row": row, "reason": reason} for row, reason in sorted(scores.faults.items())]
    if scores.unfamiliar:
        reply["unfamiliar"] = scores.unfamiliar
    if records and len(scores.faults) == len(records):
        needs = ", ".join(model.columns)
        reply["error"] = f"No row can be used: {scores.faults[0]}. Each is an object with: {needs}."
    return reply


def _refusal(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        hint = ". Send rows to POST /predict." if error.status_code in (404, 405) else ""
        return _json({"error": error.detail + hint}, error.status_code, error.headers)
    return _json({"error": str(error)}, 400)


def _json(content: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(content), status, headers, "application/json")
