"""`ogam scheduler`: a Dask scheduler with the settings that an endless stream needs."""

from typing import Annotated

import typer

from .cluster_flags import Health, TlsCa, TlsCert, TlsKey
from .config import Config


def scheduler(
    host: Annotated[str, typer.Option(help="The interface to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")] = 8786,
    health: Health = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    config: Config = None,
) -> None:
    """Start a Dask scheduler for `ogam run --scheduler`."""
    from ..workers import nodes

    nodes.serve_scheduler(host, port, health, nodes.security_for(None, tls_ca, tls_cert, tls_key))
