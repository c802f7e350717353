"""The kinds of term. Each is a binning, a smoother and a component, and registers its own spelling.

No other folder asks which kind a term is, except to draw it. This one may import `data` and `numerics`.
"""

from ogam_core.terms import factor, interaction, level, linear, random_effect, smooth  # noqa: F401  (they register)
from ogam_core.terms.base import FUNCTIONS, KINDS, Layout, Term, given_to, kernel_smoothers, register

__all__ = ["FUNCTIONS", "KINDS", "Layout", "Term", "given_to", "kernel_smoothers", "register"]
