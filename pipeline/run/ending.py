"""How a run ended: for its log, and for the store, whose status says why it stopped and what to type."""

import logging
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ogam_core.errors import InputError
from ogam_core.fitting.memory import LESS_MEMORY, TooLarge

from ..process.figures import RunFigures
from ..process.stopping import Interrupted, Stop
from ..store import Checkpoint, Store, StoreError
from ..store.retention import BEFORE_REJECTS
from ..store.root import RunEnding
from ..workers.base import RunError
from .guard import MostlyRejected, RowGuard

_SIGNALLED = "It was stopped by a signal."
_LONGEST_REASON = 2000

log = logging.getLogger("ogam.run")


@contextmanager
def recording(store: Store, stop: Stop, from_topic: bool) -> Iterator[None]:
    """Leave word in the store of how the body ended."""
    try:
        yield
    except MostlyRejected as error:
        advice = _past_rejects(store, from_topic)
        store.record(RunEnding(time.time(), error.cause, True, advice, error.records))
        raise MostlyRejected(error.cause, error.records, advice) from None
    except (InputError, StoreError, RunError) as error:
        advice = "Put that right, and run the same command again."
        store.record(RunEnding(time.time(), str(error)[:_LONGEST_REASON], True, advice))
        raise
    except MemoryError:  # the estimate was too low, or others took the memory
        reason = f"The run ran out of memory. The last checkpoint stands. {LESS_MEMORY}"
        store.record(RunEnding(time.time(), reason, True, "Put that right, and run the same command again."))
        raise TooLarge(reason) from None
    except Exception as error:  # its text was not written for others to read, and may hold a secret
        reason = f"It failed with {type(error).__name__}."
        store.record(RunEnding(time.time(), reason, True, "Its log says more. Run the same command again."))
        raise
    except Interrupted:
        store.record(RunEnding(time.time(), _SIGNALLED))
        raise
    store.record(RunEnding(time.time(), _SIGNALLED if stop.requested else "It reached the end of its input."))


def log_totals(first: Checkpoint, last: Checkpoint, guard: RowGuard, figures: RunFigures, stop: Stop) -> None:
    if last.rejected != first.rejected:
        log.warning("Rejected rows, by reason: %s", guard.summary())
    log.info(
        "%s after %.1f s: %s new rows, %s in all, %s rejected%s.",
        "Stopped" if stop.requested else "Finished",
        time.time() - figures.started,
        f"{last.learner.rows - first.learner.rows:,}",
        f"{last.learner.rows:,}",
        f"{sum(last.rejected.values()):,}",
        f", {last.left_out:,} left out by --where" if last.left_out else "",
    )


def _past_rejects(store: Store, from_topic: bool) -> str:
    if store.checkpoint is None:
        later = "begin after them with --start TIME, " if from_topic else "correct the file, "
        return f"No store was made. Correct the formula, {later}or add --keep-going to pass all such rows."
    url = shlex.quote(store.url)
    advice = (
        f"To count these rows as rejected and go on, once, type `ogam skip {url}` and start the run again. "
        f"If a column has a new name, type `ogam alter {url} --rename OLD=NEW` instead. "
        "--keep-going passes all such rows."
    )
    held = [
        each for each in store.root.good if each.held == BEFORE_REJECTS and each.epoch == store.root.epoch
    ]
    if held:
        back = f"ogam rollback {url} {held[-1].number} --replay"
        return f"{advice} The store has passed some rejected rows: to read them again, first type `{back}`."
    return f"The store has not moved past them. {advice}"
