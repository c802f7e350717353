"""Putting a run together. Everything that can be refused is checked before the store is touched."""

import importlib
import logging
import os
import re
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from threadpoolctl import threadpool_limits

from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec
from ogam_core.numerics import loops
from pipeline.monitoring.progress import showing
from pipeline.process.allocator import keep_freed_memory
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.run.blocks import Job
from pipeline.run.checkpointer import Checkpointer
from pipeline.run.coordinator import Coordinator
from pipeline.run.dead_letters import open_dead_letter
from pipeline.run.guard import RowGuard
from pipeline.run.intake import Intake, default_block_rows, parquet_block_rows
from pipeline.run.options import RunOptions
from pipeline.sources.base import Position, Source
from pipeline.sources.kafka.client import Topic, is_topic
from pipeline.store import Checkpoint, Store
from pipeline.workers.base import Threads, Workers
from pipeline.workers.tasks import calm_collector

# Files up to this size are done in about the time that a cluster takes to start.
SMALL_BYTES = 64 << 20
# Beyond this the coordinator is the limit, so more local workers would only take memory.
MOST_WORKERS = 8

log = logging.getLogger("ogam.run")

Options = RunOptions


@dataclass(frozen=True)
class _Opened:
    source: Source
    merged: Callable[[Position], None]
    small: bool = False
    parquet: bool = False
    modules: Sequence[str] = ()  # those that decode its chunks, if they are slow to import


def run(options: RunOptions, stop: Stop) -> Learner:
    from_topic = _reads_topic(options.sources)
    if options.dead_letter and _place(options.dead_letter) in map(_place, options.sources):
        raise InputError(
            "--dead-letter is also the source, so its rows would come round again. Name another."
        )
    store = Store.open(options.store)
    resumed = store.checkpoint
    spec = _spec(options, resumed)
    first = resumed or Checkpoint(Learner(spec), {}, {}, {})
    figures = RunFigures(first.learner, first.rejected)
    open_source = _open_topic if from_topic else _open_files
    with ExitStack() as stack:
        if options.http:
            from pipeline.monitoring.server import serving

            stack.enter_context(serving(options.http, figures, options.store))
        opened = open_source(options, spec, first.position, figures, stop)
        stack.callback(lambda: opened.source.close())
        dead_letter = open_dead_letter(options.dead_letter, options.kafka) if options.dead_letter else None
        if opened.parquet:
            keep_freed_memory()
        start_workers = _choose_workers(options, opened, figures)
        with ThreadPoolExecutor(1) as meanwhile:
            meanwhile.submit(_load_libraries)
            workers = start_workers()
        stack.callback(workers.close)

        store.claim()
        if store.checkpoint is not None and store.checkpoint is not resumed and "-" not in options.sources:
            # The last writer committed once more before it was fenced off.
            first, spec = store.checkpoint, _spec(options, store.checkpoint)
            opened.source.close()
            opened = open_source(options, spec, first.position, figures, stop)
        rejects = RowGuard(counts=first.rejected, dead_letter=dead_letter, keep_going=options.keep_going)
        stack.callback(rejects.close)
        job = Job(spec, workers, figures, keep_rejected=dead_letter is not None)
        full_rows = parquet_block_rows(spec) if opened.parquet else default_block_rows(spec)
        intake = Intake(opened.source, job, options.block_rows or full_rows, stop)
        stack.callback(intake.close)
        checkpointer = Checkpointer(store, options.checkpoint_seconds, figures, rejects, opened.source)

        rows = first.learner.rows
        log.info("%s", f"Resuming {store.url} after {rows:,} rows." if rows else f"Starting {store.url}.")
        stack.enter_context(threadpool_limits(1))  # the cores belong to the workers
        calm_collector()
        figures.advance(first.learner, first.rejected)
        figures.running = True
        may_reject_all = from_topic or options.keep_going
        with showing(figures):
            Coordinator(
                intake, rejects, store, checkpointer, figures, stop, opened.merged, may_reject_all
            ).run(first)
        return _conclude(first, store, rejects, figures, stop)


def _load_libraries() -> None:
    """While the workers start, and not later, when the first block or checkpoint would wait for them."""
    loops.load()
    importlib.import_module("pipeline.store.group")


