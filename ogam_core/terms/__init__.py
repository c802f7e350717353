"""A term is a binning plus a smoother. The tables and the solver do not know one kind from another."""

from typing import TypeAlias

from ogam_core.terms.base import Coverage, Term, TermUsage
from ogam_core.terms.factor import FactorTerm
from ogam_core.terms.linear import LinearTerm
from ogam_core.terms.smooth import SmoothTerm

__all__ = ["TERMS", "Coverage", "FactorTerm", "Layout", "LinearTerm", "SmoothTerm", "Term", "TermUsage"]

TERMS: dict[str, type[Term]] = {"smooth": SmoothTerm, "linear": LinearTerm, "factor": FactorTerm}

Layout: TypeAlias = tuple[Term, ...]
