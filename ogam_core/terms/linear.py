"""A linear term: exact, not binned. Its one cell weights each row by the centred covariate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ogam_core.model.formula import TermSpec
from ogam_core.numerics.arrays import Floats
from ogam_core.tables.moments import Binned, Move
from ogam_core.terms.base import Coverage, Term, TermUsage, extremes


@dataclass(frozen=True)
class LinearTerm(Term):
    centre: float  # taken from x before it is squared, which keeps the digits of a timestamp

    linear: ClassVar[bool] = True

    @classmethod
    def learn(cls, spec: TermSpec, has_missing: bool, column: Floats, plain: bool) -> Self:
        present = column[~np.isnan(column)]
        return cls(spec, has_missing, float(np.median(present)) if len(present) else 0.0)

    @classmethod
    def covering(cls, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        """The centre stays, unless it was set before any value had been seen."""
        term, low = usages[0].term, min(each.coverage.low for each in usages)
        is_apart = not low <= term.centre <= max(each.coverage.high for each in usages)
        return replace(term, centre=low) if is_apart and low < np.inf else term

    @property
    def size(self) -> int:
        return 1 + self.has_missing

    def bin(self, column: Floats) -> Binned:
        missing = np.isnan(column)
        return Binned(missing.astype(np.uint16), np.where(missing, 1.0, column - self.centre))

    def survey(self, column: Floats, binned: Binned) -> Coverage:
        return Coverage(*extremes(column))

    def move(self, new: Self, coverage: Coverage, counts: Floats) -> tuple[Move, Coverage]:
        # The value grows by `gap` in every row but those in the cell for missing values.
        gap, size = self.centre - new.centre, self.size
        return Move(np.array([[1, -gap], [0, 1]])[:size, :size], np.array([gap, 0])[:size]), coverage

    def carry(self, new: Self, curve: Floats) -> tuple[Floats, float]:
        rise = float(curve[0]) * (new.centre - self.centre)
        return curve - np.array([0, rise])[: self.size], rise
