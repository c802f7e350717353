"""The information between functions of the terms' cells, with or without a random effect taken out of it."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import diags_array

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.pair_tables import as_dense
from ogam_core.solver.equations import Equations
from ogam_core.tables.moments import Moments
from ogam_core.terms.random_effect import CentredLevels
from ogam_core.terms.smoothers import JointSmoother


def _applied(left: Any, table: Any, right: Any) -> Floats:
    """leftᵀ · table · right, where None stands for the identity."""
    table = table if right is None else table @ right
    return as_dense(table if left is None else left.T @ table)


class Gram:
    """Σ φ_j φ_kᵀ under some weighting of the rows, with the sums Σ φ_j and the total."""

    def __init__(self, moments: Moments) -> None:
        self._moments, self.total = moments, moments.total

    def margin(self, j: int) -> Floats:
        return self._moments[j]

    def pair(self, j: int, k: int) -> Any:
        return self._moments.pair(j, k)

    def sums(self, j: int, basis: Any) -> Floats:
        return self.margin(j) if basis is None else basis.T @ self.margin(j)

    def centred(self, j: int, left: Any, k: int, right: Any, about: "Gram | None" = None) -> Floats:
        """Between functions of term j's cells and of term k's, each less its mean: here, or under `about`."""
        products, own = _applied(left, self.pair(j, k), right), (self.sums(j, left), self.sums(k, right))
        if about is None:
            return products - np.outer(own[0], own[1] / self.total)
        means = about.sums(j, left) / about.total, about.sums(k, right) / about.total
        return products - np.outer(means[0], own[1] - self.total * means[1]) - np.outer(own[0], means[1])


class ThroughLevels(Gram):
    """Σ_l scale_l h_l h_lᵀ, where h_l holds the information between level l of term r and everything else."""

    def __init__(self, moments: Moments, r: int, scale: Floats) -> None:
        self._moments, self._r, self._scale, self.total = moments, r, scale, float(scale @ moments[r] ** 2)
        self._pairs: dict[tuple[int, int], Any] = {}

    def margin(self, j: int) -> Floats:
        return self._moments.pair(j, self._r) @ (self._scale * self._moments[self._r])

    def pair(self, j: int, k: int) -> Any:
        if j > k:
            return self.pair(k, j).T
        if (j, k) not in self._pairs:
            scaled = diags_array(self._scale) @ self._moments.pair(self._r, k)
            self._pairs[j, k] = as_dense(self._moments.pair(j, self._r) @ scaled)
        return self._pairs[j, k]


class WithoutLevels(Gram):
    """The information that is left when the levels of the random effect r are unknown."""

    def __init__(self, moments: Moments, r: int, block: CentredLevels) -> None:
        self._moments, self.total = moments, block.remainder
        self._through = ThroughLevels(moments, r, 1 / (block.weights + block.ridge))

    def margin(self, j: int) -> Floats:
        return self._moments[j] - self._through.margin(j)

    def pair(self, j: int, k: int) -> Any:
        return as_dense(self._moments.pair(j, k)) - self._through.pair(j, k)


class JointSystem:
    """The equations of the terms that share a dense covariance, under one Gram.

    The intercept stands apart.
    """

    def __init__(self, equations: Equations, gram: Gram, plain: Gram) -> None:
        self.equations, self.gram, self._plain = equations, gram, plain
        self.spans: dict[int, slice] = {}
        self.size = 0
        for j, term in enumerate(equations.tables.layout):
            if isinstance(term.smoother, JointSmoother):
                self.spans[j] = slice(self.size, self.size + len(equations.margins[j]))
                self.size = self.spans[j].stop

    @classmethod
    def each(cls, equations: Equations) -> list["JointSystem"]:
        """First with every learned term taken as known, then with each random effect in turn as unknown.

        Variances that the random effects add, one at a time, are summed. For a single one that is exact.
        """
        moments, blocks = equations.tables.information, random_blocks(equations)
        grams = [Gram(moments), *(WithoutLevels(moments, r, block) for r, block in blocks.items())]
        return [cls(equations, gram, grams[0]) for gram in grams]

    def stacked(self, gram: Gram, k: int, basis: Any, about: Gram | None = None) -> Floats:
        """(coefficients, functions): between the coefficients and these functions of term k's cells."""
        parts = [gram.centred(j, self.equations.bases.get(j), k, basis, about) for j in self.spans]
        return np.vstack(parts) if parts else np.zeros((0, len(gram.sums(k, basis))))

    @cached_property
    def inverse(self) -> Floats:
        matrix, bases = np.zeros((self.size, self.size)), self.equations.bases
        for k, span in self.spans.items():
            matrix[span, span] = self.equations.diagonals[k].dense()
            if self.gram is not self._plain:
                own = k, bases.get(k), k, bases.get(k)
                matrix[span, span] += self.gram.centred(*own) - self._plain.centred(*own)
            for j in (j for j in self.spans if j < k):
                matrix[span, self.spans[j]] = self.gram.centred(k, bases.get(k), j, bases.get(j))
        if not self.size:
            return matrix
        matrix.flat[:: self.size + 1] *= 1 + 1e-10
        factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return cho_solve(factor, np.eye(self.size, order="F"), overwrite_b=True, check_finite=False)


def random_blocks(equations: Equations) -> dict[int, CentredLevels]:
    return {j: block for j, block in enumerate(equations.diagonals) if isinstance(block, CentredLevels)}
