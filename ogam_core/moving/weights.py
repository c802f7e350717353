"""How far to trust each signal: a small GLM with the long-run model as its offset, learned test-then-train.

With x a row's signals, the correction is c = xᵀβ. Each row is expanded about the correction that it was
given, which yields a working response z = c + s / w. The weights solve (Σ d w x xᵀ + λ I) β = Σ d w x z,
where d fades with the steps that have passed. Several memories and ridges λ run side by side, and the weights
in use are the mean of those that have predicted best lately. One ridge is infinite, so a stream in which
nothing moves gets no correction.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dposv

from ogam_core.data.steps import StepNumbers
from ogam_core.moving.baseline import LongRun
from ogam_core.moving.errors import GOLDEN, Sample
from ogam_core.numerics.arrays import Floats

# Half-lives, in steps with rows.
MEMORIES = np.array([64.0, 1024.0])
# λ, as a multiple of one step's squared errors Σ s² / w.
RIDGES = np.array([0.05, 0.5, 5.0, 50.0])
# The settings are ranked by their losses with this half-life, and so many of the best are averaged.
RANKING_STEPS, BEST = 256, 3
# The weights are solved for again when the new steps have this share of the squared errors of the last few
# hundred. So a calm stream is solved seldom, and a sudden shift at once.
SOLVE_SHARE, SOLVE_STEPS = 1 / 128, 512
# A row whose error is more than so many standard deviations counts less, as in Huber's estimator.
OUTLYING = 6.0


def overlap(lead: int) -> float:
    """How many of the steps that this lead learns from lie within one lead of each other.

    Their errors are much alike, so each says less, and a long lead need not learn from every step.
    """
    return min(lead, 2 * lead**0.5)


def is_learned_at(steps: StepNumbers, lead: int) -> np.ndarray:
    """Whether the weights of this lead learn from each step. The steps chosen follow no cycle."""
    return steps * GOLDEN % 1 < overlap(lead) / lead


@dataclass(frozen=True)
class Weights:
    used: Floats  # (signals,) β
    settings: Floats  # (settings, signals) β under each memory and ridge. The first is all zeros.
    losses: Floats  # (settings,)
    products: (
        Floats  # (memories, signals + 2, signals + 2) Σ d w v vᵀ at the last solve, with v = (x, z, s / w)
    )
    steps: Floats  # (memories,) Σ d over those steps
    unsolved: Floats  # (signals + 2, signals + 2) the same sum since then
    unsolved_steps: int = 0
    unsolved_error: float = 0.0  # the long-run model's Σ s² / w since then
    solved_error: float = 0.0  # and before, faded
    noise: float = 0.0  # the recent mean of s² / w, with the correction

    @classmethod
    def zeros(cls, signals: int) -> "Weights":
        settings, square = 1 + len(MEMORIES) * len(RIDGES), (signals + 2, signals + 2)
        return cls(
            np.zeros(signals),
            np.zeros((settings, signals)),
            np.zeros(settings),
            np.zeros((len(MEMORIES), *square)),
            np.zeros(len(MEMORIES)),
            np.zeros(square),
        )

    def learned(
        self, long_run: LongRun, sample: Sample, signals: Floats, errors: Floats, lead: int
    ) -> tuple["Weights", Floats]:
        """The weights after these rows, and the correction that each row got before its step was learned.

        `errors` holds each row's s² / w under the long-run model, times the rows that it stands for.
        """
        starts = np.flatnonzero(np.diff(sample.steps, prepend=sample.steps[0] - 1))
        edges, by_step = [*starts.tolist(), len(signals)], np.add.reduceat(errors, starts).tolist()
        weights, corrections, first, error = self, np.empty(len(signals)), 0, self.unsolved_error
        for end, step_error in enumerate(by_step, 1):
            error += step_error
            is_due = error >= SOLVE_SHARE * overlap(lead) * weights.solved_error
            if is_due or end == len(by_step):
                rows = slice(edges[first], edges[end])
                corrections[rows] = signals[rows] @ weights.used
                products, noise = weights._expanded(long_run, sample, rows, signals[rows], corrections[rows])
                count = end - first
                share = count / (count + weights.steps[0] + weights.unsolved_steps)
                weights = replace(
                    weights,
                    unsolved=weights.unsolved + products,
                    unsolved_steps=weights.unsolved_steps + count,
                    unsolved_error=error,
                    noise=weights.noise + share * (noise - weights.noise),
                )
                first = end
            if is_due:
                weights, error = weights._solved(lead), 0.0
        return weights, corrections

    def _expanded(
        self, long_run: LongRun, sample: Sample, rows: slice, signals: Floats, corrections: Floats
    ) -> tuple[Floats, float]:
        """Σ w v vᵀ over these rows, and their mean of s² / w."""
        family, counts, weight = long_run.family, sample.counts[rows], sample.weight[rows]
        eta = (sample.baseline.eta[rows] + corrections).clip(*long_run.bounds)
        found = family.derivatives(sample.response[rows], eta, family.link.mean(eta))
        information = np.maximum(found.information, 1e-300)
        if family.link_name == "log":  # a Newton step overshoots a response that is far above its mean
            information = np.maximum(information, information + found.score)
        residuals, information = found.score / information, information * weight
        squares = information * residuals**2
        if self.noise:
            trust = OUTLYING * np.sqrt(self.noise / np.maximum(squares, OUTLYING**2 * self.noise))
            information, squares = information * trust, squares * trust
        both = np.column_stack([signals, corrections + residuals, residuals])
        return (both.T * (information * counts)) @ both, float(squares @ counts / counts.sum())

    def _solved(self, lead: int) -> "Weights":
        """With the unsolved steps tested under each setting, and then learned."""
        count, size = self.unsolved_steps, len(self.used)
        tried = np.column_stack([self.settings, np.tile([-1.0, 0.0], (len(self.settings), 1))])
        losses = self.losses * 0.5 ** (count / RANKING_STEPS / overlap(lead)) + (
            tried @ self.unsolved * tried
        ).sum(axis=1)
        fading = 0.5 ** (count / MEMORIES)
        products, steps = self.products * fading[:, None, None] + self.unsolved, self.steps * fading + count
        settings = [np.zeros(size)]
        for sums, remembered in zip(products, steps, strict=True):
            ridges = RIDGES * overlap(lead) * sums[-1, -1] / remembered + 1e-10 * np.trace(sums) + 1e-300
            for ridge in ridges:
                matrix = sums[:size, :size] + np.diag(np.full(size, ridge))
                settings.append(dposv(matrix.T, sums[:size, size], overwrite_a=True)[1])
        # One shock must not put off the solves that follow it.
        error = min(self.unsolved_error, self.solved_error / 4 or np.inf)
        return Weights(
            np.mean([settings[at] for at in np.argsort(losses, kind="stable")[:BEST]], axis=0),
            np.array(settings),
            losses,
            products,
            steps,
            np.zeros_like(self.unsolved),
            solved_error=self.solved_error * 0.5 ** (count / SOLVE_STEPS) + error,
            noise=self.noise,
        )
