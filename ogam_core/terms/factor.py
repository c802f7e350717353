"""A factor: one cell for each level, in order of arrival, after one cell for all other levels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ogam_core.data.columns import Kind, Labels
from ogam_core.data.variables import Variable
from ogam_core.terms.base import Term, register
from ogam_core.terms.cells import Binned, Coverage, Relocation, TermUsage, reassignment
from ogam_core.terms.components import Component, Profile, TermFit
from ogam_core.terms.smoothers import TermSums
from ogam_core.terms.specs import Call, TermSpec

# Later levels share one effect. Two factors this large already make a pair table of 134 MB.
MAX_LEVELS = 4096
OTHER = 0
# Empty text counts as missing, so no level has this name.
MISSING = ""


@register
@dataclass(frozen=True)
class FactorTerm(Term):
    levels: tuple[str, ...]

    kind = "factor"
    functions: ClassVar[tuple[str, ...]] = ("C",)
    reads: ClassVar[Kind] = "label"

    @classmethod
    def learn(cls, spec: TermSpec, has_missing: bool, column: Labels, plain: bool) -> Self:
        return cls(spec, has_missing, ())._extended(_in_order_of_arrival(column.codes, column))

    def covering(self, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        return self._extended(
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

    def only_grows_to(self, new: Self) -> bool:
        return True

    def relocation(self, new: Self, usage: TermUsage) -> Relocation:
        move = reassignment(np.append(OTHER, new.cells(self.levels)), new.size)
        return Relocation(
            move, Coverage(), lambda curve: (curve[np.append(OTHER, self.cells(new.levels))], 0.0)
        )

    def component(self, fit: TermFit) -> Component:
        return FactorComponent(self, fit)

    def doubts(self, sums: TermSums, rows: float, is_separated: bool) -> list[str]:
        if not sums.counts[OTHER]:
            return []
        return [f"{self.spec.name} has over {MAX_LEVELS:,} levels. The later ones share one effect."]


class FactorComponent(Component):
    def __init__(self, term: FactorTerm, fit: TermFit) -> None:
        super().__init__(term, fit)
        if not self.sums.counts[OTHER]:
            self.values[OTHER] = 0.0

    def coefficients(self) -> dict[str, tuple[int, float]]:
        name, levels = self.term.spec.name, enumerate(self.term.levels, 1)
        return {f"{name}[{level or '(missing)'}]": (cell, float(self.values[cell])) for cell, level in levels}

    def profile(self) -> Profile:
        counts = self.sums.counts
        cells = [*range(1, self.term.size), *([OTHER] if counts[OTHER] else [])]
        # Levels never begin with a space, so this name falls in the cell for all other levels.
        names = [" " if cell == OTHER else self.term.levels[cell - 1] for cell in cells]
        shown = [{" ": "(other)", MISSING: "(missing)"}.get(name, name) for name in names]
        return Profile(Labels(np.arange(len(names)), names), shown, counts[cells])

    def export(self) -> dict[str, Any]:
        effects = dict(zip(self.term.levels, self.values[1:].tolist(), strict=True))
        other = float(self.values[OTHER])
        missing = effects.pop(MISSING, other) if self.term.has_missing else None
        return {"levels": list(effects), "y": list(effects.values()), "other": other, "missing": missing}


def _in_order_of_arrival(codes: np.ndarray, column: Labels) -> tuple[str, ...]:
    used, first = np.unique(codes, return_index=True)
    return tuple(
        column.names[code] if code >= 0 else MISSING for code in used[np.argsort(first)][:MAX_LEVELS]
    )


def as_factor(variable: Variable) -> TermSpec:
    return FactorTerm.specified(Call("C", (variable,)))
