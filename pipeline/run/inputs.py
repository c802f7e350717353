"""Opening a run's files or topic at its store's position. A new model learns here what its columns hold."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from importlib.util import resolve_name
from typing import TYPE_CHECKING, Any

from ogam_core.data.schema import ColumnType
from ogam_core.data.survey import pooled
from ogam_core.errors import InputError
from ogam_core.learning.retyping import with_schema
from ogam_core.model.surveying import surveyed, zone_doubts

from ..process.figures import RunFigures
from ..process.stopping import Stop
from ..sources.base import Position, Source
from ..sources.files.options import FileOptions
from ..sources.kafka.client import Topic, is_topic
from ..sources.kafka.entries import positions_in
from ..sources.kafka.start import parse_start
from ..store import Checkpoint
from ..store.root import refusing_newer
from .options import RunOptions
from .resuming import columns_to_read, first_columns, former_names, rules_of
from .sizes import ordinary_rows

if TYPE_CHECKING:
    from ..sources.files.source import FileSource

# Files up to this size are done in about the time that a cluster takes to start.
SMALL_BYTES = 64 << 20

log = logging.getLogger("ogam.run")


@dataclass(frozen=True)
class OpenInput:
    source: Source
    first: Checkpoint  # what the run begins from
    merged: Callable[[Position], None]  # told the position after each block
    small: bool = False
    parquet: bool = False
    modules: Sequence[str] = ()  # those that decode its chunks, if they are slow to import
    chose_start: bool = False  # --start has chosen a position, and might choose another after a restart
    resume_pipe: Callable[[Position], None] | None = None  # a pipe cannot be opened again elsewhere
    # Gives `first` with what a topic's first messages show. It waits for them, so the run calls it last.
    survey: Callable[[], Checkpoint] | None = None


def reads_topic(sources: Sequence[str]) -> bool:
    if len(sources) > 1 and any(map(is_topic, sources)):
        raise InputError("A run reads either files or one topic. Run them into the store one after another.")
    return is_topic(sources[0])


def open_input(options: RunOptions, first: Checkpoint, figures: RunFigures, stop: Stop) -> OpenInput:
    if not first.learner.rows:
        first = _with_worded_factors(first)
    columns_to_read(first)  # refuses a condition that does not fit the model, before any waiting
    with refusing_newer(options.store), ExitStack() as on_failure:
        opening = _open_topic if reads_topic(options.sources) else _open_files
        opened = opening(options, first, figures, stop, on_failure)
        on_failure.pop_all()
    return opened


def moved_on(
    opened: OpenInput, options: RunOptions, first: Checkpoint, figures: RunFigures, stop: Stop
) -> OpenInput:
    """The input at a later checkpoint than the one that it was opened for."""
    if opened.resume_pipe is None:
        opened.source.close()
        return open_input(options, first, figures, stop)
    if (columns_to_read(first), first.reading) != (columns_to_read(opened.first), opened.first.reading):
        raise InputError(
            f"Another command changed how {options.store} reads its input while this run was starting. "
            "Nothing was learned: send the rows again."
        )
    opened.resume_pipe(first.position)
    return replace(opened, first=first)


def open_files(
    paths: Sequence[str],
    checkpoint: Checkpoint,
    given: FileOptions,
    block_rows: int | None = None,
    shares_disk: bool = True,
) -> "FileSource":
    from ..sources.files.source import FileSource

    return FileSource(
        paths,
        columns_to_read(checkpoint),
        checkpoint.position,
        given.over(checkpoint.reading),
        held_rows=block_rows or ordinary_rows(checkpoint.learner.spec),
        first_columns=first_columns(checkpoint),
        former_names=former_names(checkpoint),
        shares_disk=shares_disk,
        time=checkpoint.learner.spec.time,
    )


def _open_files(
    options: RunOptions, first: Checkpoint, figures: RunFigures, stop: Stop, on_failure: ExitStack
) -> OpenInput:
    if options.start:
        log.warning("--start is ignored, since it is for topics. Files are read from their first new row.")
    source = open_files(options.sources, first, options.files, options.block_rows, options.shares_disk)
    on_failure.callback(source.close)
    spec = first.learner.spec
    # A later run's times are looked at too, since they may carry a zone that the first run's did not.
    zoned = [] if spec.timezone else [name for name in spec.times if spec.schema[name].zone is not None]
    if names := [*spec.undecided, *zoned]:
        values = {name: pooled(samples) for name, samples in source.first_values(names).items()}
        for doubt in zone_doubts(spec, {name: values[name] for name in zoned}):
            log.warning("%s", doubt)
        first = _surveyed(first, values)
        source.want(columns_to_read(first))

    size = source.size_hint
    return OpenInput(
        source,
        first,
        lambda position: None,
        small=size is not None and size <= SMALL_BYTES,
        parquet=source.all_parquet,
        modules=[resolve_name("..sources.files.opening", __package__)],
        resume_pipe=source.resume_from if size is None else None,
    )


def _open_topic(
    options: RunOptions, first: Checkpoint, figures: RunFigures, stop: Stop, on_failure: ExitStack
) -> OpenInput:
    from ..decoding.notation import Notation
    from ..decoding.registry import SchemaRegistry
    from ..sources.kafka.source import TopicOptions, TopicSource

    url, start = options.schema_registry, parse_start(options.start) if options.start else None
    reading = TopicOptions(
        until_end=options.until_end,
        block_seconds=options.block_seconds,
        skip_gaps=options.skip_gaps,
        workers_fetch=options.fetch == "workers",
        group="ogam-" + re.sub(r"[^\w.-]", "_", options.store.rstrip("/").rpartition("/")[2]),
        registry=SchemaRegistry(url, options.schema_registry_ca) if url else None,
        start=start,
        time=first.learner.spec.time,
        notation=Notation.of_messages(first.reading),
        carried_rows=options.block_rows or ordinary_rows(first.learner.spec),
    )
    topic = Topic.parse(options.sources[0], options.kafka)
    source = TopicSource(topic, first.position, reading, figures, stop)
    on_failure.callback(source.close)
    chose_start = start not in (None, "earliest") and not positions_in(first.position, topic.name)
    if chose_start:
        first = replace(first, position=source.position())

    spec = first.learner.spec

    def survey() -> Checkpoint:
        # A model that has begun does not wait for a column that has always been empty.
        awaited = [] if first.learner.rows else [name for name in spec.undecided if name in spec.bare]
        others = [name for name in spec.columns() if name not in awaited]
        return _surveyed(first, source.first_values(awaited, others))

    pending = survey if spec.undecided else None
    return OpenInput(source, first, source.merged, chose_start=chose_start, survey=pending)


def _with_worded_factors(first: Checkpoint) -> Checkpoint:
    """The checkpoint with a factor for each bare column that --where compares with a word."""
    condition = rules_of(first).condition
    worded = {name for name, kind in condition.needs() if kind == "label"} if condition else set()
    spec = first.learner.spec
    schema = spec.schema.updated({name: ColumnType("level") for name in spec.bare if name in worded})
    return replace(first, learner=with_schema(first.learner, schema))


def _surveyed(first: Checkpoint, values: Mapping[str, Any]) -> Checkpoint:
    """The checkpoint with a type for each undecided column that has values. What is doubtful is logged."""
    spec, doubts = surveyed(first.learner.spec, values)
    for doubt in doubts:
        log.warning("%s", doubt)
    for name in (name for name in spec.bare if name in spec.undecided):
        log.warning(
            "%s has no value in the first rows, so this run reads it as numbers. For words, write C(%s).",
            name,
            name,
        )
    return replace(first, learner=with_schema(first.learner, spec.schema))
