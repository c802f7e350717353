"""The local linear smoother of a curve: a value and a slope at each node, and one more for missing values."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.special import chdtri

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.lone_fit import fit_alone, left_out_squares
from ogam_core.terms.kernels import NARROWEST, Grid
from ogam_core.terms.smoothers import (
    JITTER,
    Diagonal,
    Evidence,
    JointSmoother,
    OwnBlock,
    TermSums,
    Tuning,
    chance_scale,
    fit_variance,
)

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
# A bandwidth this near the finest has been stopped by it.
NEAR_FINEST = 1.2
# A bandwidth is judged as well on this many nodes within it as on more.
_NODES_SPANNED = 4
# Beyond the first bandwidth a curve has under ten degrees of freedom. The second can follow a bend or two.
_STIFF, _BENDING = 0.15, 0.4
# The data oppose a monotone curve if freeing it gains more than chance would this often, and more than this
# share of the free curve's sum of squares.
_FALSE_OPPOSITION, _OPPOSED_SHARE = 1e-3, 0.01


@dataclass(frozen=True)
class Trial:
    """A term fitted alone at one bandwidth. The first three are in units of the deviance."""

    risk: float  # on new rows, up to a constant
    gain: float  # on these rows, over the present curve
    variance: float  # of the fit
    curve: Floats  # (bins,)
    leverage: Floats  # (bins,)
    squares: Floats | None  # (bins,) of the residuals, each row left out of its own fit
    noise: float  # the variance of the score for each unit of information


@dataclass(frozen=True)
class KernelSmoother(JointSmoother):
    grid: Grid  # the usual one. A bandwidth below its floor gets more nodes.
    has_missing: bool
    fixed: float | None  # the bandwidth, if the formula gives one
    is_declared: bool  # whether the formula gives the axis
    most_steps: int
    direction: int = 0  # 1 if the curve must rise, and −1 if it must fall

    @property
    def limits(self) -> tuple[float, float]:
        """The narrowest and the widest bandwidth on the usual grid."""
        return self.grid.limits

    @property
    def finest(self) -> float:
        return NARROWEST / self.most_steps

    @property
    def is_tuned(self) -> bool:
        return self.fixed is None

    def grid_for(self, bandwidth: float) -> Grid:
        grid = self.grid
        while bandwidth < grid.limits[0] and grid.steps < self.most_steps:
            grid = replace(grid, steps=2 * grid.steps)
        return grid

    def coefficients(self, bandwidth: float) -> int:
        return 2 * self.grid_for(bandwidth).nodes + self.has_missing

    def with_missing(self, matrix: Floats, corner: float = 1.0) -> Floats:
        """`matrix`, with a last row and column for missing values if they are allowed."""
        if not self.has_missing:
            return matrix
        padded = np.pad(matrix, (0, 1))
        padded[-1, -1] = corner
        return padded

    def basis(self, bandwidth: float) -> Floats:
        """A = [K, K∘Δ]: (cells, coefficients). A θ is the kernel-averaged curve in each cell."""
        return self.with_missing(self.grid_for(bandwidth).basis(self.grid.centres(), bandwidth, 2))

    def summed(
        self, w: Floats, z: Floats, bandwidth: float, degree: int = 1
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """A, the local sums from which D is made, Aᵀ w and Aᵀ z."""
        basis, local, right = self.grid_for(bandwidth).smoothed(w, z, bandwidth, degree)
        margin, right = local[: degree + 1].ravel(), right.ravel()
        if self.has_missing:
            margin, right = np.append(margin, w[-1]), np.append(right, z[-1])
        return self.with_missing(basis), local, margin, right

    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None) -> Diagonal:
        assert local is not None
        grid, degree = self.grid_for(tuning.bandwidth), len(local) // 2
        matrix = grid.roughness(tuning.bandwidth, degree, sums.penalty)
        grid.add_local(matrix, local)
        matrix.flat[:: len(matrix) + 1] *= 1 + JITTER
        corner = sums.information[-1] + sums.penalty
        return Diagonal(self.with_missing(matrix, corner), grid.band(degree, self.has_missing))

    def constraints(self, tuning: Tuning) -> Floats | None:
        """The steps of the kernel-averaged curve from each node to the next."""
        if not self.direction:
            return None
        grid = self.grid_for(tuning.bandwidth)
        curve = grid.basis(np.linspace(0, 1, grid.nodes), tuning.bandwidth, 2)
        return np.pad(self.direction * np.diff(curve, axis=0), ((0, 0), (0, int(self.has_missing))))

    def _steps_to_judge(self, h: float) -> int:
        """The fewest steps between nodes on which this bandwidth gives nearly its true fit."""
        return min(self.grid_for(h).steps, max(math.ceil(_NODES_SPANNED / h), _NODES_SPANNED * 2))

    def _alone(self, sums: TermSums, working: Floats, h: float, is_averaged: bool) -> tuple[Floats, Floats]:
        """In each bin, the curve for these sums if this were the only term, and the leverage."""
        grid, steps = self.grid_for(h), self._steps_to_judge(h)
        (fitted, leverage), ridge = np.zeros((2, grid.bins)), 2 * sums.penalty / (steps * grid.steps)
        w, z = sums.information[: grid.bins], working[: grid.bins]
        fit_alone(
            fitted,
            leverage,
            w,
            z,
            grid.bin_x,
            grid.steps_x(steps),
            grid.cyclic,
            grid.half_width(h),
            ridge,
            is_averaged,
        )
        return fitted, leverage

    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        leverage = self._alone(sums, sums.working, tuning.bandwidth, True)[1]
        return float(leverage.sum()) + (self.has_missing and bool(sums.counts[-1])) - 1

    def hidden_bend(self, sums: TermSums, tuning: Tuning, score: Floats, is_averaged: bool) -> Floats:
        """In each bin, what a stiff curve may be missing: its residuals, smoothed a little less."""
        if tuning.bandwidth <= (2 * _BENDING if is_averaged else _STIFF):
            return np.zeros(self.grid.bins)
        return self._alone(sums, score, min(tuning.bandwidth / 3, _BENDING), True)[0]

    def trial(self, evidence: Evidence, h: float) -> Trial:
        """Fit the term alone to its partial residuals at this bandwidth, and estimate the risk by Cp.

        The noise comes from this bandwidth's own residuals, or a curve's misfit would pass for noise.
        """
        if evidence.net:
            return self._trial_with_level(evidence, h, *evidence.net)
        sums, bins, noise, squares = evidence.sums, self.grid.bins, evidence.noise, None
        is_averaged = evidence.is_averaged or h < self.limits[0] or self.grid.is_line(h)
        fitted, leverage = self._alone(sums, evidence.working, h, is_averaged)
        w, score, change = sums.information[:bins], evidence.score[:bins], fitted - evidence.curve[:bins]
        if evidence.squares is not None and w.any():
            squares = np.empty(bins)
            left_out_squares(
                squares,
                evidence.squares,
                score,
                evidence.curve,
                fitted,
                leverage,
                w,
                sums.counts,
                evidence.is_dispersed,
            )
            squares *= evidence.inflation
            noise = max(float(squares.sum() / w.sum()), evidence.least_noise)
        variance = fit_variance(leverage, w, squares, noise)
        gain = float(2 * change @ score - w @ change**2)
        risk = self._risk(evidence, h, gain, variance, leverage)
        return Trial(risk, gain, variance, fitted, leverage, squares, noise)

    def _trial_with_level(
        self, evidence: Evidence, h: float, held: np.ndarray, net: Floats, variance: Floats
    ) -> Trial:
        """As `trial`, with the level fitted again, since it would take up much of any change in the curve.

        The term's block of the equations then has the net information in place of the plain.
        """
        sums, bins, grid = evidence.sums, self.grid.bins, self.grid_for(h)
        coarse = replace(self, grid=replace(grid, steps=self._steps_to_judge(h)))
        basis, local, margin, _ = coarse.summed(sums.information, sums.working, h)
        basis, score, curve = basis[held], evidence.score[held], evidence.curve[held]
        plain = (basis.T * sums.weights[held]) @ basis - np.outer(margin, margin) / sums.total
        through = net @ basis
        gains = np.linalg.solve(
            coarse.diagonal(sums, Tuning(h), local).dense() - plain + basis.T @ through, basis.T
        )
        fitted, leverage = np.zeros((2, len(sums.weights)))
        fitted[held], leverage[held] = (
            basis @ (gains @ (score + net @ curve)),
            (gains.T * through).sum(axis=1),
        )
        change, spread = fitted[held] - curve, evidence.noise * float(np.sum(gains.T * (variance @ basis)))
        gain = float(2 * change @ score - change @ net @ change)
        noise = spread / max(float(leverage.sum()), 1e-9)
        return Trial(
            self._risk(evidence, h, gain, spread, leverage),
            gain,
            spread,
            fitted[:bins],
            leverage[:bins],
            None,
            noise,
        )

    def _risk(self, evidence: Evidence, h: float, gain: float, variance: float, leverage: Floats) -> float:
        """Mallows' Cp, or infinity for a curve that would leave too few rows to judge the noise by."""
        is_allowed = h >= self.limits[1] or leverage.sum() <= evidence.most_freedom
        return 2 * COST * variance - gain if is_allowed else np.inf

    def _chance(self, sums: TermSums, fit: Trial, residuals: Trial) -> float:
        """The scale on which chance moves the gain of `fit`, if the noise is as in `residuals`."""
        w, rows = sums.information[: self.grid.bins], sums.counts[: self.grid.bins]
        return chance_scale(fit.leverage, w, residuals.squares, residuals.noise, rows)

    @cached_property
    def _bandwidths(self) -> list[float]:
        """The bandwidths that are tried, from the widest down."""
        span = self.limits[1] / self.finest
        return np.geomspace(self.limits[1], self.finest, round(np.log(span) / np.log(STEP)) + 1).tolist()

    def tuned(self, evidence: Evidence, tuning: Tuning, proposal: float | None = None) -> Tuning:
        """The bandwidth of least risk by Mallows' Cp, unless a line or the proposal is nearly as good."""
        (floor, widest), sums, tried = self.limits, evidence.sums, self._bandwidths
        trial, w = cache(partial(self.trial, evidence)), sums.information[: self.grid.bins]

        def risk(h: float) -> float:
            return trial(h).risk

        def beats_line(h: float) -> bool:
            """The noise is that round the line, since a curve through a few noisy rows hides theirs."""
            bent, line = trial(h), trial(widest)
            added = fit_variance(bent.leverage, w, line.squares, line.noise) - line.variance
            return bent.risk + min(2 * added, PLAIN_GAIN * self._chance(sums, bent, line)) < line.risk

        if evidence.net:  # these trials are slow, so the search goes no further than two rises in the risk
            strides = tried[::_STRIDE]
            ends = (
                h
                for a, b, h in zip(strides, strides[1:], strides[2:], strict=False)
                if h < _STIFF and risk(a) < risk(b) < risk(h)
            )
            narrowest = next(ends, 0.0)
            tried = [h for h in tried if h >= narrowest]
        rough = tried.index(min([*tried[::_STRIDE], tried[-1]], key=risk))
        best = min(tried[max(rough - _STRIDE + 1, 0) : rough + _STRIDE], key=risk)
        chance = self._chance(sums, trial(best), trial(best))
        if best < floor:
            slack = PLAIN_GAIN * chance + WORTH_RESOLVING * _sum_of_squares(sums, trial(best).curve)
            usual = min((h for h in tried if h >= floor), key=risk)
            best = next(h for h in tried if h <= usual and risk(h) <= risk(best) + slack)
        if not beats_line(best):
            wider = [h for h in tried[_STRIDE::_STRIDE] if h > best and beats_line(h)]
            return Tuning(min(wider, key=risk, default=widest))
        if not proposal:
            return Tuning(best)
        # A few very noisy rows make the risk uncertain, which is no reason to accept a rougher curve.
        doubt = chance if proposal > best else trial(best).noise
        slack = PLAINLY_BETTER * doubt + PLAINLY_BETTER_SHARE * trial(best).variance
        return Tuning(proposal if risk(proposal) <= risk(best) + slack else best)

    def is_opposed(self, evidence: Evidence, tuning: Tuning) -> bool:
        """Whether a monotone curve would fit plainly better if it were free to turn."""
        free = self.trial(evidence, tuning.bandwidth)
        by_chance = chdtri(free.leverage.sum(), _FALSE_OPPOSITION) * self._chance(evidence.sums, free, free)
        return free.gain > max(by_chance, _OPPOSED_SHARE * _sum_of_squares(evidence.sums, free.curve))

    def excess(self, sums: TermSums, tuning: Tuning, diagonal: OwnBlock) -> tuple[Floats, Floats]:
        grid, basis = self.grid_for(tuning.bandwidth), self.basis(tuning.bandwidth)
        margin = sums.information @ basis
        # Where there are rows the penalty only steadies the solve. Elsewhere it says what is unknown.
        emptiness = np.tile(sums.penalty / (sums.penalty + margin[: grid.nodes].clip(0)), 2)
        roughness = grid.roughness(tuning.bandwidth, 1, sums.penalty) * np.outer(emptiness, emptiness)
        centred = (basis.T * sums.information) @ basis - np.outer(margin, margin) / sums.total
        return diagonal.dense() - centred, self.with_missing(roughness, sums.penalty)


def _sum_of_squares(sums: TermSums, curve: Floats) -> float:
    """The curve's sum of squares about its mean, weighted by the information."""
    w = sums.information[: len(curve)]
    return float(w @ (curve - w @ curve / max(w.sum(), 1e-300)) ** 2)
