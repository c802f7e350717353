"""Putting a run together. Everything that can be refused is checked before the store is touched."""

import importlib
import logging
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

from threadpoolctl import threadpool_limits

from ogam_core.errors import InputError
from ogam_core.fitting.memory import MemoryBudget
from ogam_core.learning.learner import Learner
from ogam_core.numerics import loops

from ..monitoring.progress import showing
from ..process.figures import RunFigures
from ..process.stopping import Stop
from ..sources.kafka.client import is_topic
from ..store import Checkpoint, Store
from ..workers.base import Workers
from ..workers.tasks import calm_collector
from ..workers.threads import ThreadWorkers
from .budget import LocalWorkers, require_room, run_budget
from .checkpointer import Checkpointer
from .context import RunContext
from .coordinator import Coordinator
from .dead_letters import DeadLetter, open_dead_letter
from .ending import log_totals, recording
from .guard import RowGuard
from .inputs import OpenInput, moved_on, open_input, reads_topic
from .intake import Intake
from .options import RunOptions
from .pacing import CheckpointPace
from .passes import FurtherPasses
from .resuming import rules_of, starting_point

# Beyond this the coordinator is the limit, so more local workers would only take memory.
MOST_WORKERS = 8

log = logging.getLogger("ogam.run")


def run(options: RunOptions, stop: Stop, owns_process: bool = False) -> Learner:
    """Learn from the sources into the store, and return the model last committed.

    A run that `owns_process` ends the process if it passes --memory.
    """
    from_topic = reads_topic(options.sources)
    if options.dead_letter and _place(options.dead_letter) in map(_place, options.sources):
        raise InputError(
            "--dead-letter is also the source, so its rows would come round again. Name another."
        )
    store = Store.open(options.store)
    resumed = store.checkpoint
    first = starting_point(options, resumed)
    figures = RunFigures(first.learner, first.rejected, first.left_out, first.where)
    with ExitStack() as stack:
        if options.http:
            from ..monitoring.server import serving

            stack.enter_context(serving(options.http, figures, options.store))
        dead_letter = open_dead_letter(options.dead_letter, options.kafka) if options.dead_letter else None
        if dead_letter:
            stack.callback(dead_letter.close)
        opened = open_input(options, first, figures, stop)
        stack.callback(lambda: opened.source.close())
        start_workers, local = _choose_workers(options, opened, figures)
        budget = run_budget(options.memory_bytes, local)
        require_room(budget, first.learner)
        with ThreadPoolExecutor(1) as meanwhile:
            meanwhile.submit(_load_libraries)
            workers = start_workers()
        stack.callback(workers.close)

        store.claim()
        if owns_process and options.memory_bytes:
            from .memory_watch import ending_beyond

            stack.enter_context(ending_beyond(options.memory_bytes, store))
        with recording(store, stop, from_topic):
            if store.checkpoint is not resumed:  # the last writer committed again before it was fenced off
                opened = moved_on(opened, options, starting_point(options, store.checkpoint), figures, stop)
            return learn(options, store, opened, workers, budget, dead_letter, figures, stop)


def learn(
    options: RunOptions,
    store: Store,
    opened: OpenInput,
    workers: Workers,
    budget: MemoryBudget,
    dead_letter: DeadLetter | None,
    figures: RunFigures,
    stop: Stop,
) -> Learner:
    """Run the coordinator over an open input and a claimed store, and return the model last committed."""
    first, from_topic = opened.first, reads_topic(options.sources)
    rows = first.learner.rows
    log.info("%s", f"Resuming {store.url} after {rows:,} rows." if rows else f"Starting {store.url}.")
    guard = RowGuard(
        first.rejected,
        dead_letter,
        options.keep_going,
        rows=rows,
        left_out=first.left_out,
        excused=first.excused,
    )
    pace = CheckpointPace(options.checkpoint_seconds)
    calm_collector()
    figures.advance(first.learner, first.rejected, first.left_out)
    figures.running, figures.checkpoint_interval, figures.where = True, pace.longest, first.where
    with (
        threadpool_limits(1),  # the cores belong to the workers
        showing(figures),
        Checkpointer(store, pace, figures, guard, opened.source, stop) as checkpointer,
    ):
        if opened.chose_start:
            checkpointer.offer(first, urgent=True)
        first = opened.survey() if opened.survey else first
        _log_settings(first)
        spec, rules = first.learner.spec, rules_of(first, from_topic)
        context = RunContext(spec, rules, workers, figures, stop, keep_rejected=dead_letter is not None)
        from_pipe = opened.resume_pipe is not None
        passes = None if from_topic else FurtherPasses(options, context)
        with closing(Intake(opened.source, context, options.block_rows, from_pipe)) as intake:
            Coordinator(
                first,
                intake,
                guard,
                store,
                checkpointer,
                figures,
                stop,
                opened.merged,
                budget,
                passes,
                may_reject_all=from_topic or options.keep_going or first.excused > 0,
                may_be_empty=opened.chose_start or store.checkpoint is not None,
            ).run()
    last = store.checkpoint or first
    log_totals(first, last, guard, figures, stop)
    return last.learner


def _log_settings(first: Checkpoint) -> None:
    for name in () if first.learner.rows else first.learner.spec.factors:
        log.info("%s holds words or categories, so it is a factor, as if the formula had C(%s).", name, name)
    if first.where:
        log.info("Only rows where %s are learned.", first.where)


def _load_libraries() -> None:
    """Load the compiled loops and Zarr now, so that the first block and checkpoint need not wait."""
    loops.load()
    importlib.import_module("..store.uploading", __package__)


def _place(source: str) -> str:
    return source.rstrip("/") if is_topic(source) else os.path.realpath(source)


def _choose_workers(
    options: RunOptions, opened: OpenInput, figures: RunFigures
) -> tuple[Callable[[], Workers], LocalWorkers]:
    """Return a function that starts the workers, and how many of them will be on this machine.

    Dask is imported here, since two threads that import one package may leave it half made.
    """
    free_to_choose = not (options.scheduler or options.workers)
    if opened.small and free_to_choose:
        count = min(os.cpu_count() or 1, MOST_WORKERS)
        return partial(ThreadWorkers, count), LocalWorkers(threads=count)
    from dask.system import CPU_COUNT  # which, unlike os.cpu_count, heeds a container's limit

    # Parquet has no text to parse, so its work releases the GIL, and sending it elsewhere only adds copies.
    if opened.parquet and free_to_choose:
        count = min(CPU_COUNT, MOST_WORKERS)
        return partial(ThreadWorkers, count), LocalWorkers(threads=count)
    from ..workers.cluster import DaskWorkers
    from ..workers.nodes import security_for

    if options.scheduler:
        security = security_for(options.scheduler, *options.tls)
        return partial(DaskWorkers.join, options.scheduler, security, figures), LocalWorkers()
    count = options.workers or min(CPU_COUNT, MOST_WORKERS)
    return partial(DaskWorkers.start, count, figures, opened.modules), LocalWorkers(processes=count)
