"""A thread that watches a topic, so that the lag keeps growing in the figures while the run is stuck."""

import logging
import threading
from collections.abc import Callable

from ogam_core.errors import InputError

from ...process.figures import RunFigures
from .client import Topic, Unavailable
from .extent import Extent
from .positions import Bookmark

# How often the brokers are asked for new partitions, and for the ends that give the lag.
WATCH_SECONDS = 2.0

log = logging.getLogger("ogam.kafka")


class Outages:
    """Says once that a service is away, and once that it is back."""

    def __init__(self, topic: Topic, figures: RunFigures) -> None:
        self._names = {"broker": f"Kafka at {topic.servers}", "registry": "the Schema Registry"}
        self._figures = figures
        self._away: set[str] = set()

    def began(self, error: Unavailable) -> None:
        if error.service not in self._away:
            log.warning("Waiting for %s: %s.", self._names[error.service], error)
        self._away.add(error.service)
        self._figures.wait_for(error.service, True)

    def ended(self, service: str) -> bool:
        """Note that the service answers, and return whether it had been away."""
        if service not in self._away:
            return False
        self._away.discard(service)
        self._figures.wait_for(service, False)
        log.info("%s is back.", "Kafka" if service == "broker" else "The Schema Registry")
        return True


class Watcher:
    """Reports the topic's extent every few seconds, and asks the reader to recheck if it has changed.

    It raises nothing: the reader then looks for itself, and meets any error that ends the run.
    """

    def __init__(
        self,
        bookmark: Bookmark,
        outages: Outages,
        seen: Callable[[Extent], None],
        recheck: Callable[[], None],
    ) -> None:
        self._bookmark, self._outages, self._seen, self._recheck = bookmark, outages, seen, recheck
        self._failure: str | None = None

    def run(self, closed: threading.Event) -> None:
        while not closed.wait(WATCH_SECONDS):
            try:
                self._look()
                self._failure = None
            except Exception as error:
                if not closed.is_set():
                    self._failed(error)

    def _look(self) -> None:
        bookmark = self._bookmark
        extent = bookmark.surveyor.extent()
        changed = extent.ends.keys() != bookmark.positions.keys() or bookmark.same_topic(extent) is False
        if self._outages.ended("broker") or changed:
            self._recheck()
        self._seen(extent)

    def _failed(self, error: Exception) -> None:
        if isinstance(error, Unavailable):
            self._outages.began(error)
            return
        self._recheck()
        failure = f"{type(error).__name__}: {error}"
        if failure != self._failure and not isinstance(error, InputError):
            log.warning("Could not look for new partitions and the lag (%s). Trying again.", failure)
        self._failure = failure
