"""Whether `ogam score` is getting its work done, for /readyz and the log."""

import logging
import math
from collections.abc import Mapping
from time import monotonic

from ...sources.kafka.client import Unavailable

log = logging.getLogger("ogam.score")

# A loop that has not turned for this long, or a consumer that reads nothing of what waits, is held up by the
# brokers. It is also how long a consumer's error counts: one that lasts is reported again every half second.
STUCK_SECONDS = 5.0


class Readiness:
    """The loop reports to it, and any thread may ask `why_not_ready`."""

    def __init__(self) -> None:
        self.awaited = "a model"  # empty once it has all that it needs
        self._logged: set[str] = set()  # since it was last ready
        self._last_turn = monotonic()
        self._last_error = -math.inf  # when the consumer last gave one
        # When messages were seen waiting, if none has been read since.
        self._behind_since: float | None = None

    def why_not_ready(self) -> str:
        """Empty while it is ready."""
        awaited = self.awaited or ("the broker" if monotonic() - self._last_turn > STUCK_SECONDS else "")
        return awaited and f"waiting for {awaited}"

    def note_poll(self, has_read: bool, errors: list[str]) -> None:
        """Record one turn of the loop."""
        self._last_turn = monotonic()
        if has_read:
            self._behind_since = None
        for error in errors:
            self._last_error = self._last_turn
            self.note_outage(Unavailable(error))

    def note_lag(self, lag: Mapping[int, int]) -> None:
        """Record that the brokers have answered, with the messages that wait in each of its partitions."""
        now = monotonic()
        if not any(lag.values()):
            self._behind_since = None
        elif self._behind_since is None:
            self._behind_since = now
        elif now - self._behind_since > STUCK_SECONDS:
            return self.note_outage(Unavailable("messages are waiting, but no fetch returns any"))
        if now - self._last_error > STUCK_SECONDS:
            self.awaited = ""
            self._logged.clear()

    def note_outage(self, error: Unavailable) -> None:
        """Stop being ready, and log each cause once."""
        self.awaited = f"the {error.service}"
        if str(error) not in self._logged:
            self._logged.add(str(error))
            log.warning("Waiting for the %s: %s", error.service, error)
