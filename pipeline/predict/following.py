"""Keeping up with a store while it learns."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ogam_core.errors import InputError

from ..store import StoreError, read_entry, read_scorer
from ..store.reader import reading
from ..store.root import read_root
from .intervals import IntervalTables
from .model import LoadedModel

log = logging.getLogger("ogam.predict")

# One small read of the store's root each time.
POLL_SECONDS = 0.5


def has_model(url: str) -> bool:
    """Whether the store exists and has learned any rows. Raises InputError if it cannot become a store."""
    with reading(url) as backend:
        good = read_root(backend)[0].good
    return bool(good and good[-1].rows)


class Follower:
    """Holds a store's newest model, or the one that `pinned` names. It is None until there is one.

    `prepare` is called on each model before it is shown, so that no request waits for that. Take `model` once
    for a request, so that all of the request sees one checkpoint.
    """

    def __init__(
        self, url: str, pinned: str | None = None, prepare: Callable[[LoadedModel], object] | None = None
    ) -> None:
        self.url, self._prepare, self._tables = url, prepare, IntervalTables()
        self.model: LoadedModel | None = None
        self.failure = ""  # why the last look at the store failed
        self._pinned, self._loaded_path = pinned, ""
        self._load_if_changed()
        if self.model is None:
            log.info("There is no model at %s yet. Waiting for one.", url)

    @contextmanager
    def following(self) -> Iterator[None]:
        """Refresh the model in the background, until the block ends."""
        stop = threading.Event()
        threading.Thread(target=self._follow, args=(stop,), name="follower", daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def refresh(self) -> None:
        """Load the store's checkpoint if it has changed. On a failure, log it once and keep the old model."""
        try:
            self._load_if_changed()
            self.failure = ""
        except Exception as error:  # whatever it is, the model in hand is still good
            failure = str(error) or type(error).__name__
            if failure != self.failure:
                state = f"Still using checkpoint {self.model.entry.number}" if self.model else "Still waiting"
                log.warning("%s. %s", state, failure, exc_info=not isinstance(error, InputError | StoreError))
            self.failure = failure

    def _follow(self, stop: threading.Event) -> None:
        while not stop.wait(POLL_SECONDS):
            self.refresh()

    def _load_if_changed(self) -> None:
        if self.model is None and not has_model(self.url):
            return
        # Checkpoints are compared by path, since a store that is made anew repeats the numbers.
        if (path := read_entry(self.url, self._pinned).path) != self._loaded_path:
            model = LoadedModel(read_scorer(self.url, self._pinned), self._tables)
            if self._prepare:
                self._prepare(model)
            if self.model is None:
                log.info("Using checkpoint %d of %s.", model.entry.number, self.url)
            self.model, self._loaded_path = model, path
