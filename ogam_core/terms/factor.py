"""A factor: one cell for each level, in order of arrival, after one cell for all other levels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.model.formula import TermSpec
from ogam_core.numerics.arrays import Floats
from ogam_core.tables.moments import Binned, Move
from ogam_core.terms.base import Coverage, Term, TermUsage, reassignment

# Later levels share one effect. Two factors this large already make a pair table of 134 MB.
MAX_LEVELS = 4096
OTHER = 0
# Empty text counts as missing, so no level has this name.
MISSING = ""


@dataclass(frozen=True)
class FactorTerm(Term):
    levels: tuple[str, ...]

    @classmethod
    def learn(cls, spec: TermSpec, has_missing: bool, column: Labels, plain: bool) -> Self:
        return cls(spec, has_missing, ())._extended(_in_order_of_arrival(column.codes, column))

    @classmethod
    def covering(cls, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        return usages[0].term._extended(
            level for usage in usages for level in usage.term.levels + usage.coverage.new_levels
        )

    def _extended(self, levels: Iterable[str]) -> Self:
        return replace(self, levels=tuple(dict.fromkeys([*self.levels, *levels]))[:MAX_LEVELS])

    @property
    def size(self) -> int:
        return 1 + len(self.levels)

    @cached_property
    def _cell_of(self) -> dict[str, int]:
        return {level: cell for cell, level in enumerate(self.levels, 1)}

    def cells(self, names: Iterable[str]) -> np.ndarray:
        return np.array([self._cell_of.get(name, OTHER) for name in names], np.uint16)

    def bin(self, column: Labels) -> Binned:
        return Binned(self.cells([*column.names, MISSING])[column.codes])

    def survey(self, column: Labels, binned: Binned) -> Coverage:
        if len(self.levels) == MAX_LEVELS or binned.cells.all():
            return Coverage()
        return Coverage(new_levels=_in_order_of_arrival(column.codes[binned.cells == OTHER], column))

    def move(self, new: Self, coverage: Coverage, counts: Floats) -> tuple[Move, Coverage]:
        return reassignment(np.append(OTHER, new.cells(self.levels)), new.size), Coverage()

    def carry(self, new: Self, curve: Floats) -> tuple[Floats, float]:
        return curve[np.append(OTHER, self.cells(new.levels))], 0.0


def _in_order_of_arrival(codes: np.ndarray, column: Labels) -> tuple[str, ...]:
    used, first = np.unique(codes, return_index=True)
    return tuple(
        column.names[code] if code >= 0 else MISSING for code in used[np.argsort(first)][:MAX_LEVELS]
    )
