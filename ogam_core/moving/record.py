"""How outcomes have fallen around the forecasts of the next step, for ranges and for the status."""

from dataclasses import dataclass, field, replace

import numpy as np

from ogam_core.diagnostics.outcomes import Outcomes
from ogam_core.diagnostics.ranges import quantiles_of
from ogam_core.diagnostics.tested import CHECKED, tested_rows
from ogam_core.moving.baseline import LongRun
from ogam_core.moving.errors import Sample
from ogam_core.numerics.arrays import Floats

# The record's half-life is so many steps, or so many tested rows if that is longer.
MEMORY_STEPS, MEMORY_ROWS = 128, 2000
# Adding to the record has a fixed cost, so rows wait until they are this share of a half-life, or this many.
WAITING_SHARE, MOST_WAITING = 1 / 16, 2048
# With fewer tested rows than this, the long-run model's record serves.
FEWEST_TESTED = 200


@dataclass(frozen=True)
class ForecastRecord:
    outcomes: Outcomes | None = None
    # (6, rows): each row's η, response, weight, offset and count, and the half-lives that pass with it.
    waiting: Floats = field(default_factory=lambda: np.zeros((6, 0)))

    @property
    def usable(self) -> Outcomes | None:
        return self.outcomes if self.outcomes and self.outcomes.seen >= FEWEST_TESTED else None

    def plus(self, long_run: LongRun, sample: Sample, eta: Floats) -> "ForecastRecord":
        """With these rows, whose forecasts were `eta`."""
        sizes = np.unique(sample.steps, return_counts=True)[1]
        ageing = np.minimum(1 / (MEMORY_STEPS * sizes.repeat(sizes)), 1 / MEMORY_ROWS)
        new = [eta, sample.response, sample.weight, sample.baseline.offset, sample.counts, ageing]
        waiting = np.hstack([self.waiting, new])
        is_due = waiting[-1].sum() >= WAITING_SHARE or waiting.shape[1] >= MOST_WAITING
        if is_due or (not self.usable and waiting.shape[1] >= FEWEST_TESTED // 4):
            return ForecastRecord(self._with(long_run, waiting))
        return replace(self, waiting=waiting)

    def _with(self, long_run: LongRun, rows: Floats) -> Outcomes:
        eta, response, weight, offset, counts, ageing = rows
        counts = counts * 0.5 ** (ageing.sum() - ageing.cumsum())
        null = (long_run.null + offset).clip(*long_run.bounds)
        residuals, sums = tested_rows(long_run.family, response, weight, eta, null)
        new = Outcomes.of(eta, residuals, sums * counts, self.outcomes)
        if self.usable:
            lower, upper = quantiles_of(self.usable, long_run.family, eta, CHECKED).T
            new = replace(
                new, misses=np.array([np.ones(len(eta)), response < lower, response > upper]) @ counts
            )
        return self.outcomes * 0.5 ** min(ageing.sum(), 50) + new if self.outcomes else new
