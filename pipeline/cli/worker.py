"""`ogam worker`: one Dask worker process."""

from typing import Annotated

import typer

from .cluster_flags import Health, TlsCa, TlsCert, TlsKey
from .config import Config


def worker(
    scheduler: Annotated[str, typer.Option(metavar="ADDRESS", help="Such as tcp://127.0.0.1:8786.")],
    host: Annotated[
        str | None,
        typer.Option(help="The interface to listen on; by default, the one that reaches the scheduler."),
    ] = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="By default, any free port.")] = None,
    threads: Annotated[int, typer.Option(min=1, help="Tasks at once. More processes beat more threads.")] = 1,
    health: Health = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    config: Config = None,
) -> None:
    """Start a Dask worker. It waits for its scheduler, and joins again if that restarts."""
    from ..workers import nodes

    security = nodes.security_for(scheduler, tls_ca, tls_cert, tls_key)
    nodes.serve_worker(scheduler, host, port, threads, health, security)
