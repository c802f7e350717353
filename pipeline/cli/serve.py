"""`ogam serve`: predictions over HTTP."""

from typing import Annotated

import typer

from ogam_core.errors import InputError
from pipeline.cli.store_flags import StoreArgument


def serve(
    store: StoreArgument,
    http: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to listen.")] = "127.0.0.1:8000",
    max_request_bytes: Annotated[int, typer.Option(min=1, help="Refuse larger requests.")] = 4_000_000,
) -> None:
    """Answer POST /predict with JSON, from the store's newest checkpoint as it changes."""
    try:
        from pipeline.predict.server import run_server
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in ("starlette", "uvicorn"):
            raise
        raise InputError("`ogam serve` needs the serve extra: pip install 'ogam[serve]'.") from None
    run_server(store, http, max_request_bytes)
