"""Restating errors when the long-run model changes, so that what it has just learned is not counted twice.

The rows behind the sums are gone. So the change in η is measured on some recent rows, and its mean is taken
out of each sum: the mean in the sum's series or term's cell where that has rows, and otherwise overall.
"""

from dataclasses import dataclass, replace

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.rows import Rows
from ogam_core.data.steps import Steps
from ogam_core.moving.baseline import TERM_CELLS, Baseline, LongRun, looked_up
from ogam_core.moving.correction import Correction
from ogam_core.moving.errors import StepErrors
from ogam_core.moving.signals import SignalSums
from ogam_core.moving.sums import FadedSums
from ogam_core.numerics.arrays import Floats


@dataclass(frozen=True)
class Rebasing:
    """How far a new long-run model's η lies above an old one's."""

    new: LongRun
    overall: float
    by_series: dict[str, float]
    by_cell: Floats  # (grouped terms, TERM_CELLS)
    by_effect: Floats  # (moving terms,) the mean change in each term's own effect

    @classmethod
    def of(cls, old: LongRun, new: LongRun, rows: Rows, steps: Steps) -> "Rebasing":
        before, after = Baseline.of(old, rows, steps), Baseline.of(new, rows, steps)
        change = after.eta - before.eta
        overall, by_series = float(change.mean()), {}

        def means(cells: np.ndarray, size: int) -> Floats:
            counts = np.bincount(cells, minlength=size)
            return np.divide(
                np.bincount(cells, change, size), counts, np.full(size, overall), where=counts > 0
            )

        if series := rows.series:
            found = means(series.codes + 1, len(series.names) + 1).tolist()
            by_series = dict(zip(("", *series.names), found, strict=True))
        by_cell = np.array([means(cells, TERM_CELLS) for cells in after.cells.T]).reshape(-1, TERM_CELLS)
        return cls(new, overall, by_series, by_cell, (after.effects - before.effects).mean(axis=0))

    def errors(self, old: StepErrors) -> StepErrors:
        by_slot, by_term, baseline = old.by_slot, old.by_term, old.sample.baseline
        amounts, effects = by_slot.amounts.copy(), by_term.effects.copy()
        amounts[:, :2] = self._restated(amounts[:, :2], self._of_rows(by_slot.series))
        effects[:, 0, :, 0] += effects[:, 0, :, 1] * self.by_effect
        eta = (baseline.eta + self._of_rows(baseline.series)).clip(*self.new.bounds)
        return replace(
            old,
            by_slot=replace(by_slot, amounts=amounts),
            by_term=replace(by_term, cells=self._restated(by_term.cells, self.by_cell), effects=effects),
            sample=replace(
                old.sample, baseline=replace(baseline, eta=eta, effects=baseline.effects + self.by_effect)
            ),
        )

    def correction(self, old: Correction) -> Correction:
        own = self._of_names(old.series.names).repeat(old.series.width)
        changes = np.r_[np.full(len(old.sums.sums) - len(own), self.overall), own]
        cells, effects = old.terms.cells, old.terms.effects.sums.copy()
        means = effects[: len(self.by_effect)]
        means[..., 0] += means[..., 1] * self.by_effect[:, None]
        # The history holds each series as its difference from the level.
        past = np.r_[self.overall, self._of_names(old.history.followed) - self.overall]
        return replace(
            old,
            sums=self._sums(old.sums, changes),
            terms=SignalSums(
                self._sums(cells, np.r_[self.overall, self.by_cell.ravel()]),
                FadedSums(effects, old.terms.effects.positions),
            ),
            history=replace(old.history, values=old.history.values - past[:, None]),
        )

    def _of_names(self, names: tuple[str, ...]) -> Floats:
        return np.array([self.by_series.get(name, self.overall) for name in names])

    def _of_rows(self, series: Labels | None) -> Floats | float:
        return self.overall if series is None else looked_up(series, self.by_series, self.overall)

    def _sums(self, old: FadedSums, changes: Floats) -> FadedSums:
        return FadedSums(self._restated(old.sums, changes[:, None]), old.positions)

    def _restated(self, sums: Floats, change: Floats | float) -> Floats:
        """(..., 2): sums of scores and of information, as a typical row's would be at an η so much higher."""
        score, information, family = sums[..., 0], sums[..., 1], self.new.family
        if not family.link.unitless:
            return np.stack([score - information * change, information], axis=-1)
        eta = np.array(self.new.null if family.is_share else 0.0)
        later = np.asarray(eta + change).clip(*family.link.bounds)
        usual, mean = family.link.mean(eta), family.link.mean(later)
        scaled = information / family.link.slopes(eta, usual)[0]
        return np.stack(
            [score - scaled * (mean - usual), scaled * family.link.slopes(later, mean)[0]], axis=-1
        )
