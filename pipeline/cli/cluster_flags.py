"""The flags that the coordinator, the scheduler and the workers share."""

from pathlib import Path
from typing import Annotated

import typer

from ogam_core.errors import InputError

from ..run.options import WORKERS


def _file(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="FILE", help=text, rich_help_panel=WORKERS)


def _host_and_port(address: str | None) -> str | None:
    host, _, port = (address or "").rpartition(":")
    if address and not (host and port.isdecimal() and int(port) < 65536):
        raise InputError(f"--health takes HOST:PORT, such as 127.0.0.1:8787, not {address!r}.")
    return address


TlsCa = Annotated[Path | None, _file("The authority that signed every Dask node's certificate.")]
TlsCert = Annotated[Path | None, _file("This process's certificate, for Dask over TLS.")]
TlsKey = Annotated[Path | None, _file("The certificate's private key.")]
Health = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", callback=_host_and_port, help="Serve /health and Dask's /metrics here."
    ),
]
