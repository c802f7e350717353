"""Telling a response that has moved for good, as to a new currency, from a few wild values.

Each rejected response adds 1 to a count, and each accepted one takes 1 off, down to 0. That is Page's
cumulative sum, and it grows only while most responses are rejected.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.rows import Rows

# The response has moved when the count reaches this. `ogam run` stops only at more rejected rows than that.
LASTING_EXCESS = 500
# The new limits come from so many of the latest rejected rows.
_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Streak:
    """How some consecutive responses were judged. Those of two stretches add, the earlier first."""

    net: int = 0  # rejected less accepted
    excess: int = 0  # the same over the latest rows, from wherever it is greatest
    sample: Rows | None = None  # the latest that were rejected, without covariates; None if `excess` is 0

    @classmethod
    def of(cls, rows: Rows, rejected: NDArray[np.intp], ignores_zeros: bool) -> "Streak":
        """The streak of these rows. Where most responses are 0, a 0 says nothing about the others' size."""
        if not len(rejected):
            return cls(-int(np.count_nonzero(rows.response)) if ignores_zeros else -len(rows))
        steps = -(rows.response != 0).astype(int) if ignores_zeros else np.full(len(rows), -1)
        steps[rejected] = 1
        excess = int(np.cumsum(steps[::-1]).max(initial=0))
        bare = Rows((), rows.response, rows.weight, rows.offset)
        return cls(int(steps.sum()), excess, bare[rejected[-_SAMPLE_ROWS:]] if excess else None)

    def __add__(self, later: "Streak") -> "Streak":
        net, continued = self.net + later.net, self.excess + later.net
        if self.sample is None or continued <= later.excess:
            return Streak(net, later.excess, later.sample)
        joined = Rows.concatenate([self.sample, later.sample]) if later.sample else self.sample
        return Streak(net, continued, joined[-_SAMPLE_ROWS:])

    def lasting(self) -> Rows | None:
        """A sample of the response's new values, if it has moved.

        One value repeated is a code for "missing", or a stuck sensor, however long it lasts.
        """
        if self.sample is None or self.excess < LASTING_EXCESS:
            return None
        repeats = np.unique(self.sample.response, return_counts=True)[1].max()
        return self.sample if repeats <= len(self.sample) / 2 else None


@dataclass(frozen=True)
class Shift:
    """A move of the response that the model has followed."""

    since: int  # the rows accepted before it
    before: float  # about the largest size that responses often had
    now: float

    def message(self, response: str) -> str:
        return (
            f"The values of {response} have moved for good since about row {self.since:,}: their size went "
            f"from up to {self.before:.3g} to up to {self.now:.3g}, and the new ones are now learned. Check "
            "its units. If they have changed, start a new model, or set half_life to forget the older rows."
        )
