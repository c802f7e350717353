"""Dask workers: local processes that the run starts, or a cluster that is already there."""

import asyncio
import importlib.metadata
import logging
import signal
import threading
import time
import traceback
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from multiprocessing import resource_tracker
from typing import Any

from distributed import Client, KilledWorker, LocalCluster, Security

from ogam_core.errors import InputError

from ..process.figures import RunFigures
from ..sources.kafka.client import Unavailable
from .base import LOOK_SECONDS, BlockLost, RunError, Task
from .nodes import CONNECT_SECONDS, LOOPBACK, configure, scheduler_options, worker_options

# How often the workers are counted, besides when tasks are handed out.
COUNT_SECONDS = 2.0

log = logging.getLogger("ogam.cluster")


class DaskWorkers:
    """The workers of a Dask cluster. A task runs where it is placed, unless that worker has left."""

    def __init__(
        self, address: str, security: Security | None, figures: RunFigures, local: LocalCluster | None
    ):
        self._address, self._security, self._figures, self._local = address, security, figures, local
        # A call on a client that another thread closes would never return.
        self._calling = threading.Condition()
        self._calls = 0
        self._known: set[str] = set()  # the workers, when they were last counted
        self._submitted = weakref.WeakSet[Task]()
        self._client, self._closed = self._connect(), threading.Event()
        threading.Thread(target=self._keep_count, name="ogam-cluster", daemon=True).start()

    @classmethod
    def start(cls, count: int, figures: RunFigures, modules: Sequence[str] = ()) -> "DaskWorkers":
        """The workers import `modules` all at once, and not one by one, as each gets its first rows."""
        configure(quiet=True)
        with _children_deaf_to_ctrl_c():
            local = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                processes=True,
                host=LOOPBACK,
                silence_logs=logging.CRITICAL,
                dashboard_address=None,
                scheduler_kwargs=scheduler_options(),
                preload=[f"{__package__}.nodes", *modules],
                **worker_options(),
            )
        return cls(local.scheduler_address, None, figures, local)

    @classmethod
    def join(cls, address: str, security: Security | None, figures: RunFigures) -> "DaskWorkers":
        configure(quiet=True)
        try:
            workers = cls(address, security, figures, None)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address}: {error.__cause__ or error}. Check the address, "
                "that `ogam scheduler` is running there, and the TLS options."
            ) from None
        try:
            workers._check_versions()
        except InputError:
            workers.close()
            raise
        return workers

    def places(self) -> list[str]:
        with self._call() as client:
            threads = client.nthreads()
            self._cancel_if_stranded(client, set(threads))
        self._figures.workers = len(threads)
        if not threads:
            raise BlockLost("there are no workers")
        return [
            worker
            for turn in range(max(threads.values()))
            for worker in sorted(threads)
            if turn < threads[worker]
        ]

    def send(self, value: object, place: str) -> Task:
        with self._call() as client:
            return client.scatter([value], workers=[place], hash=False, timeout=LOOK_SECONDS)[0]

    def submit(self, function: Callable[..., Any], *arguments: Any, place: str, urgent: bool = False) -> Task:
        with self._call() as client:
            task = client.submit(
                _as_version,
                _version(),
                function,
                *arguments,
                key=f"{function.__name__}-{uuid.uuid4().hex}",
                workers=[place],
                allow_other_workers=True,
                priority=int(urgent),
            )
        with self._calling:
            self._submitted.add(task)
        return task

    def watch(self, task: Task, ended: Callable[[bool], None]) -> None:
        with self._call():
            task.add_done_callback(lambda done: ended(done.status == "finished"))

    def result(self, task: Task, sent: Sequence[Task], check: Callable[[], None]) -> Any:
        done = threading.Event()
        with self._call() as client:
            if task.client is not client:
                raise BlockLost("it was with a scheduler that is gone")
            task.add_done_callback(lambda _: done.set())
        while not (task.done() or done.wait(LOOK_SECONDS)):
            check()
            with self._call() as client:
                if any(each.status != "finished" for each in sent):
                    raise BlockLost("a worker left with its rows")
        with self._call():
            error = task.exception()
            if error is None:
                return task.result()
        if isinstance(error, KilledWorker | CancelledError | ConnectionError) and not isinstance(
            error, Unavailable
        ):
            raise BlockLost(str(error))
        raise error

    def recover(self, check: Callable[[], None]) -> None:
        while True:
            check()
            with suppress(BlockLost, OSError):
                if self._client.status != "running":
                    self._note_missing("scheduler")
                    self._reconnect()
                self.places()
                break
            if self._client.status == "running":
                self._note_missing("workers")
            time.sleep(LOOK_SECONDS)
        self._note_missing(None)

    def close(self) -> None:
        self._closed.set()
        with suppress(Exception):  # the checkpoint is written, and a cluster that is gone needs no goodbye
            self._client.close(timeout=2)
        if self._local:
            # These workers hold nothing of value, and asking them to leave takes seconds.
            with suppress(Exception):
                self._local.sync(_kill, self._local, callback_timeout=CONNECT_SECONDS)
            with suppress(Exception):
                self._local.close(timeout=CONNECT_SECONDS)

    def _keep_count(self) -> None:
        """Keep count of the workers, on a thread of its own, since a stranded task can block the others."""
        while not self._closed.wait(COUNT_SECONDS):
            with suppress(BlockLost):
                self.places()

    def _cancel_if_stranded(self, client: Client, present: set[str]) -> None:
        """Once Dask has had no worker at all, a task waits for ever for the one that it was placed on."""
        with self._calling:
            tasks = [] if present & self._known else list(self._submitted)
            self._known = present
            self._submitted.difference_update(tasks)
        if stranded := [task for task in tasks if task.client is client]:
            client.cancel(stranded)

    def _connect(self) -> Client:
        # Going through a remote scheduler costs a copy, but needs no route from here to the workers.
        direct = self._local is not None
        options = {"set_as_default": False, "direct_to_workers": direct, "timeout": CONNECT_SECONDS}
        return Client(self._address, security=self._security, name="ogam", **options)

    def _reconnect(self) -> None:
        fresh = self._connect()
        with self._calling:
            self._calling.wait_for(lambda: not self._calls)
            stale, self._client = self._client, fresh
        with suppress(Exception):
            stale.close(timeout=1)

    @contextmanager
    def _call(self) -> Iterator[Client]:
        """Call Dask, and turn its many errors for a broken connection or a lost value into BlockLost."""
        with self._calling:
            self._calls += 1
            client = self._client
        try:
            if client.status != "running":
                raise BlockLost("the scheduler is out of reach")
            yield client
        except BlockLost:
            raise
        except CancelledError as error:
            raise BlockLost("a worker or the scheduler left with part of it") from error
        except Exception as error:
            raise BlockLost(f"{type(error).__name__}: {str(error).partition(chr(10))[0]}") from error
        finally:
            with self._calling:
                self._calls -= 1
                self._calling.notify_all()

    def _note_missing(self, missing: str | None) -> None:
        if missing and missing not in self._figures.waiting_for:
            log.warning("Waiting for %s at %s.", missing.replace("scheduler", "the scheduler"), self._address)
        for each in ("workers", "scheduler"):
            self._figures.wait_for(each, each == missing)

    def _check_versions(self) -> None:
        # The question is put in the standard library's words, which a node without ogam also understands.
        found = self._client.run(importlib.metadata.version, "ogam", on_error="return")
        for worker, version in found.items():
            if not isinstance(version, OSError):  # one that is just leaving
                _check_version(
                    f"The worker at {worker}", version if isinstance(version, str) else None, _version()
                )
        try:
            version = self._client.run_on_scheduler(importlib.metadata.version, "ogam")
        except ImportError:
            version = None
        _check_version("The scheduler", version, _version())


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """Block Ctrl-C in the processes that the body starts, so that only the coordinator answers it."""
    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


async def _kill(local: LocalCluster) -> None:
    await asyncio.gather(*(nanny.close(timeout=0.01) for nanny in local.workers.values()))


@cache
def _version() -> str:
    return importlib.metadata.version("ogam")


def _check_version(node: str, found: str | None, wanted: str) -> None:
    if found != wanted:
        raise InputError(
            f"{node} runs {f'ogam {found}' if found else 'without ogam'}, but this is ogam {wanted}. "
            "Install the same version on the scheduler, the workers and the coordinator."
        )


def _as_version(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Every task checks, because workers may join after the start."""
    _check_version("A worker that has just joined", _version(), version)
    try:
        return function(*arguments)
    except (InputError, RunError, Unavailable) as error:
        failure: Exception = error
    except MemoryError:
        failure = RunError("A worker ran out of memory. The last checkpoint stands. Lower --block-rows.")
    except Exception as error:
        # As it is, it might not survive pickling, or might be taken for a broken connection to Dask.
        failure = RunError(
            f"A worker failed in {function.__name__} ({type(error).__name__}: {error}). "
            "The last checkpoint stands."
        )
        failure.add_note(traceback.format_exc())
    failure.__context__ = failure.__cause__ = None  # Dask would pickle these too
    raise failure
