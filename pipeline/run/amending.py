"""Changes to a store between runs. Each fences off a run that is still going, and commits one checkpoint."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from ogam_core.altering import with_columns_renamed, with_extremes, with_half_life
from ogam_core.errors import InputError, unknown

from ..screening.condition_text import with_columns_renamed as condition_renamed
from ..sources.base import Receipt, chunks_of
from ..sources.files.options import FileOptions
from ..sources.kafka.client import Topic
from ..store import Checkpoint, Store
from ..store.root import refusing_newer
from .inputs import open_files
from .resuming import columns_to_read

# A change gives the new checkpoint, and a sentence that says what it did.
Change = Callable[[Checkpoint], tuple[Checkpoint, str]]
_SKIP_ROWS = 1_000_000


def alter(url: str, renames: Mapping[str, str], settings: Mapping[str, Any]) -> str:
    """Rename columns and change settings, and return sentences that say what changed.

    `settings` may hold a new `half_life`, `extremes` and `where`. A new `where` uses the columns' new names.
    """

    def change(old: Checkpoint) -> tuple[Checkpoint, str]:
        new, said = _renamed(old, renames), [f"{was} is now read as {name}." for was, name in renames.items()]
        if "half_life" in settings:
            new = replace(new, learner=with_half_life(new.learner, settings["half_life"]))
            spec = new.learner.spec
            span = spec.half_life_duration or (spec.half_life and f"{spec.half_life:,.0f} rows")
            said.append(f"From here on, {f'the half-life is {span}' if span else 'no row fades'}.")
        if "extremes" in settings:
            new = replace(new, learner=with_extremes(new.learner, settings["extremes"]))
            said.append(f"From here on, runs {settings['extremes']} absurd responses and weights.")
        if "where" in settings:
            new = replace(new, where=settings["where"])
            said.append(f"From here on, {f'only rows where {new.where}' if new.where else 'all rows'} count.")
        columns_to_read(new)  # refuses a condition that cannot be read, or does not fit the model
        if new.learner.spec.formula != old.learner.spec.formula:
            said.append(f"The formula is: {new.learner.spec.formula}")
        return new, "\n".join(said)

    return _amend(_existing(url), change)


def excuse_rejects(url: str) -> str:
    """Let the next run through the rejected rows that stopped the last one."""
    store = _existing(url)
    if not (store.stopped and (records := store.stopped.records)):
        raise InputError(
            f"The last run on {url} was not stopped by rejected rows, or another has started since. To pass "
            "messages or files unread, name them: ogam skip STORE kafka://HOST:PORT/TOPIC --to TIME"
        )
    said = "The next run will count those rows as rejected, learn the good ones among them, and go on."
    return _amend(store, lambda old: (replace(old, excused=records), said))


def skip_messages(url: str, topic: Topic, to: str, skip_gaps: bool = False) -> str:
    from ..sources.kafka.moving import moved

    def change(old: Checkpoint) -> tuple[Checkpoint, str]:
        move = moved(topic, old.position, to, skip_gaps)
        if move.skipped or (skip_gaps and move.position != old.position):
            return replace(old, position=move.position, excused=0), move.summary
        return old, move.summary

    return _amend(_existing(url), change)


def skip_files(url: str, paths: Sequence[str], options: FileOptions) -> str:
    """Note all that the files now hold as read."""

    def change(old: Checkpoint) -> tuple[Checkpoint, str]:
        position, rows = old.position, 0
        with closing(open_files(paths, old, options)) as source:
            if source.size_hint is None:
                raise InputError("Only files can be skipped. From a pipe, leave the bad rows out.")
            while (batch := source.read(_SKIP_ROWS)) is not None:
                receipts: list[Receipt] = []
                rows += sum(map(len, chunks_of(batch.splits, receipts)))
                position = batch.locate(receipts)
        said = f"Passed {rows:,} rows. The store will take only those that are added to these files later."
        return (
            (replace(old, position=position, excused=0), said) if rows else (old, "There is nothing to pass.")
        )

    return _amend(_existing(url), change)


def _existing(url: str) -> Store:
    store = Store.open(url)
    if store.checkpoint is None:
        raise InputError(f"There is no checkpoint at {url}. Check the name, or make one with `ogam run`.")
    return store


def _amend(store: Store, change: Change) -> str:
    """Commit a change, and return what it says of itself. It is tried first, so a refusal stops no run."""
    assert store.checkpoint is not None
    seen = store.checkpoint
    with refusing_newer(store.url):
        changed, said = change(seen)
    if changed is seen:
        return said
    store.claim()
    if store.checkpoint is not seen:
        changed, said = change(store.checkpoint)
    terms = (each.learner.spec.parsed.terms for each in (store.checkpoint, changed))
    store.rename_terms({old.name: new.name for old, new in zip(*terms, strict=True)})
    store.commit(changed, amends=store.checkpoint)
    return said


def _renamed(old: Checkpoint, renames: Mapping[str, str]) -> Checkpoint:
    columns, former = columns_to_read(old), dict(old.former_names)
    for name, new in renames.items():
        if name not in columns:
            raise unknown("column", name, columns)
        if new in columns or list(renames.values()).count(new) > 1:
            raise InputError(f"The store would read two columns called {new!r}. Choose another name.")
        former[new] = [*former.pop(name, []), name]
    in_model = {name: new for name, new in renames.items() if name in old.learner.spec.columns()}
    wrapper = dict(old.wrapper)
    if "feature_names_in" in wrapper:
        wrapper["feature_names_in"] = [renames.get(name, name) for name in wrapper["feature_names_in"]]
    return replace(
        old,
        learner=with_columns_renamed(old.learner, in_model) if in_model else old.learner,
        where=old.where and condition_renamed(old.where, renames),
        former_names=former,
        wrapper=wrapper,
    )
