"""Choosing a curve's bandwidth by Mallows' Cp, from the tables alone.

The term is fitted to its partial residuals at each of some bandwidths. The risk of each is twice the fit's
variance, times γ, less the fall in deviance.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import chdtri

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.lone_fit import left_out_squares
from ogam_core.terms.kernel_smoother import KernelSmoother
from ogam_core.terms.smoothers import Evidence, Tuning, chance_scale, fit_variance

# γ: each degree of freedom costs this much more than Cp asks, which curbs its habit of undersmoothing.
COST = 1.4
# The ratio between the bandwidths tried. The error is flat enough near its least for this to lose under 2 %.
STEP = 1.15
# The search looks at every third, and then round the best of those.
_STRIDE = 3
# More nodes are taken only for a fall in risk of this many times the noise, which noise alone gives about
# once in a hundred terms. So is a curve in place of the straight line. A slight bend needs only twice
# the variance that it adds, since it does little harm if it is only noise.
PLAIN_GAIN = 4.0
# A proposed bandwidth stands unless the best one's risk is lower by this many times the noise, and by this
# share of the variance of the fit.
PLAINLY_BETTER, PLAINLY_BETTER_SHARE = 2.0, 0.2
# More nodes must also repay their cost by this share of the curve's own variance.
WORTH_RESOLVING = 1e-5
# A search that stops early goes at least as far as this bandwidth, or about ten degrees of freedom.
_ALWAYS_TRIED = 0.15
# The data oppose a monotone curve if freeing it gains more than chance would this often, and more than this
# share of the free curve's sum of squares.
_FALSE_OPPOSITION, _OPPOSED_SHARE = 1e-3, 0.01


@dataclass(frozen=True)
class Trial:
    """A term fitted alone at one bandwidth. The first two are in units of the deviance."""

    gain: float  # on these rows, over the present curve
    variance: float  # of the fit
    curve: Floats  # (bins,)
    leverage: Floats  # (bins,)
    squares: Floats | None  # (bins,) of the residuals, each row left out of its own fit
    noise: float  # the variance of the score for each unit of information


class BandwidthSearch:
    def __init__(self, smoother: KernelSmoother, evidence: Evidence) -> None:
        self._smoother, self._evidence, self._trials = smoother, evidence, dict[float, Trial]()
        self._bins, (self._floor, self._widest) = smoother.grid.bins, smoother.limits
        self._weights = evidence.sums.information[: self._bins]

    def best(self, proposal: float | None = None) -> float:
        """The bandwidth of least risk, unless a line or the proposal is nearly as good."""
        risk, tried = self._risk, self._worth_trying()
        rough = tried.index(min([*tried[::_STRIDE], tried[-1]], key=risk))
        best = min(tried[max(rough - _STRIDE + 1, 0) : rough + _STRIDE], key=risk)
        chance = self._chance(self._trial(best), self._trial(best))
        if best < self._floor:
            slack = PLAIN_GAIN * chance + WORTH_RESOLVING * self._sum_of_squares(self._trial(best))
            usual = min((h for h in tried if h >= self._floor), key=risk)
            best = next(h for h in tried if h <= usual and risk(h) <= risk(best) + slack)
        if not self._beats_line(best):
            wider = [h for h in tried[_STRIDE::_STRIDE] if h > best and self._beats_line(h)]
            return min(wider, key=risk, default=self._widest)
        if not proposal:
            return best
        # A few very noisy rows make the risk uncertain, which is no reason to accept a rougher curve.
        doubt = chance if proposal > best else self._trial(best).noise
        slack = PLAINLY_BETTER * doubt + PLAINLY_BETTER_SHARE * self._trial(best).variance
        return proposal if risk(proposal) <= risk(best) + slack else best

    def is_opposed(self, bandwidth: float) -> bool:
        """Whether a monotone curve would fit plainly better at this bandwidth if it were free to turn."""
        free = self._trial(bandwidth)
        by_chance = chdtri(free.leverage.sum(), _FALSE_OPPOSITION) * self._chance(free, free)
        return free.gain > max(by_chance, _OPPOSED_SHARE * self._sum_of_squares(free))

    def _worth_trying(self) -> list[float]:
        """Bandwidths from the widest down. Trials with the level are slow, and end at two rises in risk."""
        tried = _bandwidths(self._widest, self._smoother.finest)
        for at in range(2 * _STRIDE, len(tried), _STRIDE) if self._evidence.net else ():
            first, second, third = map(self._risk, tried[at - 2 * _STRIDE : at + 1 : _STRIDE])
            if tried[at] < _ALWAYS_TRIED and first < second < third:
                return tried[: at + 1]
        return tried

    def _beats_line(self, h: float) -> bool:
        """Whether this bandwidth is plainly better than the widest.

        The noise is that round the widest, since a curve through a few noisy rows hides theirs.
        """
        bent, line = self._trial(h), self._trial(self._widest)
        added = fit_variance(bent.leverage, self._weights, line.squares, line.noise) - line.variance
        return self._risk(h) + min(2 * added, PLAIN_GAIN * self._chance(bent, line)) < self._risk(
            self._widest
        )

    def _risk(self, h: float) -> float:
        """Cp, up to a constant; or infinity for a curve that leaves too few rows to judge the noise by."""
        trial = self._trial(h)
        is_allowed = h >= self._widest or trial.leverage.sum() <= self._evidence.most_freedom
        return 2 * COST * trial.variance - trial.gain if is_allowed else np.inf

    def _trial(self, h: float) -> Trial:
        if h not in self._trials:
            net = self._evidence.net
            self._trials[h] = self._with_level(h, *net) if net else self._alone(h)
        return self._trials[h]

    def _alone(self, h: float) -> Trial:
        """Fit the term with all the others held as they are.

        The noise comes from this bandwidth's own residuals, or a curve's misfit would pass for noise.
        """
        evidence, bins, w = self._evidence, self._bins, self._weights
        is_averaged = evidence.is_averaged or h < self._floor or self._smoother.grid.is_line(h)
        fitted, leverage = self._smoother.fitted_alone(evidence.sums, evidence.working, h, is_averaged)
        score, curve, noise, squares = evidence.score[:bins], evidence.curve[:bins], evidence.noise, None
        if evidence.squares is not None and w.any():
            squares, counts = np.empty(bins), evidence.sums.counts
            left_out_squares(
                squares, evidence.squares, score, curve, fitted, leverage, w, counts, evidence.is_dispersed
            )
            squares *= evidence.inflation
            noise = max(float(squares.sum() / w.sum()), evidence.least_noise)
        change = fitted - curve
        gain = float(2 * change @ score - w @ change**2)
        return Trial(gain, fit_variance(leverage, w, squares, noise), fitted, leverage, squares, noise)

    def _with_level(self, h: float, held: np.ndarray, net: Floats, score_variance: Floats) -> Trial:
        """Fit the term and the level together, since the level would take up much of any change in the curve.

        The term's block of the equations then has the net information in place of the plain.
        """
        evidence, smoother, sums = self._evidence, self._smoother, self._evidence.sums
        coarse = replace(smoother, grid=replace(smoother.grid, steps=smoother.steps_to_judge(h)))
        basis, local, margin, _ = coarse.summed(sums.information, sums.working, h)
        basis, score, curve = basis[held], evidence.score[held], evidence.curve[held]
        plain = (basis.T * sums.weights[held]) @ basis - np.outer(margin, margin) / sums.total
        through = net @ basis
        block = coarse.diagonal(sums, Tuning(h), local).dense() - plain + basis.T @ through
        pulls = np.linalg.solve(block, basis.T).T  # (cells, coefficients): each cell's pull on the fit
        fitted, leverage = np.zeros((2, len(sums.weights)))
        fitted[held], leverage[held] = basis @ ((score + net @ curve) @ pulls), (pulls * through).sum(axis=1)
        change = fitted[held] - curve
        gain = float(2 * change @ score - change @ net @ change)
        variance = evidence.noise * float(np.sum(pulls * (score_variance @ basis)))
        noise = variance / max(float(leverage.sum()), 1e-9)
        return Trial(gain, variance, fitted[: self._bins], leverage[: self._bins], None, noise)

    def _chance(self, fit: Trial, residuals: Trial) -> float:
        """The scale on which chance moves the gain of `fit`, if the noise is as in `residuals`."""
        rows = self._evidence.sums.counts[: self._bins]
        return chance_scale(fit.leverage, self._weights, residuals.squares, residuals.noise, rows)

    def _sum_of_squares(self, trial: Trial) -> float:
        """The sum of squares of a trial's curve about its mean, weighted by the information."""
        w = self._weights
        return float(w @ (trial.curve - w @ trial.curve / max(w.sum(), 1e-300)) ** 2)


@cache
def _bandwidths(widest: float, finest: float) -> list[float]:
    return np.geomspace(widest, finest, round(np.log(widest / finest) / np.log(STEP)) + 1).tolist()
