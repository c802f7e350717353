"""`ogam serve`: predictions over HTTP."""

import math
from typing import Annotated

import typer

from ogam_core.errors import InputError

from .store_flags import Pinned, StoreArgument


def serve(
    store: StoreArgument,
    http: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to listen.")] = "127.0.0.1:8000",
    processes: Annotated[int, typer.Option(metavar="N", min=1, help="Each uses one core.")] = 1,
    max_request_bytes: Annotated[int, typer.Option(min=1, help="Refuse larger requests.")] = 4_000_000,
    read_timeout: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="Drop a client that takes longer to send, or stops reading."),
    ] = 30,
    checkpoint: Pinned = None,
) -> None:
    """Answer POST /predict with JSON, from the store's newest checkpoint as it changes."""
    if not 0 < read_timeout < math.inf:
        raise InputError(f"--read-timeout must be a number of seconds above 0, not {read_timeout:g}.")
    try:
        from ..predict.http.processes import run_server
        from ..predict.http.server import ServerOptions
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in ("h11", "starlette", "uvicorn"):
            raise
        raise InputError("`ogam serve` needs the serve extra: pip install 'ogam[serve]'.") from None
    run_server(ServerOptions(store, checkpoint, max_request_bytes, read_timeout), http, processes)
