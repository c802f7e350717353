"""`ogam serve` as one process, or as several that share a socket."""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from ogam_core.errors import InputError

from ...process.listening import listen, url_of
from ...process.logs import start_logging
from ...process.stopping import Interrupted, Stop
from ...store import StoreError, read_entry
from ..following import has_model
from .counters import SharedCounters
from .server import SHUTDOWN_SECONDS, ServerOptions, serve_on

log = logging.getLogger("ogam.serve")

# Before a process that died is replaced, so that one which cannot start does not spin.
RESTART_SECONDS = 1.0
_UNUSABLE_STORE = 2


def run_server(options: ServerOptions, address: str, processes: int) -> None:
    """Serve until SIGINT or SIGTERM."""
    try:
        with Stop().on_signals():
            if has_model(options.store):
                read_entry(options.store, options.pinned)  # a wrong name is refused before anything starts
            with listen(address) as listener:
                log.info("Answering POST %s/predict from %s.", url_of(listener), options.store)
                if processes == 1:
                    serve_on(listener, options, SharedCounters.of(1))
                else:
                    _supervise(listener, options, processes)
    except Interrupted:
        pass


def _supervise(listener: socket.socket, options: ServerOptions, count: int) -> None:
    """Keep `count` processes serving, by replacing any that ends."""
    counters, context = SharedCounters.of(count), multiprocessing.get_context("spawn")

    def start(number: int) -> BaseProcess:
        counters.processes[number].waiting = False  # it takes no connection until it has looked at the store
        process = context.Process(target=_child, args=(listener, options, counters, number), daemon=True)
        process.start()
        return process

    running: dict[int, BaseProcess] = {}
    replacements: set[int] = set()
    try:
        for number in range(count):
            running[number] = start(number)
        while True:
            wait([each.sentinel for each in running.values()])
            time.sleep(RESTART_SECONDS)
            for number, process in running.items():
                if process.exitcode is None:
                    continue
                # Later on, the others still hold a model, and the store may come back.
                if process.exitcode == _UNUSABLE_STORE and number not in replacements:
                    raise InputError(f"The store at {options.store} cannot be served, for the reason above.")
                log.warning("Process %d ended with code %d. Starting another.", process.pid, process.exitcode)
                running[number] = start(number)
                replacements.add(number)
    finally:
        for process in running.values():
            process.terminate()
        for process in running.values():
            process.join(SHUTDOWN_SECONDS + 1)
            process.kill()


def _child(listener: socket.socket, options: ServerOptions, counters: SharedCounters, number: int) -> None:
    start_logging(with_process=True)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # until it serves; the parent hears Ctrl-C too
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        serve_on(listener, options, counters, number)
    except (InputError, StoreError) as error:
        log.error("%s", error)
        sys.exit(_UNUSABLE_STORE)


def _end_with_parent() -> None:
    """Stop this process when its parent ends, or a parent that was killed would leave its port taken."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)
