"""What all the blocks of a run share, and how a step on the workers outlasts their faults."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import TypeVar

from ogam_core.model.spec import Spec

from ..process.figures import RunFigures
from ..process.stopping import Stop
from ..screening.rejections import RowRules
from ..sources.kafka.client import Unavailable
from ..workers.base import LOOK_SECONDS, BlockLost, RunError, Task, Workers
from ..workers.tasks import Result

# A block that is lost this often is itself the cause.
ATTEMPTS = 10
# The pause before workers try a broker or registry again.
OUTAGE_SECONDS = 1.0

log = logging.getLogger("ogam.blocks")
Value = TypeVar("Value")


@dataclass(frozen=True)
class RunContext:
    spec: Spec
    rules: RowRules
    workers: Workers
    figures: RunFigures
    stop: Stop
    keep_rejected: bool  # every rejected record is wanted, for the dead letters
    ended: threading.Event = field(default_factory=threading.Event)  # no more blocks will be merged

    def result(self, task: Task, sent: Sequence[Task] = ()) -> Result:
        with self.figures.timing("wait"):
            result: Result = self.workers.result(task, sent, self.stop.check)
        for stage, seconds in result.seconds.items():
            self.figures.stage_seconds[stage] += seconds
        return result

    def wait_for(self, future: Future[None]) -> None:
        """Wait for another thread's step, and raise its error if it failed."""
        with self.figures.timing("wait"):
            while not wait([future], LOOK_SECONDS).done:
                self.stop.check()
        future.result()

    def retry(self, step: Callable[[], Value], forget: Callable[[], None] = lambda: None) -> Value:
        """Take the step until it succeeds. `forget` is called after each failure, to drop its tasks."""
        figures, attempts, away = self.figures, 0, ""
        while attempts < ATTEMPTS:
            try:
                result = step()
                if away:
                    figures.wait_for(away, False)
                return result
            except Unavailable as error:  # to a worker that reads for itself
                if error.service not in figures.waiting_for:
                    log.warning("Waiting for the %s: %s.", error.service, error)
                if away and away != error.service:
                    figures.wait_for(away, False)
                away = error.service
                figures.wait_for(away, True)
                self.stop.check()
                time.sleep(OUTAGE_SECONDS)
            except BlockLost as error:
                cause = str(error)
                attempts += "broker" not in figures.waiting_for  # workers may be fetching from it
                log.warning("Sending a block again (%s).", cause)
            forget()
            with figures.timing("wait"):
                self.workers.recover(self.stop.check)
        raise RunError(
            f"The workers lost the same block {ATTEMPTS} times ({cause}). The last checkpoint stands. "
            "Look at the workers' logs; if they run out of memory, lower --block-rows."
        )
