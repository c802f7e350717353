"""Quantiles of a new response, from the residuals of rows whose predictions were like its own.

The family only says how a residual is carried between nearby predictions, so it need not be right.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ogam_core.diagnostics.outcomes import BINS, EDGES, LEVELS, Outcomes, Sum
from ogam_core.model.families import Family
from ogam_core.numerics.arrays import Floats

# Neighbouring levels are pooled until they hold this many tested rows, which places a 5 % tail to about 1 %.
POOLED_ENTRIES = 500
# A response is taken never to be negative, or always to be whole, while exceptions are rarer than this.
_NEVER = 1e-6
# Where y = 0 goes, on a logarithmic scale.
_LEAST_RATIO = 1e-6


def residuals_of(family: Family, y: Floats, mean: Floats) -> Floats:
    """Residuals on the record's scale: log ratios for amounts, and otherwise Pearson's."""
    if _is_positive(family):
        return np.log(np.maximum(y / mean, _LEAST_RATIO))
    return (y - mean) / np.sqrt(family.variance(mean))


def quantiles_of(
    outcomes: Outcomes,
    family: Family,
    eta: Floats,
    shares: Sequence[float],
    unknown: Floats | None = None,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> Floats:
    """(rows, shares): quantiles of each row's response, given its η within `bounds`.

    `unknown` is the variance of any part of a row's η that the record's residuals do not show.
    """
    mean, wanted, totals = (
        family.link.mean(eta)[:, None],
        np.asarray(shares, float),
        outcomes.sums.sum(axis=1),
    )
    is_whole, has_floor = (
        totals[each] < _NEVER * totals[Sum.ROWS] for each in (Sum.FRACTIONS, Sum.NEGATIVES)
    )
    if is_whole and family.is_share:
        return (wanted > 1 - mean).astype(float)

    places, below, zeros = _pooled(outcomes)
    found = _residual_quantiles(places, below, eta, wanted) * outcomes.largest
    if unknown is not None and len(at := np.flatnonzero(unknown)):
        median = _residual_quantiles(places, below, eta[at], np.array([0.5])) * outcomes.largest
        # The two spreads add as those of independent errors do, on each side of the median.
        sides = np.sign(wanted - 0.5)
        added = _moves(family, eta[at], np.sqrt(unknown[at]), wanted, bounds)
        found[at] = median + sides * np.hypot(found[at] - median, added)
    found = (
        mean * np.exp(found.clip(max=50))
        if _is_positive(family)
        else mean + found * family.variance(mean) ** 0.5
    )
    if has_floor:  # unless the mean itself has left the responses seen
        is_zero = (found < 0) | (wanted <= np.interp(eta, places, zeros)[:, None])
        found[is_zero & (mean >= 0)] = 0.0
    if family.is_share:
        found = found.clip(0, 1)
    return np.rint(found) + 0.0 if is_whole else found


def _residual_quantiles(places: Floats, below: Floats, eta: Floats, shares: Floats) -> Floats:
    """(rows, shares), as fractions of the record's largest residual. The first two are from `_pooled`."""
    found = np.empty((len(eta), len(shares)))
    for column, share in enumerate(shares):
        bins = np.minimum((below[:, 1:] < share).sum(axis=1), BINS - 1)
        before, after = (below[np.arange(len(places)), bins + side] for side in (0, 1))
        within = (share - before) / np.maximum(after - before, 1e-300)
        found[:, column] = np.interp(eta, places, EDGES[bins] + within * np.diff(EDGES)[bins])
    return found


def _moves(
    family: Family, eta: Floats, errors: Floats, shares: Floats, bounds: tuple[float, float]
) -> Floats:
    """(rows, shares): the size, as a residual, of each quantile of a normal error in η."""
    link, mean = family.link, family.link.mean(eta)[:, None]
    steps = np.outer(errors, [NormalDist().inv_cdf(share) for share in shares])
    ends = [link.mean((eta[:, None] + each).clip(*bounds)) for each in (steps, -steps)]
    # Under a link that falls, an upper quantile of the mean comes from a lower one of η.
    return np.abs(residuals_of(family, np.where(shares > 0.5, np.maximum(*ends), np.minimum(*ends)), mean))


def _pooled(outcomes: Outcomes) -> tuple[Floats, Floats, Floats]:
    """For each level with rows: its η, the share of residuals below each edge, and the share of zeros."""
    rows = outcomes.sums[Sum.ROWS]
    held = np.flatnonzero(rows > 1e-9 * rows.sum())
    ends = np.r_[0, np.cumsum(rows)]
    width = min(POOLED_ENTRIES / outcomes.entries, 1.0) * ends[-1]
    middles = (ends[held] + ends[held + 1]) / 2
    starts = (middles - width / 2).clip(0, ends[-1] - width)
    # (held, LEVELS): how much of each level lies within the stretch of rows around each one.
    overlaps = np.minimum(ends[1:], starts[:, None] + width) - np.maximum(ends[:LEVELS], starts[:, None])
    shares = overlaps.clip(0) / np.maximum(rows, 1e-300)
    below = np.cumsum(np.column_stack([np.zeros(len(held)), shares @ outcomes.counts]), axis=1)
    return outcomes.places[held], below / below[:, -1:], shares @ outcomes.sums[Sum.ZEROS] / below[:, -1]


def _is_positive(family: Family) -> bool:
    """Whether responses are amounts, which are best compared by their ratios."""
    return not family.discrete and not family.allows(np.array([-1.0]))[0]
