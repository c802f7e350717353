"""Dask's scheduler and workers, set up for a stream that never ends."""

import asyncio
import logging
import re
import signal
import socket
import ssl
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
from distributed import Scheduler, Security, Worker
from distributed.comm.addressing import get_address_host_port
from distributed.scheduler import DEFAULT_EXTENSIONS
from threadpoolctl import threadpool_limits

from ogam_core.errors import InputError

from ..process.logs import LineFormatter

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 6
_RETRY_SECONDS = 0.25
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[\w:.%]+\]):(?P<port>[0-9]+)")

_SETTINGS = {
    "distributed.comm.timeouts.connect": f"{CONNECT_SECONDS}s",
    # The coordinator places every task next to its rows, and bounds the blocks in flight.
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.worker-saturation": "inf",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.worker-ttl": "60s",
    # Histories that grow for as long as the cluster is busy.
    "distributed.diagnostics.computations.max-history": 0,
    "distributed.diagnostics.computations.nframes": 0,
    # Sampling that takes the GIL many times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "15s",
    "distributed.client.scheduler-info-interval": "60s",
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "60s",
    "distributed.admin.large-graph-warning-threshold": "1GB",  # a plan grows with the number of levels
    "distributed.scheduler.http.routes": ["distributed.http.health", "distributed.http.scheduler.prometheus"],
    "distributed.worker.http.routes": ["distributed.http.health", "distributed.http.worker.prometheus"],
    # Dask's default returns freed memory at once, and so pays in page faults for every block's arrays.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}

log = logging.getLogger("ogam.cluster")


def configure(quiet: bool) -> None:
    dask.config.set(_SETTINGS)
    dask_log = logging.getLogger("distributed")
    for handler in dask_log.handlers:
        if type(handler) is logging.StreamHandler:  # Dask's own; any other may serve more loggers than this
            handler.setLevel(logging.CRITICAL if quiet else logging.WARNING)
            handler.setFormatter(LineFormatter("Dask: "))
    dask_log.propagate = False  # it has a handler of its own


def scheduler_options(health: str | None = None) -> dict[str, Any]:
    # The spans extension remembers every task (dask/distributed#7977).
    extensions = {
        name: each for name, each in DEFAULT_EXTENSIONS.items() if name not in ("spans", "stealing")
    }
    return {"extensions": extensions, "dashboard": False, "dashboard_address": health or f"{LOOPBACK}:0"}


def worker_options() -> dict[str, Any]:
    # No memory limit: a worker that paused or spilled would only hold up the block that frees its memory.
    return {"extensions": {}, "memory_limit": 0}


def security_for(
    address: str | None, ca: Path | None, cert: Path | None, key: Path | None
) -> Security | None:
    """Mutual TLS if the files are given. `address` is the scheduler's, if this process connects to one."""
    parts = _ADDRESS.fullmatch(address or "")
    if address is not None and not (parts and int(parts["port"]) < 65536):
        raise InputError(f"--scheduler takes tcp://HOST:PORT or tls://HOST:PORT, not {address!r}.")
    secure = address is not None and address.startswith("tls://")
    if not (ca or cert or key or secure):
        return None
    if not (ca and cert):
        raise InputError(
            "TLS needs --tls-ca and --tls-cert, and --tls-key unless the certificate's file holds it."
        )
    if address is not None and not secure:
        raise InputError(f"With TLS, the scheduler's address begins with tls://, unlike {address!r}.")
    try:
        ssl.create_default_context(cafile=ca).load_cert_chain(cert, key, password="")
    except OSError as error:
        files = ", ".join(str(each) for each in (ca, cert, key) if each)
        raise InputError(
            f"Cannot load the TLS files {files}: {error}. They must be unencrypted PEM."
        ) from None
    files_by_role = {
        f"tls_{role}_{kind}": str(path) if path else None
        for role in ("client", "scheduler", "worker")
        for kind, path in (("cert", cert), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=str(ca), **files_by_role)


def dask_setup(worker: Worker) -> None:
    """Prepare a local worker. Dask calls this in each."""
    _prepare_worker()


def _prepare_worker() -> None:
    from ogam_core.numerics import loops

    from .tasks import calm_collector

    loops.load()
    threadpool_limits(1)  # each worker has one core
    calm_collector()


def serve_scheduler(host: str, port: int, health: str | None, security: Security | None) -> None:
    async def serve() -> None:
        protocol = "tls" if security else "tcp"
        options = scheduler_options(health)
        async with Scheduler(host=host, port=port, protocol=protocol, security=security, **options) as node:
            log.info("The scheduler listens at %s.", node.listen_address)
            await node.finished()

    _until_signalled(serve(), f"{host}:{port}")


def serve_worker(
    scheduler: str,
    host: str | None,
    port: int | None,
    threads: int,
    health: str | None,
    security: Security | None,
) -> None:
    async def serve() -> None:
        options = {**worker_options(), "dashboard": False, "dashboard_address": health or f"{LOOPBACK}:0"}
        while True:
            log.info("Waiting for the scheduler at %s.", scheduler)
            interface = host or await _interface_towards(scheduler)
            async with Worker(
                scheduler, host=interface, port=port, nthreads=threads, security=security, **options
            ) as node:
                log.info("Joined the scheduler as %s.", node.address)
                await node.finished()

    _prepare_worker()
    _until_signalled(serve(), f"{host or 'its interface'}:{port or 'any port'}")


async def _interface_towards(scheduler: str) -> str:
    """Left to itself, a Dask worker listens on every interface."""
    destination = get_address_host_port(scheduler)
    while True:
        try:
            routes = socket.getaddrinfo(*destination, type=socket.SOCK_DGRAM)
            family, kind, _, _, address = min(routes, key=lambda route: route[0] != socket.AF_INET)
            with socket.socket(family, kind) as probe:
                probe.connect(address)  # sends nothing, and only chooses a route
                return probe.getsockname()[0]
        except OSError:  # the scheduler's name may not be registered yet
            await asyncio.sleep(_RETRY_SECONDS)


def _until_signalled(serving: Coroutine[Any, Any, None], where: str) -> None:
    async def serve() -> None:
        task = asyncio.ensure_future(serving)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    configure(quiet=False)
    try:
        asyncio.run(serve())
    except (RuntimeError, OSError, ValueError) as error:
        raise InputError(f"Cannot start at {where}: {error.__cause__ or error}.") from None
