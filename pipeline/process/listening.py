"""Opening the socket that `--http HOST:PORT` names."""

import socket

from ogam_core.errors import InputError

LOOPBACK = "127.0.0.1"


def listen(address: str) -> socket.socket:
    """A listening socket. With no host, only this machine can connect. Port 0 takes any free one."""
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65_536) or "/" in host:
        raise InputError(f"--http takes HOST:PORT, such as {LOOPBACK}:8080, not {address!r}.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]") or LOOPBACK, int(port)), family=family)
    except (OSError, TypeError) as error:
        cause = (getattr(error, "strerror", None) or str(error)).partition(" (")[0]
        raise InputError(f"Cannot listen on {address}: {cause}. Give --http another address.") from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