def _conclude(first: Checkpoint, store: Store, rejects: RowGuard, figures: RunFigures, stop: Stop) -> Learner:
    last = store.checkpoint or first
    if last.rejected != first.rejected:
        log.warning("Rejected rows, by reason: %s", rejects.summary())
    log.info(
        "%s after %.1f s: %s new rows, %s in all, %s rejected.",
        "Stopped" if stop.requested else "Finished",
        time.time() - figures.started,
        f"{last.learner.rows - first.learner.rows:,}",
        f"{last.learner.rows:,}",
        f"{sum(last.rejected.values()):,}",
    )
    return last.learner


def _reads_topic(sources: Sequence[str]) -> bool:
    if len(sources) > 1 and any(map(is_topic, sources)):
        raise InputError("A run reads either files or one topic. Run them into the store one after another.")
    return is_topic(sources[0])


def _place(source: str) -> str:
    return source.rstrip("/") if is_topic(source) else os.path.realpath(source)


def _spec(options: RunOptions, resumed: Checkpoint | None) -> Spec:
    if resumed is None:
        if "formula" not in options.model:
            raise InputError(f'There is no model at {options.store} yet, so give one: --formula "y ~ s(x)".')
        return Spec(**options.model)
    stored = resumed.learner.spec
    was = stored.to_dict()
    if options.model.get("family", stored.family) != stored.family:
        was.update(link=None, power=None, shape=None)  # they belong to the old family
    asked = Spec.from_dict({**was, **options.model})
    differing = [name for name in options.model if getattr(asked, name) != getattr(stored, name)]
    if differing:
        name = differing[0]
        flag, old = "--" + name.replace("_", "-"), getattr(stored, name)
        made = f"without {flag}" if old is None else f"with {flag} {old!r}"
        raise InputError(
            f"The store at {options.store} was made {made}, not with {getattr(asked, name)!r}. "
            f"Leave {flag} out to go on with that model, or give a new --store."
        )
    return stored


def _open_files(
    options: RunOptions, spec: Spec, position: Position, figures: RunFigures, stop: Stop
) -> _Opened:
    from pipeline.sources.files.source import FileSource

    held = options.block_rows or default_block_rows(spec)
    source = FileSource(options.sources, spec.columns(), position, options.files, held_rows=held)

    def merged(position: Position) -> None:
        figures.fraction = source.progress()

    small = source.size_hint is not None and source.size_hint <= SMALL_BYTES
    return _Opened(source, merged, small, source.all_parquet, ["pipeline.sources.files.opening"])


def _open_topic(
    options: RunOptions, spec: Spec, position: Position, figures: RunFigures, stop: Stop
) -> _Opened:
    from pipeline.decoding.registry import SchemaRegistry
    from pipeline.sources.kafka.source import TopicOptions, TopicSource

    url = options.schema_registry
    registry = SchemaRegistry(url, options.schema_registry_ca) if url else None
    group = "ogam-" + re.sub(r"[^\w.-]", "_", options.store.rstrip("/").rpartition("/")[2])
    reading = TopicOptions(
        options.until_end,
        options.block_seconds,
        options.skip_gaps,
        options.workers_fetch or options.fetch == "workers",
        group,
        registry,
    )
    source = TopicSource(Topic.parse(options.sources[0], options.kafka), position, reading, figures, stop)
    return _Opened(source, source.merged)


def _choose_workers(options: RunOptions, opened: _Opened, figures: RunFigures) -> Callable[[], Workers]:
    """Dask is imported here, since two threads that import one package may leave it half made."""
    free_to_choose = not (options.scheduler or options.workers)
    if opened.small and free_to_choose:
        return partial(Threads, min(os.cpu_count() or 1, MOST_WORKERS))
    from dask.system import CPU_COUNT  # which, unlike os.cpu_count, heeds a container's limit

    # Parquet has no text to parse, so its work releases the GIL, and sending it elsewhere only adds copies.
    if opened.parquet and free_to_choose:
        return partial(Threads, min(CPU_COUNT, MOST_WORKERS))
    from pipeline.workers.cluster import DaskWorkers
    from pipeline.workers.nodes import security_for

    if options.scheduler:
        security = security_for(options.scheduler, *options.tls)
        return partial(DaskWorkers.join, options.scheduler, security, figures)
    count = options.workers or min(CPU_COUNT, MOST_WORKERS)
    return partial(DaskWorkers.start, count, figures, opened.modules)
