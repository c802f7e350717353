"""The moving effects of a model, and their clock.

The correction learns a step once the stream has moved past it. Until then the step is *open*: its errors are
held, so that its rows may come in any order. A forecast uses every step before its own, open or not.

The stream's time is the median step of the last few rows to arrive. So a row from a clock that runs fast only
waits among the open steps, where it touches no forecast of the present.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ogam_core.data.steps import StepNumbers, Steps
from ogam_core.moving.baseline import Baseline, LongRun
from ogam_core.moving.correction import Correction
from ogam_core.moving.errors import CLOCK_ROWS, StepErrors
from ogam_core.moving.rebasing import Rebasing
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.threads import one_thread

# With more open steps than this, the oldest are learned whatever the clock says.
MOST_OPEN_STEPS = 256
# The errors of so many blocks are joined into one.
_MOST_PIECES = 32


@dataclass(frozen=True)
class Forecast:
    """What the moving effects say of some rows."""

    names: list[str]  # of the parts
    parts: Floats  # (rows, parts): what each adds to η
    variance: Floats  # of η, beyond that of a forecast of the next step
    is_moved: np.ndarray  # False for a row from before the open steps, which gets nothing


@dataclass(frozen=True, eq=False)
class MovingEffects:
    closed: Correction  # of the steps that the stream has moved past
    open: tuple[StepErrors, ...] = ()
    arrivals: StepNumbers = field(default_factory=lambda: np.zeros(0, np.int64))  # the last rows' steps
    gap: tuple[int, int] = (0, 0)  # the steps on either side of the longest recent stretch without rows
    late_rows: int = 0  # that came after their step had been learned
    volume: tuple[int, int] = (0, 0)  # the last block's rows, and its errors' entries by slot

    @classmethod
    def begun(cls, long_run: LongRun, steps: Steps) -> "MovingEffects":
        return cls(Correction.begun(long_run, steps))

    @property
    def steps(self) -> Steps:
        return self.closed.steps

    @cached_property
    def open_steps(self) -> StepNumbers:
        return np.unique(np.concatenate([np.zeros(0, np.int64), *(each.steps for each in self.open)]))

    @property
    def now(self) -> int:
        """The step that the stream has reached, leaving out rows that lie far ahead of the others."""
        steps = self.open_steps
        at = np.searchsorted(steps, np.sort(self.arrivals)[(len(self.arrivals) - 1) // 2])
        if at == len(steps):
            return self.closed.last or 0
        # Steps that follow on without a gap need no more proof.
        return int(steps[at + np.r_[np.diff(steps[at:]) > 1, True].argmax()])

    def plus(self, long_run: LongRun, errors: StepErrors) -> "MovingEffects":
        """With the errors of one more block."""
        arrivals = np.r_[self.arrivals, errors.arrivals][-CLOCK_ROWS:]
        closed, gap, median = self.closed, self.gap, int(np.sort(arrivals)[(len(arrivals) - 1) // 2])
        if gap[0] <= median < gap[1] and np.all(arrivals < gap[1]) and arrivals.max() > gap[0]:
            closed, gap = closed.rewound(gap[0]), (0, 0)  # the rows after the gap had a wrong clock
        late = errors.before(closed.last + 1) if closed.last is not None else None
        late_rows = int(late.by_slot.amounts[:, 3].sum()) if late else 0
        volume = int(errors.by_slot.amounts[:, 3].sum()), len(errors.by_slot.steps)
        new = MovingEffects(closed, (*self.open, errors), arrivals, gap, self.late_rows + late_rows, volume)
        steps = new.open_steps
        count = max(int(np.searchsorted(steps, new.now)), len(steps) - MOST_OPEN_STEPS)
        if late_rows:
            count = max(count, int(np.searchsorted(steps, closed.last or 0, "right")))
        if not count:
            return new if len(new.open) < _MOST_PIECES else replace(new, open=(new._open_errors,))
        end = int(steps[count - 1]) + 1
        # The last forecast has mostly made this very correction already.
        is_known = closed is self.closed and errors.steps[0] >= end
        left = new._open_errors.since(end) if not is_known or self.open_steps[-1] >= end else errors
        return replace(
            new,
            closed=(self if is_known else new).before(long_run, end),
            open=(left.copy(),) if len(left.steps) else (),
            gap=_longest_gap(gap, closed.last, steps[:count]),
        )

    def rebased(self, change: Rebasing) -> "MovingEffects":
        """With every error restated for a new long-run model."""
        return replace(self, closed=change.correction(self.closed), open=tuple(map(change.errors, self.open)))

    def before(self, long_run: LongRun, step: int) -> Correction:
        """The correction from all steps before this one."""
        count, made = int(np.searchsorted(self.open_steps, step)), self._made
        if not count:
            return self.closed
        if (found := made.get(count)) is None:
            with one_thread():
                found = self.closed.learned(long_run, self._open_errors.before(step))
            if len(made) > 1:  # each may be as large as all the series' cells
                made.clear()
            made[count] = found
        return found

    def latest(self, long_run: LongRun) -> Correction:
        """The correction that forecasts the step after `now`."""
        return self.before(long_run, self.now + 1)

    def forecast(self, long_run: LongRun, rows: Baseline) -> Forecast:
        names = self.closed.table(long_run).names
        parts, variance = np.zeros((len(rows), len(names))), np.zeros(len(rows))
        is_moved = rows.steps > (-np.inf if self.closed.last is None else self.closed.last)
        known = np.searchsorted(self.open_steps, rows.steps)
        for each in np.unique(known[is_moved]):
            at = np.flatnonzero(is_moved & (known == each))
            correction = self.before(long_run, int(rows.steps[at[0]]))
            with one_thread():
                parts[at] = correction.forecast(long_run, rows[at])
            variance[at] = correction.lead_variance(rows.steps[at])
        return Forecast(names, parts, variance, is_moved)

    @cached_property
    def _open_errors(self) -> StepErrors:
        return StepErrors.total(self.open)

    @cached_property
    def _made(self) -> dict[int, Correction]:
        """The last corrections that `before` made, by how many of the open steps they hold."""
        return {}


def _longest_gap(gap: tuple[int, int], last: int | None, steps: StepNumbers) -> tuple[int, int]:
    """The gap to remember once these steps are learned. One is let go when as long again has passed."""
    steps = steps if last is None else np.r_[last, steps[steps > last]]
    if steps[-1] - gap[1] > gap[1] - gap[0]:
        gap = (0, 0)
    if len(steps) > 1 and (lengths := np.diff(steps)).max() > max(gap[1] - gap[0], 1):
        return int(steps[lengths.argmax()]), int(steps[lengths.argmax() + 1])
    return gap
