"""The smoother of an interaction: one coefficient for each pair of its margins' cells, and one spare.

It solves (W + S) f = r, with S = Σ λ_m S_m. S_0 is the identity, and each margin that lies along an axis adds
the squared differences between neighbours. The weights follow Fellner and Schall's step (Wood and Fasiolo,
2017):

    λ_m ← noise · λ_m [tr(S⁻¹ S_m) − tr((W + S)⁻¹ S_m)] / (fᵀ S_m f)

The spare cell holds the rows from before the interaction joined the model, and is all but unpenalised.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ogam_core.numerics import banded, loops
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.smoothers import (
    FAINT,
    JITTER,
    Evidence,
    LearnedSmoother,
    OwnBlock,
    TermSums,
    Tuning,
    chance_scale,
    fit_variance,
)

MOST_STEPS, LONGEST_STEP, SETTLED_STEP = 12, 30.0, 1.05
# The weights stay within this factor of a typical cell's information, and start at that times `_STIFF`.
_REACH, _STIFF = 1e7, 30.0
# The stiffnesses at which a candidate interaction is tried, and the share of each that goes to S_0.
_TRIED, _RIDGE_SHARE = (0.01, 0.1, 1.0, 10.0), 0.05
# Keeps the split between two margins finite where one all but determines the other.
_MARGIN_RIDGE = 1e-5

Side: TypeAlias = tuple[
    int, int, bool
]  # a margin's size, how many of its cells are ordered, and whether cyclic


@dataclass(frozen=True)
class Penalties:
    """The S_m of one shape of surface, without the spare cell."""

    order: loops.Indices  # of the cells, in which every S_m is banded
    bands: Floats  # (penalties, cells, width)
    matrices: tuple[sparse.csr_array, ...]  # in the cells' own order
    eigenvalues: Floats  # (penalties, cells), for eigenvectors that they all share


@lru_cache(64)
def _penalties(sides: tuple[Side, Side]) -> Penalties:
    sizes = [side[0] for side in sides]
    matrices, eigenvalues = [sparse.eye_array(sizes[0] * sizes[1]).tocsr()], [np.ones(sizes)]
    for axis, (size, ordered, cyclic) in enumerate(sides):
        if ordered:
            steps = (np.eye(size)[np.roll(np.arange(ordered), -1)] - np.eye(size)[:ordered])[
                : ordered - 1 + cyclic
            ]
            factors = [sparse.eye_array(each) for each in sizes]
            factors[axis] = sparse.csr_array(steps.T @ steps)
            matrices.append(sparse.kron(*factors, format="csr"))
            eigenvalues.append(
                np.ones(sizes) * np.expand_dims(np.linalg.eigvalsh(steps.T @ steps).clip(0), 1 - axis)
            )
    order = reverse_cuthill_mckee(sum(map(abs, matrices[1:]), matrices[0]), symmetric_mode=True).astype(
        np.intp
    )
    lower = [sparse.tril(each[order][:, order]).tocoo() for each in matrices]
    bands = np.zeros((len(lower), len(order), 1 + max(int((each.row - each.col).max()) for each in lower)))
    for band, each in zip(bands, lower, strict=True):
        band[each.col, each.row - each.col] = each.data
    return Penalties(order, bands, tuple(matrices), np.reshape(eigenvalues, (len(bands), -1)))


@dataclass(frozen=True)
class SurfaceBlock:
    """W + S."""

    penalties: Penalties
    strengths: Floats  # λ
    weights: Floats  # (cells,) W, without the spare cell
    spare: float = 1.0  # that cell's entry

    @cached_property
    def _factor(self) -> Floats:
        band = np.tensordot(self.strengths, self.penalties.bands, 1)
        band[:, 0] = (band[:, 0] + self.weights[self.penalties.order]) * (1 + JITTER)
        return banded.factorised(band)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        parts = (
            strength * each for strength, each in zip(self.strengths, self.penalties.matrices, strict=True)
        )
        return sum(parts, sparse.diags_array(self.weights)).tocsr()

    @cached_property
    def _inverse(self) -> Floats:
        return banded.inverse_band(self._factor)

    def surface(self, right: Floats) -> Floats:
        """(W + S)⁻¹ right, without the spare cell."""
        solution, order = np.empty_like(right), self.penalties.order
        solution[order] = banded.solved(self._factor, right[order])
        return solution

    def solve(self, right: Floats) -> Floats:
        return np.append(self.surface(right[:-1]), right[-1] / self.spare)

    def times(self, vector: Floats) -> Floats:
        return np.append(self._matrix @ vector[:-1], vector[-1] * self.spare)

    def dense(self) -> Floats:
        return sparse.block_diag([self._matrix, [[self.spare]]]).toarray()

    def variances(self) -> Floats:
        """The diagonal of (W + S)⁻¹."""
        variances = np.empty(len(self.weights))
        variances[self.penalties.order] = self._inverse[:, 0]
        return variances

    def traces(self) -> Floats:
        """tr((W + S)⁻¹ S_m), for each m."""
        bands = self.penalties.bands
        return 2 * np.tensordot(bands, self._inverse) - bands[:, :, 0] @ self._inverse[:, 0]


@dataclass(frozen=True)
class CentredBlock:
    """W + S − u uᵀ, for a surface that multiplies a covariate.

    The equations take every term's mean out. Other surfaces can simply have a mean of 0, but this one cannot
    shift by a constant, so its block must allow for that.
    """

    block: SurfaceBlock
    means: Floats  # u: each cell's Σ w φ over the root of Σ w

    @cached_property
    def _pull(self) -> Floats:
        solved = self.block.solve(self.means)
        return solved / max(1 - float(self.means @ solved), JITTER)

    def solve(self, right: Floats) -> Floats:
        solution = self.block.solve(right)
        return solution + self._pull * (self.means @ solution)

    def times(self, vector: Floats) -> Floats:
        return self.block.times(vector) - self.means * (self.means @ vector)

    def dense(self) -> Floats:
        return self.block.dense() - np.outer(self.means, self.means)


@dataclass(frozen=True)
class SurfaceSmoother(LearnedSmoother):
    sides: tuple[Side, Side]
    has_main: tuple[bool, bool]  # whether a function of that margin alone belongs to its main effect

    @property
    def shape(self) -> tuple[int, int]:
        return self.sides[0][0], self.sides[1][0]

    def diagonal(self, sums: TermSums, tuning: Tuning, local: Floats | None = None) -> OwnBlock:
        block = self.block(sums, tuning)
        return block if all(self.has_main) else CentredBlock(block, sums.information / np.sqrt(sums.total))

    def block(self, sums: TermSums, tuning: Tuning) -> SurfaceBlock:
        penalties, weights = _penalties(self.sides), sums.weights[:-1]
        strengths = np.array(tuning.penalties or [_STIFF * _typical(weights)] * len(penalties.bands))
        return SurfaceBlock(penalties, strengths, weights, sums.weights[-1] + FAINT * sums.penalty)

    def freedom(self, sums: TermSums, tuning: Tuning) -> float:
        """Its degrees of freedom, less about as many as its margins share with the main effects."""
        block = self.block(sums, tuning)
        return float(block.variances() * self.own_shares(block.weights) @ block.weights)

    def own_shares(self, weights: Floats) -> Floats:
        """About how much of each cell's variance is left once the margins' means are taken out."""
        table, shares = weights.reshape(self.shape), np.ones(self.shape)
        for axis in np.flatnonzero(self.has_main):
            shares *= 1 - table / np.maximum(table.sum(axis=1 - axis, keepdims=True), 1e-300)
        return shares.ravel()

    def tuned(self, evidence: Evidence, tuning: Tuning) -> Tuning:
        block, working = self.block(evidence.sums, tuning), evidence.working[:-1]
        penalties, typical = block.penalties, _typical(block.weights)
        for _ in range(MOST_STEPS):
            surface = block.surface(working)
            roughness = np.array([surface @ (each @ surface) for each in penalties.matrices])
            prior = penalties.eigenvalues @ (1 / (block.strengths @ penalties.eigenvalues))
            step = (
                evidence.noise
                * (prior - block.traces()).clip(1e-300)
                / np.maximum(roughness, 1e-300 * max(evidence.noise, 1))
            )
            step = step.clip(1 / LONGEST_STEP, LONGEST_STEP)
            if block.variances() @ block.weights > evidence.most_freedom:
                step = step.clip(2)
            strengths = (block.strengths * step).clip(typical / _REACH, typical * _REACH)
            is_settled = np.abs(np.log(strengths / block.strengths)).max() < np.log(SETTLED_STEP)
            block = replace(block, strengths=strengths)
            if is_settled:
                break
        return Tuning(penalties=tuple(block.strengths.tolist()))

    def margins(self, weights: Floats, sums: Floats) -> tuple[Floats, Floats]:
        """The functions of each margin alone that best fit these weighted sums.

        The shorter has a mean of 0.
        """
        table, right = weights.reshape(self.shape), sums.reshape(self.shape)
        found = [np.zeros(size) for size in self.shape]
        long = int(self.has_main[1] and (self.shape[1] > self.shape[0] or not self.has_main[0]))
        if not self.has_main[long]:
            return found[0], found[1]
        table, right = (table.T, right.T) if long else (table, right)
        totals = np.maximum(table.sum(axis=1), 1e-300)
        if self.has_main[1 - long]:
            shares, columns = table / totals[:, None], table.sum(axis=0)
            scale = np.sqrt(np.where(columns > 1e-280, columns, 1.0))
            matrix = (1 + _MARGIN_RIDGE) * np.eye(len(scale)) - table.T @ shares / np.outer(scale, scale)
            found[1 - long] = (
                np.linalg.solve(matrix, (right.sum(axis=0) - right.sum(axis=1) @ shares) / scale) / scale
            )
        found[long] = np.where(totals > 1e-280, right.sum(axis=1) - table @ found[1 - long], 0) / totals
        return found[0], found[1]

    def gain(
        self, weights: Floats, score: Floats, squares: Floats | None, noise: float
    ) -> tuple[float, float]:
        """How far a surface would cut the deviance of new rows, given residual sums without the spare cell.

        It is the fall in deviance less twice the degrees of freedom times the noise, at the best of a few
        stiffnesses. What the main effects could fit does not count. With it comes the scale on which chance
        moves it.
        """
        first, second = self.margins(weights, score)
        score, penalties = score - weights * np.add.outer(first, second).ravel(), _penalties(self.sides)
        shares = (
            np.array([_RIDGE_SHARE, 1, 1][: len(penalties.bands)]) if len(penalties.bands) > 1 else np.ones(1)
        )
        gains = []
        for stiffness in _TRIED:
            block = SurfaceBlock(penalties, stiffness * _typical(weights) * shares, weights)
            surface = block.surface(score)
            leverage = block.variances() * weights
            gain = float(2 * surface @ score - weights @ surface**2) - 2 * fit_variance(
                leverage, weights, squares, noise
            )
            gains.append(
                (gain, chance_scale(leverage, weights, squares, noise, np.full(len(weights), np.inf)))
            )
        return max(gains)


def _typical(weights: Floats) -> float:
    return max(float(weights.sum()), 1e-100) / max(int(np.count_nonzero(weights)), 1)
