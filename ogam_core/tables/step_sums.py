"""For a model with `time`: how far the rows of one step are alike, from sums over the latest steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Cells, Indices, compiled
from ogam_core.terms import Layout
from ogam_core.terms.cells import Binned
from ogam_core.terms.level import LevelTerm, intervals

# So many of the latest steps give a design effect to within a few percent.
MOST_STEPS = 1024
# Each term's cells are joined into this many groups.
GROUPS = 8


@dataclass(frozen=True)
class StepSums:
    """Sums over the rows of each recent step, which show how far the rows of one step are alike."""

    starts: Floats  # (steps,) rising, in seconds since 1970
    # (steps, main terms, GROUPS, 2): Σ (q₁ + w · level) and Σ w. With the level put back, rows that were
    # tabulated at different estimates of it can be added.
    sums: Floats
    squares: Floats  # (steps,) Σ q₁²

    @classmethod
    def of(
        cls,
        layout: Layout,
        binned: Sequence[Binned],
        time: Floats,
        score: Floats,
        weight: Floats,
        level: Floats,
    ) -> "StepSums":
        """For rows at these times, whose scores were taken with each period at `level`."""
        *mains, term = (each for each in layout if not each.parents)
        assert isinstance(term, LevelTerm)
        first, last = term.steps.numbers(np.array([time.min(), time.max()]))
        starts = term.steps.starts(np.arange(max(first, last + 1 - MOST_STEPS), last + 1))
        steps = intervals(starts, time)  # 0 for a row before the first start
        sums = np.zeros((len(mains), len(starts) + 1, GROUPS, 2))
        for out, main, each in zip(sums, mains, binned, strict=False):
            if each.values is None:
                _add_by_step(out, steps, each.cells, main.coarse * GROUPS // main.coarse_size, score, weight)
            else:  # a line's rows are grouped by their side of its centre
                _add_by_step(out, steps, (each.values > 0).astype(np.uint16), np.arange(2), score, weight)
        found, squares = sums.swapaxes(0, 1)[1:], np.bincount(steps, score * score, len(starts) + 1)[1:]
        found[..., 0] += found[..., 1] * level[term.bin(starts).cells][:, None, None]
        held = found[..., 1].any(axis=(1, 2))
        return cls(starts[held], found[held], squares[held].astype(float))

    def __add__(self, other: "StepSums") -> "StepSums":
        starts = np.union1d(self.starts, other.starts)
        sums, squares = np.zeros((len(starts), *self.sums.shape[1:])), np.zeros(len(starts))
        for each in (self, other):
            at = np.searchsorted(starts, each.starts)
            sums[at] += each.sums
            squares[at] += each.squares
        return StepSums(starts[-MOST_STEPS:], sums[-MOST_STEPS:], squares[-MOST_STEPS:])

    def design_effects(self, level: LevelTerm) -> Floats:
        """For each main term, the variance of its scores within periods over that for independent rows.

        It compares each step's sum of scores, net of its period's mean, with what the rows' own squares would
        give. A covariate with one value a step can have an effect as large as the step has rows.
        """
        working, information = self.sums[..., 0], self.sums[..., 1]
        if not (self.squares.any() and information.size):
            return np.ones(self.sums.shape[1])
        periods, step_weights = level.bin(self.starts).cells, information[:, 0].sum(axis=1)
        period_weights = np.bincount(periods, step_weights)[periods, None, None]
        means = np.bincount(periods, working[:, 0].sum(axis=1))[periods, None, None] / period_weights
        scores, shares = working - information * means, information.sum(axis=0) / step_weights.sum()
        centred_scores = scores - shares * scores.sum(axis=2, keepdims=True)
        totals = step_weights[:, None, None]
        expected = information * (1 - 2 * shares) + shares**2 * totals
        expected -= (information - shares * totals) ** 2 / period_weights
        found, by_chance = (centred_scores**2).sum(axis=(0, 2)), expected.sum(axis=(0, 2))
        is_known = by_chance > 1e-6 * step_weights.sum()
        noise = self.squares.sum() / step_weights.sum()
        return np.divide(found, noise * by_chance, np.ones(len(found)), where=is_known).clip(1)


def joined_steps(older: StepSums | None, newer: StepSums | None) -> StepSums | None:
    return older + newer if older and newer else older or newer


@compiled()
def _add_by_step(
    sums: Floats, steps: Cells, cells: Cells, groups: Indices, score: Floats, weight: Floats
) -> None:
    for i in range(len(score)):
        group = np.uint32(groups[cells[i]])
        sums[steps[i], group, 0] += score[i]
        sums[steps[i], group, 1] += weight[i]
