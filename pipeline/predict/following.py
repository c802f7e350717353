"""Keeping up with a store while it learns."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ogam_core.errors import InputError

from ..store import StoreError, read_entry, read_model
from ..store.reader import reading
from ..store.root import read_root
from .model import Extras, LoadedModel

log = logging.getLogger("ogam.predict")

# One small read of the store's root each time.
POLL_SECONDS = 1.0


def has_model(url: str) -> bool:
    """False for a store that a run has yet to make or to fill. A place that cannot become one is an error."""
    with reading(url) as backend:
        good = read_root(backend)[0].good
    return bool(good and good[-1].rows)


class Follower:
    """Holds a store's newest model, or the one that `pinned` names. It is None until there is one.

    A model is warmed for `extras` before it is shown. Take `model` once for a request, to see one checkpoint.
    """

    def __init__(self, url: str, pinned: str | None = None, extras: Extras | None = None) -> None:
        self.url, self.extras = url, extras or Extras()
        self.model: LoadedModel | None = None
        self.trouble = ""  # why the last look at the store failed
        self._pinned, self._seen = pinned, ""
        self._look()
        if self.model is None:
            log.info("There is no model at %s yet. Waiting for one.", url)

    @contextmanager
    def following(self) -> Iterator[None]:
        stop = threading.Event()
        threading.Thread(target=self._follow, args=(stop,), name="follower", daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def refresh(self) -> None:
        try:
            self._look()
            self.trouble = ""
        except Exception as error:  # whatever it is, the model in hand is still good
            trouble = str(error) or type(error).__name__
            if trouble != self.trouble:
                state = f"Still using checkpoint {self.model.entry.number}" if self.model else "Still waiting"
                log.warning("%s. %s", state, trouble, exc_info=not isinstance(error, InputError | StoreError))
            self.trouble = trouble

    def _follow(self, stop: threading.Event) -> None:
        while not stop.wait(POLL_SECONDS):
            self.refresh()

    def _look(self) -> None:
        if self.model is None and not has_model(self.url):
            return
        # By its path, since a store that is made anew repeats the numbers.
        if (path := read_entry(self.url, self._pinned).path) != self._seen:
            model = LoadedModel(read_model(self.url, self._pinned))
            model.warm(self.extras)
            if self.model is None:
                log.info("Using checkpoint %d of %s.", model.entry.number, self.url)
            self.model, self._seen = model, path
