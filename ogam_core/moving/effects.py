"""The moving effects of a model, and their clock.

The correction learns a step once the stream has moved past it. Until then the step is *open*: its errors are
held, so that its rows may come in any order. A forecast uses every step before its own, open or not.

The stream has reached a step when that has half as many rows as a step usually does. So the rows of a few
clocks that run fast only wait among the open steps, where they touch no forecast of the present.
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

# The usual number of rows is the median over so many steps.
USUAL_STEPS = 15
# With more open steps than the first of these, the stream may have thinned out, and has reached its last
# rows' step. Beyond the second, the furthest steps are left to the long-run model alone.
MANY_OPEN_STEPS, MOST_OPEN_STEPS = 32, 512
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
    step_rows: Floats = field(default_factory=lambda: np.zeros(0))  # in each of the last closed steps
    late_rows: int = 0  # that came after their step had been learned
    volume: tuple[int, int] = (0, 0)  # the last block's rows, and its errors' entries by slot
    newest: int = 0  # the last block's newest step

    @classmethod
    def begun(cls, long_run: LongRun, steps: Steps) -> "MovingEffects":
        return cls(Correction.begun(long_run, steps))

    @property
    def steps(self) -> Steps:
        return self.closed.steps

    @property
    def open_steps(self) -> StepNumbers:
        return self._open_rows[0]

    @property
    def now(self) -> int:
        """The newest step, leaving out any that lie apart, beyond the one that the stream has reached."""
        steps = self.open_steps[self._reached :]
        return int(steps[np.r_[np.diff(steps) > 1, True].argmax()]) if len(steps) else self.closed.last or 0

    def plus(self, long_run: LongRun, errors: StepErrors) -> "MovingEffects":
        """With the errors of one more block."""
        arrivals, closed, gap = np.r_[self.arrivals, errors.arrivals][-CLOCK_ROWS:], self.closed, self.gap
        if gap[0] <= np.median(arrivals) and gap[0] < arrivals.max() < gap[1]:
            closed, gap = closed.rewound(gap[0]), (0, 0)  # the rows after the gap had a wrong clock
        rows = errors.by_slot.amounts[:, 3]
        late = 0 if closed.last is None else int(rows[errors.by_slot.steps <= closed.last].sum())
        new = replace(
            self,
            closed=closed,
            open=(*self.open, errors),
            arrivals=arrivals,
            gap=gap,
            late_rows=self.late_rows + late,
            volume=(int(rows.sum()), len(rows)),
            newest=int(errors.steps[-1]),
        )
        if not new._reached:
            return new if len(new.open) < _MOST_PIECES else replace(new, open=new._open_since(None))
        # The last forecast has mostly made this very correction already.
        end = int(new.open_steps[new._reached - 1]) + 1
        is_known = closed is self.closed and errors.steps[0] >= end
        return new._closing((self if is_known else new).before(long_run, end), end)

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
                found = self.closed.learned(long_run, self._open_before(step))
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

    def _closing(self, closed: Correction, end: int) -> "MovingEffects":
        """With this correction, which has learned the open steps before `end`, as the closed one."""
        steps, rows = self.open_steps[: self._reached], self._open_rows[1][: self._reached]
        is_new = steps > (-np.inf if self.closed.last is None else self.closed.last)
        return replace(
            self,
            closed=closed,
            open=self._open_since(end),
            gap=_longest_gap(self.gap, self.closed.last, steps),
            step_rows=np.r_[self.step_rows, rows[is_new]][-USUAL_STEPS:],
        )

    def _open_since(self, step: int | None) -> tuple[StepErrors, ...]:
        """The open errors from this step on, as one piece."""
        pieces = [each if step is None else each.since(step) for each in self.open]
        if not (pieces := [each for each in pieces if len(each.by_slot.steps)]):
            return ()
        left = StepErrors.total(pieces)
        return (
            (left.before(left.steps[MOST_OPEN_STEPS]) if len(left.steps) > MOST_OPEN_STEPS else left).copy(),
        )

    @cached_property
    def _reached(self) -> int:
        """How many of the open steps the stream has moved past. It has passed those of any late rows."""
        steps, rows = self._open_rows
        late = 0 if self.closed.last is None else int(np.searchsorted(steps, self.closed.last, "right"))
        if late == len(steps):
            return late
        usual = np.median(self.step_rows) if len(self.step_rows) else np.average(rows, weights=rows + 1e-9)
        # A full step that the last block did not come near is from a clock that has been put right since.
        is_full = (2 * rows >= usual) & (steps <= self.newest)
        reached = int(np.flatnonzero(is_full).max(initial=0))
        if len(steps) - reached > MANY_OPEN_STEPS:
            reached = max(reached, min(int(np.searchsorted(steps, self.arrivals.min())), len(steps) - 1))
        return max(reached, late)

    @cached_property
    def _open_rows(self) -> tuple[StepNumbers, Floats]:
        """The open steps in order, and how many rows each has."""
        steps = np.concatenate([np.zeros(0, np.int64), *(each.steps for each in self.open)])
        steps, places = np.unique(steps, return_inverse=True)
        return steps, np.bincount(
            places, np.concatenate([[], *(each.step_rows for each in self.open)])
        ).astype(float)

    def _open_before(self, step: int) -> StepErrors:
        return StepErrors.total([each.before(step) for each in self.open if each.steps[0] < step])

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
