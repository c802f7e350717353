"""How a model with `time` takes rows: in order, and tested on the long-run model before that learns them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ogam_core.data.durations import seconds_in
from ogam_core.data.rows import Rows
from ogam_core.data.steps import Steps
from ogam_core.errors import InputError
from ogam_core.model.spec import Spec
from ogam_core.moving.effects import MovingEffects
from ogam_core.moving.errors import StepErrors
from ogam_core.moving.rebasing import Rebasing
from ogam_core.scoring.scorer import Scorer
from ogam_core.tables.tabulation import PIECE_ROWS
from ogam_core.tables.totals import fewest_rows

if TYPE_CHECKING:
    from ogam_core.learning.learner import Learner

# The moving effects reflect each row at once, so the long-run model can wait for this share of new rows.
MOVING_WAITING_SHARE = 0.1
# The errors of a model with fewer rows than this say more about it than about the stream. So until then, the
# moving effects start afresh each time that the rows double.
SETTLED_ROWS = 512
# A block's errors have an entry for each series in each slot of time, which takes about 400 bytes on its way.
MOST_ENTRIES = 333_000
# Neither a piece of a long call, nor a warm-up that a half-life cuts short, has fewer rows than this.
_FEWEST_ROWS = 100
# A step cannot be chosen from fewer distinct times than this.
_FEWEST_TIMES = 3


def in_order_of_time(rows: Rows) -> Rows:
    assert rows.time is not None
    return rows if (np.diff(rows.time) >= 0).all() else rows[np.argsort(rows.time, kind="stable")]


def next_piece(learner: "Learner", rows: Rows) -> tuple[Rows, Rows]:
    """The rows that the learner should take next, and the rest. Rows are sorted by time before they are cut.

    A piece at most doubles the model, so that the errors of each are those of a model much like the last.
    """
    if learner.rows:
        most = max(min(learner.rows, learner.room()), _FEWEST_ROWS)
    else:
        most = rows_in_a_half_life(learner.spec, in_order_of_time(rows)[: learner.spec.warmup_rows])
    rows = in_order_of_time(rows) if len(rows) > most else rows
    return rows[:most], rows[most:]


def tested_on(moving: MovingEffects, long_run: Scorer, rows: Rows) -> MovingEffects:
    """The moving effects with the long-run model's errors on these rows."""
    return moving.plus(long_run, Tester.of(long_run, moving).errors(rows))


def most_tested(moving: MovingEffects) -> int:
    """The longest block whose errors have a bounded number of entries, if its rows are like the last ones."""
    rows, entries = moving.volume
    return int(MOST_ENTRIES * max(rows / max(entries, 1), 1))


def rebased(moving: MovingEffects, old: Scorer, new: Scorer, rows: Rows) -> MovingEffects:
    """The moving effects of one long-run model, restated for another by how they differ on these rows."""
    return moving.rebased(Rebasing.of(old, new, rows[-PIECE_ROWS:], moving.steps))


def refitted(old: "Learner", new: "Learner", rows: Rows) -> MovingEffects:
    """The moving effects of a learner whose long-run model has just learned these rows.

    They are those that it had, restated for the new model. But a warm-up makes them from all its rows when it
    has none, while it is very young, and when it has changed its choice of step.
    """
    long_run, held = new.long_run, len(old.buffer or ())
    assert long_run.level
    steps, is_young = long_run.level.term.steps, held < SETTLED_ROWS
    has_doubled = (held + len(rows)).bit_length() > held.bit_length()
    if old.moving and not (old.warming and ((is_young and has_doubled) or old.moving.steps != steps)):
        return rebased(old.moving, old.long_run, long_run, rows)
    rows = Rows.concatenate([old.buffer, rows]) if old.buffer else rows
    return tested_on(MovingEffects.begun(long_run, steps), long_run, in_order_of_time(rows))


@dataclass(frozen=True, repr=False)
class Tester:
    """All that a worker needs to sum the long-run model's errors on some rows."""

    long_run: Scorer
    steps: Steps
    followed: frozenset[str]

    @classmethod
    def of(cls, long_run: Scorer, moving: MovingEffects) -> "Tester":
        return cls(long_run, moving.steps, frozenset(moving.closed.history.followed))

    def errors(self, rows: Rows) -> StepErrors:
        pieces = (rows[at : at + PIECE_ROWS] for at in range(0, len(rows), PIECE_ROWS))
        return StepErrors.total(
            [StepErrors.of(self.long_run, each, self.steps, self.followed) for each in pieces]
        )


def absorb_tested(
    learner: "Learner",
    tester: Tester,
    errors: StepErrors,
    sample: Rows,
    absorb: Callable[["Learner"], "Learner"],
) -> "Learner":
    """The learner with a block that workers have tabulated, and on which `tester` has made these errors.

    `sample` is a few of the block's rows. `absorb` adds its tables to a learner in which no row waits.
    """
    assert learner.moving
    if tester.long_run is not learner.long_run:  # it has learned other blocks since this one was handed out
        errors = Rebasing.of(tester.long_run, learner.long_run, sample, tester.steps).errors(errors)
    tested = replace(learner, moving=learner.moving.plus(learner.long_run, errors))
    absorbed = absorb(tested)
    return replace(absorbed, moving=refitted(tested, absorbed, sample))


def rows_in_a_half_life(spec: Spec, rows: Rows) -> int:
    """How many of these first rows may be fitted in batch, which weighs them all alike.

    It is all of them, unless the model has a half-life in time and they span more than that.
    """
    if not (spec.half_life_duration and rows.time is not None):
        return len(rows)
    first = np.quantile(rows.time, 0.01, method="higher")
    count = np.count_nonzero(rows.time <= first + seconds_in(spec.half_life_duration))
    return min(max(int(count), fewest_rows(spec), _FEWEST_ROWS), len(rows))


def require_step(spec: Spec, rows: Rows) -> None:
    """Raise if the step must be chosen from these rows of a warm-up, and they show none."""
    if (
        spec.is_moving
        and not spec.step
        and rows.time is not None
        and len(np.unique(rows.time)) < _FEWEST_TIMES
    ):
        raise InputError(
            f"The first {len(rows):,} rows have too few distinct values of {spec.time} to choose a step "
            "from. Give the option step, such as 1h or 1d."
        )
