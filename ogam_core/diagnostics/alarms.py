"""Alarms for lasting changes that no single row shows: in a covariate's units, and in the deviance.

Both judge windows of consecutive rows against the earlier, calm ones. While an alarm stands, what counts as
calm is frozen. It ends when the rows are as before, or when the new state has become the usual one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.totals import Totals
from ogam_core.terms import KINDS, kernel_smoothers

WINDOW = 256
# A window is compared by its share of rows below each of so many quantiles of the very first one. By chance,
# the largest difference in those shares is over AGREE once in some thousands of windows, and never over FAR.
# Miles for kilometres make 0.38 on an even spread.
EDGES, AGREE, FAR = 16, 0.15, 0.3
# Time, season and sorted files move a column all the while. So it must first have agreed for so many windows,
# unless its values have become this many times as large, or as small, as they ever were.
STEADY, LEAP = 3, 20
LASTING_WINDOWS = 2
# A flag or an hour that takes its next value has not changed its units.
FEWEST_VALUES = 5
# The deviance has jumped if it is this many times the usual, over so many rows, by so many standard errors.
JUMP, LASTING_ROWS, SURE = 1.5, 1000, 4
# Outcomes of 0 or 1 are so noisy that even a useless prediction has not much more deviance than a good one.
SHARE_JUMP = 1.25
# A model that leaves less than this share of the null deviance fits well, however much better it once did.
SLIGHT = 1e-3
# Fitted rows have about the deviance of new ones once there are this many to each degree of freedom.
ROWS_PER_FREEDOM, CURVE_FREEDOM = 20, 10
# An alarm gives way after as many rows as came before it, but at least this many; or after five half-lives.
LONGEST_ROWS, HALF_LIVES = 1_000_000, 5
# The rows of a warm-up are tested from here on, and it takes as many tested rows to know the usual deviance.
FIRST_TESTED = 500
_MOST_SAMPLED = 16 * WINDOW


@dataclass(frozen=True)
class CovariateSample:
    """Some of a block's values of each watched covariate."""

    rows: int  # how many it stands for
    values: Floats  # (watched terms, sampled rows), evenly spread and in order

    @classmethod
    def of(cls, spec: Spec, rows: Rows) -> "CovariateSample":
        step = _step(len(rows))
        columns = [np.asarray(rows.covariates[j])[::step] for j in watched(spec)]
        return cls(len(rows), np.array(columns) if columns else np.zeros((0, 0)))

    @classmethod
    def joined(cls, parts: Sequence["CovariateSample"]) -> "CovariateSample":
        """One sample of these consecutive parts, in which each has its fair share."""
        rows = sum(part.rows for part in parts)
        thinned = []
        for part in parts:
            held = part.values.shape[1]
            count = min(math.ceil(part.rows / _step(rows)), held)
            thinned.append(part.values[:, np.arange(count) * held // max(count, 1)])
        return cls(rows, np.concatenate(thinned, axis=1))


def _step(rows: int) -> int:
    """The spacing of the sampled rows: 1 in a short block, 8 in a longer one, and more beyond that."""
    return max(min(rows // (4 * WINDOW), 8), -(-rows // _MOST_SAMPLED), 1)


def watched(spec: Spec) -> list[int]:
    """The places of the terms that read plain numbers."""
    return [
        j
        for j, term in enumerate(spec.parsed.terms)
        if KINDS[term.kind].reads == "number"
        and not (term.variable.period or term.variable.column in spec.times)
    ]


def has_given_way(spec: Spec, since: Floats | int, rows: int, half_life: float | None = None) -> np.ndarray:
    """Whether a change that began after `since` rows has by now become the usual state.

    `half_life` is the model's in rows, and is needed where the spec gives it as a duration.
    """
    half_life = half_life or spec.half_life
    longest = HALF_LIVES * half_life if half_life else np.maximum(since, LONGEST_ROWS)
    return np.asarray(rows - since > longest)


@dataclass(frozen=True)
class CovariateWatch:
    """Watches each covariate for a lasting change, such as one of units.

    Each array has a first axis for the watched terms. Only the first window's values are ever held.
    """

    edges: Floats  # (terms, EDGES); or, while `calm` is empty, the values so far
    calm: Floats = field(default_factory=lambda: np.zeros(0))  # Σ over calm rows of `_tally`
    open: Floats = field(default_factory=lambda: np.zeros(0))  # the same for the unfinished window
    peak: Floats = field(default_factory=lambda: np.zeros(0))  # the largest size in calm windows
    open_peak: Floats = field(default_factory=lambda: np.zeros(0))
    steady: Floats = field(
        default_factory=lambda: np.zeros(0)
    )  # windows that agreed, less those that did not
    far: Floats = field(default_factory=lambda: np.zeros(0))  # windows in the present change; ½ in doubt
    since: Floats = field(default_factory=lambda: np.zeros(0))  # the rows before the last calm window
    latest: Floats = field(default_factory=lambda: np.zeros(0))  # the mean in the last window
    opened: int = 0  # the rows before the unfinished window

    def updated(
        self, spec: Spec, sample: CovariateSample, rows_before: int, half_life: float | None = None
    ) -> "CovariateWatch":
        """The watch with the values of one more block. `half_life` is as for `has_given_way`."""
        watch, start, count = self, 0, sample.values.shape[1]
        while start < count:
            held = int(watch.open[0, 0]) if watch.calm.size else watch.edges.shape[1]
            values = sample.values[:, start : start + WINDOW - held]
            start += values.shape[1]
            rows = rows_before + start * sample.rows // count
            if not watch.calm.size:
                watch = replace(watch, edges=np.concatenate([watch.edges, values], axis=1))
                watch = watch._begun(rows) if watch.edges.shape[1] == WINDOW else watch
                continue
            peak = np.fmax(watch.open_peak, np.fmax.reduce(np.abs(values), axis=1))
            watch = replace(watch, open=watch.open + watch._tally(values), open_peak=peak)
            watch = watch._closed(spec, rows, half_life) if watch.open[0, 0] == WINDOW else watch
        return watch

    def changes(self) -> list[tuple[int, int, float, float]]:
        """For each alarm: the place among the watched terms, since when, and the mean before and now."""
        return [
            (at, int(self.since[at]), self.calm[at, 1] / max(self.calm[at, 2], 1), float(self.latest[at]))
            for at in np.flatnonzero(self.far >= LASTING_WINDOWS).tolist()
        ]

    def _tally(self, values: Floats) -> Floats:
        """(terms, 4 + EDGES): rows, their sum, those not missing, those that leap, and those to each edge."""
        known = ~np.isnan(values)
        leaping = (np.abs(values) > LEAP * self.peak[:, None]).sum(axis=1)
        firsts = [np.full(len(values), values.shape[1]), values.sum(axis=1, where=known), known.sum(axis=1)]
        below = np.count_nonzero(values[:, None, :] <= self.edges[:, :, None], axis=2)
        return np.column_stack([*firsts, leaping, below])

    def _begun(self, rows: int) -> "CovariateWatch":
        """The watch whose edges and calm rows come from its first full window."""
        values, zeros = np.sort(self.edges, axis=1), np.zeros(len(self.edges))
        edges = np.nan_to_num(values[:, WINDOW // EDGES // 2 :: WINDOW // EDGES])
        peak = np.fmax.reduce(np.abs(values), axis=1, initial=0)
        calm = CovariateWatch(edges, peak=peak)._tally(values)
        return CovariateWatch(edges, calm, 0 * calm, peak, zeros, zeros, zeros, zeros, zeros, rows)

    def _closed(self, spec: Spec, rows: int, half_life: float | None) -> "CovariateWatch":
        """The watch once its full window has been compared with the calm rows."""
        gaps = np.abs(self.open[:, 4:] / WINDOW - self.calm[:, 4:] / self.calm[:, :1]).max(axis=1)
        varied = np.count_nonzero(np.diff(self.edges, axis=1), axis=1) + 1 >= FEWEST_VALUES
        moved = (gaps > np.where(self.far >= 1, AGREE, FAR)) & (self.steady >= STEADY)
        shrunk = (self.open_peak > 0) & (LEAP * self.open_peak < np.abs(self.edges).max(axis=1))
        changed = varied & (moved | (self.open[:, 3] > WINDOW / 2) | (shrunk & (self.steady > 0)))
        anew = changed & (self.far >= LASTING_WINDOWS) & has_given_way(spec, self.since, rows, half_life)
        changed &= ~anew
        # The window in which a change begins is part old and part new, and must not count as calm.
        doubted = ~changed & (self.far == 0) & ((gaps > AGREE) | (self.open[:, 3] > 0))
        apart = changed | doubted
        steady = (self.steady + np.where(gaps <= AGREE, 1, -1)).clip(0, 3 * STEADY)
        return CovariateWatch(
            self.edges,
            np.where(apart[:, None], self.calm, self.calm * ~anew[:, None] + self.open),
            0 * self.open,
            np.where(apart, self.peak, np.maximum(self.peak, self.open_peak)),
            0 * self.peak,
            np.where(apart, self.steady, steady),
            np.where(changed, np.floor(self.far) + 1, doubted / 2),
            # The change may have begun within the last window that seemed calm.
            np.where(apart, self.since, float(self.opened)),
            self.open[:, 1] / np.maximum(self.open[:, 2], 1),
            rows,
        )


@dataclass(frozen=True)
class DevianceWatch:
    """Watches the deviance of new rows for a lasting jump. Each array holds the `_sums` of some of them."""

    calm: Floats = field(default_factory=lambda: np.zeros(6))
    high: Floats = field(default_factory=lambda: np.zeros(6))  # the present run of high windows
    open: Floats = field(default_factory=lambda: np.zeros(6))
    since: int = 0  # the rows before that run
    raised: bool = False

    @classmethod
    def begun(cls, tables: Tables) -> "DevianceWatch":
        """A watch whose calm rows are the fitted ones, unless they are too few to be like new rows."""
        curves = kernel_smoothers(tables.layout)
        freedom = sum(CURVE_FREEDOM if j in curves else term.size for j, term in enumerate(tables.layout))
        is_fair = tables.totals.effective_rows >= ROWS_PER_FREEDOM * freedom
        return cls(_sums(tables.totals) if is_fair else np.zeros(6), since=tables.rows)

    def updated(
        self, spec: Spec, tested: Totals, rows: int, half_life: float | None = None
    ) -> "DevianceWatch":
        """Add a block's totals at the estimate that had not yet seen it. `rows` includes the block."""
        window = self.open + _sums(tested)
        if window[0] < WINDOW:
            return replace(self, open=window)
        bar = (SHARE_JUMP if spec.distribution.is_share else JUMP) ** (0.5 if self.raised else 1)
        is_slight = window[2] <= SLIGHT * window[5]
        if self.calm[0] < fewest_calm(spec) or is_slight or _mean(window) <= bar * _mean(self.calm):
            fading = 0.5 ** (window[0] / (half_life or spec.half_life or LONGEST_ROWS))
            return DevianceWatch(fading * (self.calm + self.high * (not self.raised)) + window, since=rows)
        high = self.high + window
        if self.raised and has_given_way(spec, self.since, rows, half_life):
            return DevianceWatch(high, since=rows)
        # The relative error of a mean of squares, which is large where a few rows make most of it.
        error = np.hypot(*(each[4] ** 0.5 / max(each[3], 1e-300) for each in (high, self.calm)))
        is_sure = high[0] >= LASTING_ROWS and 1 - _mean(self.calm) / _mean(high) > SURE * error
        return DevianceWatch(self.calm, high, since=self.since, raised=self.raised or bool(is_sure))

    def means(self) -> tuple[float, float]:
        """The mean deviance before the jump, and since."""
        return _mean(self.calm), _mean(self.high)


def fewest_calm(spec: Spec) -> float:
    """The number of tested rows that it takes to know the usual deviance."""
    return min(FIRST_TESTED, spec.half_life or FIRST_TESTED)


def _sums(of: Totals) -> Floats:
    """(6,): the rows, their weight, deviance, Σ q₁² and Σ q₁⁴, and their null deviance."""
    return np.array([of.rows, of.weight, of.deviance, of.score_squared, of.score_fourth, of.null_deviance])


def _mean(sums: Floats) -> float:
    """The deviance for each unit of weight, from `_sums`."""
    return float(sums[2] / max(sums[1], 1e-300))
