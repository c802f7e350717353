"""The second-order term of the score, which keeps old rows right when the estimate later moves.

With c_i = q₃/2 and η̃_i the predictor at which row i was tabulated, the term is Σ c_i (η_i − η̃_i)² φ_i. It
is held on coarse cells, does not depend on the bandwidth, and is shared by all candidates. The paper stores
W, W·b and b·W·b about the origin; here the same three sums are kept about the latest curves, where the last
two are small.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ogam_core.model.spec import Spec
from ogam_core.tables.moments import Curves, Moments
from ogam_core.terms.cells import Move

# There is a table for every three terms. Beyond either limit the statistics are first order.
MOST_SMOOTH_TERMS = 6
MOST_TERMS = 9


def fits(spec: Spec) -> bool:
    """Whether the model is small enough for second-order statistics."""
    return len(spec.parsed.terms) <= MOST_TERMS and spec.smooth_terms <= MOST_SMOOTH_TERMS


def is_kept(spec: Spec) -> bool:
    """Whether the model keeps second-order statistics.

    It does not with a random effect or an interaction, whose cells the coarse ones cannot follow.
    """
    return spec.second_order and not (spec.distribution.linear or spec.has_learned_terms) and fits(spec)


@dataclass(frozen=True)
class Expansion:
    """The second-order sums, with δ_i = η_i − η̃_i and η the curves of the tables that hold them."""

    cubic: Moments  # Σ c φ φ φ
    quadratic: Moments  # Σ c δ φ φ
    score: Moments  # Σ c δ² φ

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(self.cubic + other.cubic, self.quadratic + other.quadratic, self.score + other.score)

    def __mul__(self, decay: float) -> "Expansion":
        return Expansion(self.cubic * decay, self.quadratic * decay, self.score * decay)

    def moved(self, moves: Mapping[int, Move]) -> "Expansion":
        return Expansion(self.cubic.moved(moves), self.quadratic.moved(moves), self.score.moved(moves))

    def shifted(self, step: Curves) -> "Expansion":
        """The same sums once η has moved by `step`, given on coarse cells."""
        quadratic = self.quadratic + self.cubic.contract(step)
        return Expansion(self.cubic, quadratic, self.score + (self.quadratic + quadratic).contract(step))
