"""A p-value for each term, against the hypothesis that it has no effect.

They are score tests: the other terms are fitted without this one, and its residuals are examined. Its own
smoothness plays no part, so having chosen that from the data does no harm. A curve is sought in bands of ever
faster waves, whose statistics are independent, and the least p-value is corrected for the number of bands.
A monotone curve is sought only in the direction that it may take.
"""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.special import chdtrc, fdtrc, ndtr, stdtr

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.pair_tables import as_matrix
from ogam_core.results.inference import Inference
from ogam_core.results.information import JointSystem, ThroughLevels, random_blocks
from ogam_core.solver.backfitting import solve_first_order

# Each band gets this share of the chance of a false finding that the one before it gets.
BAND_SHARE = 0.7
# A function is left out if the other terms leave less than this share of its information.
_ABSORBED = 1e-4
# The fit without a term has settled when its squared error is below this share of the noise, or below this
# share of what the term still has to explain. More digits would not change a p-value.
_NOISE_SHARE, _EVIDENCE_SHARE = 1e-3, 1e-5
_TOLERANCE = 1e-7


def p_values(inference: Inference, residual_freedom: float | None) -> list[float]:
    """Each term's p-value, or NaN where the other terms leave nothing to test.

    `residual_freedom` is that of the dispersion, if it is estimated.
    """
    equations, found = inference.equations, []
    for j, term in enumerate(equations.tables.layout):
        score, groups = _null_score(inference, j), term.contrasts(equations.sums[j])
        if not inference.noise > 0:
            found.append(np.nan)
        elif (directions := term.one_sided_contrasts(equations.sums[j])) is not None:
            found.append(_one_sided(inference, j, score, directions, residual_freedom))
        elif groups:
            found.append(_of_contrasts(inference, j, score, groups, residual_freedom))
        else:
            found.append(_of_levels(inference, j, score, residual_freedom is not None))
    return found


class _LeftOut:
    """The block of a term whose coefficients stay at 0."""

    def solve(self, right: Floats) -> Floats:
        return np.zeros_like(right)

    times = solve


def _null_score(inference: Inference, j: int) -> Floats:
    """Term j's residual sums, from a fit without it or any interaction of it."""
    equations, solution = inference.equations, inference.coefficients.copy()
    without: Any = copy(equations)
    without.diagonals = list(equations.diagonals)
    for k, term in enumerate(equations.tables.layout):
        if j in (k, *term.parents):
            without.diagonals[k], solution[equations.spans[k]] = _LeftOut(), 0.0
    reached = np.inf
    while True:
        left = (equations.right - equations.times(solution))[equations.spans[j]]
        evidence = float(left @ equations.diagonals[j].solve(left))
        slack = max(_NOISE_SHARE * inference.noise, _EVIDENCE_SHARE * evidence)
        if not slack < reached / 2:
            return equations.tables.scores(equations.curves(solution))[j]
        solution, reached = solve_first_order(without, solution, _TOLERANCE, slack), slack


def _efficient_information(system: JointSystem, j: int, basis: Any) -> Floats:
    """The information about these functions of term j's cells that the other terms do not account for."""
    across, inverse = system.stacked(system.gram, j, basis), system.inverse
    information = system.gram.centred(j, basis, j, basis)
    if (own := system.spans.get(j)) is not None:
        across[own] = 0.0
        through = inverse[own] @ across
        information += through.T @ np.linalg.solve(inverse[own, own], through)
    return information - across.T @ inverse @ across


def _of_contrasts(
    inference: Inference, j: int, score: Floats, groups: list[Any], residual_freedom: float | None
) -> float:
    basis = sparse.hstack([sparse.csr_array(each) for each in groups], format="csr")
    basis = basis.toarray() if basis.nnz > basis.shape[0] * basis.shape[1] / 4 else basis
    raw = (basis * basis).T @ inference.equations.sums[j].weights
    scale = np.divide(1, np.sqrt(raw), np.zeros(len(raw)), where=raw > 1e-200)
    known, *others = (
        _efficient_information(each, j, basis) * np.outer(scale, scale) for each in inference.systems
    )
    labels = np.repeat(np.arange(len(groups)), [each.shape[1] for each in groups])
    kept = _independent(known, labels)
    if not labels[kept].any():
        return np.nan
    information = known[np.ix_(kept, kept)]
    if others:
        variances = [np.linalg.inv(each[np.ix_(kept, kept)]) for each in (known, *others)]
        information = np.linalg.inv(sum(variances[1:]) - (len(others) - 1) * variances[0])
    scores = solve_triangular(np.linalg.cholesky(information), (scale * (basis.T @ score))[kept], lower=True)

    noise = inference.noise * inference.inflation(j, basis)[kept]
    statistics, sizes = (np.bincount(labels[kept], each)[1:] for each in (scores**2 / noise, None))
    shares = BAND_SHARE ** np.arange(len(sizes))[sizes > 0]
    statistics, sizes, shares = statistics[sizes > 0], sizes[sizes > 0], shares / shares.max()
    each = (
        chdtrc(sizes, statistics)
        if residual_freedom is None
        else fdtrc(sizes, residual_freedom, statistics / sizes)
    )
    return _least_of(each, shares)


