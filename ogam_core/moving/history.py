"""The level's signals, and those of a few series, as they stood after earlier steps.

Forecasts of many steps ahead are learned from them, and the report draws them. Older entries are thinned, so
there are never more than about two hundred.
"""

from dataclasses import dataclass

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.steps import StepNumbers
from ogam_core.moving.baseline import looked_up
from ogam_core.moving.groupings import LEVEL_HALF_LIVES
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Indices

# So many series are followed: those with the most recent information. One gives way when it has under this
# share of the information of the last that would be chosen afresh.
FOLLOWED, STAYING_SHARE = 16, 0.25
# Entries lie no further apart than these shares of their age, and of the age of the oldest.
AGE_SHARE, SPAN_SHARE = 1 / 8, 1 / 64


@dataclass(frozen=True)
class History:
    steps: StepNumbers  # (entries,) in order
    followed: tuple[str, ...]
    values: Floats  # (entries, 1 + followed, half-lives): the level first. NaN before a series was followed.

    @classmethod
    def empty(cls) -> "History":
        return cls(np.zeros(0, np.int64), (), np.zeros((0, 1, len(LEVEL_HALF_LIVES))))

    def following(self, names: tuple[str, ...], held: Indices, information: Floats) -> "History":
        """With the series that now deserve it. `held` places the followed ones in `names`, or has −1."""
        count = min(FOLLOWED, len(names))
        best = np.argpartition(-information, count - 1)[:count]
        stays = (held >= 0) & (information[held] >= STAYING_SHARE * information[best].min())
        if stays.sum() == count:
            return self
        new = [names[at] for at in sorted(best) if at not in held[stays]][: count - stays.sum()]
        kept = self.values[:, np.r_[True, stays]]
        return History(
            self.steps,
            (*(name for name, is_kept in zip(self.followed, stays, strict=True) if is_kept), *new),
            np.pad(kept, ((0, 0), (0, len(new)), (0, 0)), constant_values=np.nan),
        )

    def extended(self, steps: StepNumbers, values: Floats) -> "History":
        return History(np.r_[self.steps, steps], self.followed, np.concatenate([self.values, values]))

    def until(self, step: int) -> "History":
        return self._only(self.steps <= step)

    def thinned(self) -> "History":
        return self._only(worth_keeping(self.steps)) if len(self.steps) else self

    def columns(self, series: Labels) -> Indices:
        """Each row's place in `values`, or 0 if its series is not followed."""
        return looked_up(series, {name: at for at, name in enumerate(self.followed, 1)}, 0)

    def as_of(self, steps: StepNumbers, columns: Indices | None) -> Floats:
        """For each row, the level's signals and then its series', after the last entry at or before its step.

        A row has NaN if there is no such entry.
        """
        entries = np.searchsorted(self.steps, steps, "right") - 1
        found = self.values[entries, 0]
        found = found if columns is None else np.hstack([found, self.values[entries, columns]])
        found[entries < 0] = np.nan
        return found

    def _only(self, is_kept: np.ndarray) -> "History":
        return History(self.steps[is_kept], self.followed, self.values[is_kept])


def worth_keeping(steps: StepNumbers) -> np.ndarray:
    """Which of these steps are the last in their stretch of time. Stretches double in length as they age."""
    longest = np.minimum(AGE_SHARE * (steps[-1] - steps), SPAN_SHARE * (steps[-1] - steps[0]))
    lengths = 2 ** np.log2(np.maximum(longest, 1)).astype(np.int64)
    return np.r_[steps[:-1] // lengths[:-1] != steps[1:] // lengths[:-1], True]
