"""Coefficients that must satisfy C θ ≥ 0, by the method of the active set.

The constraints that bind are held at equality by a stiff penalty in the term's own block. After each solve,
the term's own problem, given all the others, says which those should be.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ogam_core.numerics.arrays import Floats
from ogam_core.solver.equations import Equations
from ogam_core.terms.smoothers import Diagonal, OwnBlock

# Beside the information about what is constrained. The component removes the little violation that it leaves.
_STIFFNESS = 1e6
# After this many rounds a constraint that binds stays bound, so that the search must end.
_FREE_ROUNDS = 12


class ActiveSet:
    def __init__(self, equations: Equations) -> None:
        self._equations, self._rounds = equations, 0
        found = {
            j: term.smoother.constraints(equations.tunings[j])
            for j, term in enumerate(equations.tables.layout)
        }
        self._matrices = {
            j: _standardised(matrix, equations.diagonals[j])
            for j, matrix in found.items()
            if matrix is not None
        }
        self._free = {j: equations.diagonals[j].dense() for j in self._matrices}
        self._bound = {j: np.zeros(len(matrix), bool) for j, matrix in self._matrices.items()}

    def revise(self, solution: Floats) -> bool:
        """Bind, in the equations, what this solution of them calls for.

        Returns whether that changed anything.
        """
        self._rounds += 1
        changed = False
        for j, matrix in self._matrices.items():
            equations, free = self._equations, self._free[j]
            bound = _binding(free, equations.diagonals[j].times(solution[equations.spans[j]]), matrix)
            bound |= self._bound[j] & (self._rounds > _FREE_ROUNDS)
            if (bound != self._bound[j]).any():
                held = matrix[bound]
                equations.diagonals[j] = Diagonal(free + _STIFFNESS * held.T @ held)
                self._bound[j], changed = bound, True
        return changed


def _standardised(constraints: Floats, block: OwnBlock) -> Floats:
    """The constraints, each scaled so that what it constrains has a variance of 1."""
    variances = (constraints.T * block.solve(constraints.T.copy())).sum(axis=0)
    return constraints / np.sqrt(variances.clip(1e-300))[:, None]


def _binding(block: Floats, right: Floats, constraints: Floats) -> np.ndarray:
    """Which constraints bind where ½ θᵀ block θ − rightᵀ θ is least.

    The dual is a non-negative least squares.
    """
    from scipy.optimize import nnls  # slow to import, and only monotone curves need it

    factor = cholesky(block, lower=True, check_finite=False)
    columns, target = (solve_triangular(factor, each, lower=True) for each in (constraints.T, -right))
    if not target.any():
        return np.zeros(len(constraints), bool)
    return nnls(columns, target / np.linalg.norm(target), maxiter=100 * len(constraints))[0] > 1e-10