def _one_sided(
    inference: Inference, j: int, score: Floats, basis: Floats, residual_freedom: float | None
) -> float:
    """The p-value for a positive effect along any of these functions of term j's cells.

    The first gets half the chance of a false finding. The correction errs on the safe side, since the
    functions are correlated.
    """
    raw = (basis * basis).T @ inference.equations.sums[j].weights
    known, *others = (np.diag(_efficient_information(each, j, basis)) for each in inference.systems)
    kept = (known > _ABSORBED * raw) & (raw > 1e-12 * inference.equations.total)
    if not kept.any():
        return np.nan
    variances = 1 / known[kept] + sum(1 / each[kept] - 1 / known[kept] for each in others)
    noise = inference.noise * inference.inflation(j, basis)[kept]
    statistics = (basis.T @ score)[kept] / known[kept] / np.sqrt(variances * noise)
    each = ndtr(-statistics) if residual_freedom is None else stdtr(residual_freedom, -statistics)
    return _least_of(each, np.append(1.0, np.full(len(kept) - 1, 1 / (len(kept) - 1)))[kept])


def _least_of(p_values: Floats, shares: Floats) -> float:
    """The chance that any of some independent p-values is as small, for its share, as the least of these."""
    with np.errstate(divide="ignore"):
        return abs(float(np.expm1(np.log1p(-(shares * (p_values / shares).min()).clip(0, 1)).sum())))


def _independent(information: Floats, labels: np.ndarray) -> np.ndarray:
    """Group by group, the functions that the earlier ones do not account for."""
    kept = np.zeros(0, int)
    for label in np.unique(labels):
        at = np.flatnonzero(labels == label)
        across = information[np.ix_(kept, at)]
        left = information[np.ix_(at, at)] - across.T @ np.linalg.solve(
            information[np.ix_(kept, kept)], across
        )
        if left.diagonal().max() > _ABSORBED:
            _, pivots, rank, _ = dpstrf(left, tol=_ABSORBED)
            kept = np.append(kept, at[pivots[:rank] - 1])
    return kept


def _of_levels(inference: Inference, r: int, score: Floats, is_noise_estimated: bool) -> float:
    """The test of a variance component, T = Σ K_l score_l², as a scaled χ² with its mean and variance.

    With P the covariance of the scores, those are tr(K P) and 2 tr(K P K P), and a part for heavy tails.
    """
    system, moments = inference.systems[0], inference.equations.tables.information
    weights, totals, noise = moments[r], inference.equations.tables.totals, inference.noise
    left, share = weights.copy(), weights / moments.total
    for other, block in random_blocks(inference.equations).items():
        if other != r:  # each level loses what the other random effect explains of it
            table = as_matrix(moments.pair(r, other))
            explained = (table * table) @ (1 / (block.weights + block.ridge)) - 2 * share * (
                table @ block.shares
            )
            left -= explained + share**2 * float(block.weights @ block.shares)
    left = left.clip(0)
    kernel = 1 / (left + left.sum() / max(np.count_nonzero(weights), 1) + 1e-300)
    scale = kernel * np.divide(left, weights, np.zeros(len(left)), where=weights > 0)

    def absorbed(scale: Floats) -> Floats:
        """C Uᵀ K U, where P = diag(W) − U C Uᵀ and the first column of U is the intercept's."""
        gram, bases, plain = ThroughLevels(moments, r, scale), inference.equations.bases, system.gram
        sums = np.concatenate(
            [
                [],
                *(
                    gram.sums(j, bases.get(j)) - gram.total * plain.sums(j, bases.get(j)) / plain.total
                    for j in system.spans
                ),
            ]
        )
        inner = np.hstack(
            [sums[:, None], *(system.stacked(gram, k, bases.get(k), plain) for k in system.spans)]
        )
        return np.vstack([np.append(gram.total, sums) / plain.total, system.inverse @ inner])

    first = absorbed(scale)
    mean = float(scale @ weights - np.trace(first))
    variance = 2 * float(
        scale**2 @ weights**2 - 2 * np.trace(absorbed(scale**2 * weights)) + np.sum(first * first.T)
    )
    if not (mean > 1e-6 and variance > 0):
        return np.nan
    counts = inference.equations.sums[r].counts
    normal_fourth = (
        3 * noise**2 * float(np.divide(weights**2, counts, np.zeros(len(counts)), where=counts > 0).sum())
    )
    tails = (totals.score_fourth - normal_fourth) / noise**2 * float(scale**2 @ share)
    # An estimate of the noise shares the statistic's own luck.
    shared = (
        mean**2
        * (totals.score_fourth / totals.score_squared**2 - 1 / totals.effective_rows)
        * is_noise_estimated
    )
    variance = max(variance + tails - shared, variance / 20)
    noise *= inference.nets[r].design_effect if r in inference.nets else 1.0
    return float(chdtrc(2 * mean**2 / variance, float(kernel @ score**2) / noise * 2 * mean / variance))
