"""A factor: one cell for each level, in order of arrival, after one cell for all other levels."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any, ClassVar, Self

import numpy as np

from ogam_core.data.columns import Kind, Labels
from ogam_core.data.level_index import LevelIndex
from ogam_core.data.variables import Variable
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.base import Term, register
from ogam_core.terms.cells import (
    Binned,
    Coverage,
    Margin,
    ParentChange,
    Relocation,
    Stakes,
    TermUsage,
    cell_type,
    reassignment,
    sum_by_cell,
)
from ogam_core.terms.components import Component, MarginScale, Profile, TermFit
from ogam_core.terms.smoothers import (
    JITTER,
    RidgeSmoother,
    Smoother,
    TermSums,
    Tuning,
)
from ogam_core.terms.specs import Call, TermSpec

# Further levels share one effect. Two factors this large already make a pair table of 134 MB.
MAX_LEVELS = 4096
OTHER = 0
# Empty text counts as missing, so no level has this name.
MISSING = ""
# So many levels, of which half have fewer rows than this, are better shrunk as a random effect.
MANY_LEVELS, THIN_ROWS = 20, 20
# When a factor overflows, it gives up its levels of one row and this share of its thinnest. New levels then
# take no more than this share, so that junk such as UUIDs cannot fill it again.
TRIAL_SHARE = 1 / 8
# The share of the penalty that every level gets. It keeps terms finite that separate the classes together.
_RESIDUAL_PENALTY = 1e-4
# The share for a level whose rows are all of one class. What holds it back is taken from the other levels.
_SEPARATED_PENALTY = 0.25


@register
@dataclass(frozen=True)
class FactorTerm(Term):
    levels: tuple[str, ...]
    is_text: bool = False  # whether it learned from strings, in which 1.1 and 1.10 are two levels
    merged: tuple[str, ...] = ()  # the first two spellings of a number that it has taken as one level

    kind = "factor"
    functions: ClassVar[tuple[str, ...]] = ("C", "factor", "as.factor")
    most_levels: ClassVar[int] = MAX_LEVELS
    reads: ClassVar[Kind] = "label"

    @classmethod
    def learn(
        cls, spec: TermSpec, has_missing: bool, column: Labels, plain: bool, mass: Floats | None
    ) -> Self:
        met = _in_order_of_arrival(column.codes, column, cls.most_levels)
        return cls(spec, has_missing, (), bool(column.is_text)).with_more_levels(met, cls.most_levels)

    def covering(self, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        is_distinct = len(self.index.places) == len(self.levels)
        if is_distinct and all(usage.term is self and not usage.coverage.new_levels for usage in usages):
            return self
        met = (each.term.levels + each.term.merged + each.coverage.new_levels for each in usages)
        levels, merged = self.index.extended(chain.from_iterable(met))
        if len(levels) > self.most_levels:
            levels = _with_room_made(levels, usages, self.most_levels)
        return self._having(levels, merged)

    def _having(self, levels: tuple[str, ...], merged: tuple[str, ...]) -> Self:
        """The term with these levels, which is itself if nothing is new."""
        merged = self.merged or merged
        is_same = levels == self.levels and merged == self.merged
        return self if is_same else replace(self, levels=levels, merged=merged)

    @property
    def size(self) -> int:
        return 1 + len(self.levels)

    @cached_property
    def index(self) -> LevelIndex:
        return LevelIndex(self.levels, self.is_text)

    def cell(self, name: str) -> int:
        """The name's cell, which is `OTHER` if it stands for no level."""
        level = self.index.find(name)
        return OTHER if level is None else 1 + self.index.places[level]

    def cells(self, names: Sequence[str], exactly: bool = False) -> np.ndarray:
        return (np.array(self.index.places_of(names, exactly), np.int32) + 1).astype(cell_type(self.size))

    def bin(self, column: Labels) -> Binned:
        return Binned(self.cells([*column.names, MISSING], bool(column.is_text))[column.codes])

    def survey(self, column: Labels, binned: Binned, stakes: Stakes) -> Coverage:
        new: tuple[str, ...] = ()
        if not binned.cells.all():
            # Those beyond the limit tell `covering` that there is no room, and it never takes them all.
            new = _in_order_of_arrival(column.codes[binned.cells == OTHER], column, self.most_levels + 1)
        if not self.merged:  # `covering` makes no level of a second spelling, but notes it in `merged`
            others = self.index.second_spellings(column.names)
            new += tuple(islice((name for name in others if column.names.index(name) in column.codes), 1))
        return replace(self._tallies(binned, stakes), new_levels=new)

    def _tallies(self, binned: Binned, stakes: Stakes) -> Coverage:
        """Each level's sums of weight and of each class, on which its penalty depends."""
        sides = np.array([sum_by_cell(binned.cells, side, self.size) for side in stakes.sides])
        if stakes.mass is None or stakes.is_count:
            return Coverage(sides=sides)
        return Coverage(surplus=sum_by_cell(binned.cells, stakes.mass - 1, self.size), sides=sides)

    @property
    def known_levels(self) -> tuple[str, ...]:
        return self.levels

    def levels_in(self, column: Labels) -> tuple[str, ...]:
        codes, first = np.unique(column.codes, return_index=True)
        in_order = codes[np.argsort(first)].tolist()
        names = (column.names[code] if code >= 0 else MISSING for code in in_order)
        is_number_for_text = self.is_text and not column.is_text
        return tuple(self.index.find(name) or name if is_number_for_text else name for name in names)

    def with_more_levels(self, met: Iterable[str], most: int) -> Self:
        levels, merged = self.index.extended(met)
        return self._having(levels[: max(most, len(self.levels))], merged)

    def respelled(self, spelling: Callable[[str], str]) -> Self:
        return replace(self, levels=tuple(map(spelling, self.levels)))

    def margin(self, cells: int, most_levels: int) -> Margin | None:
        own = np.arange(self.size)
        return Margin(np.where(own <= most_levels, own, OTHER), min(self.size, most_levels + 1))

    @cached_property
    def smoother(self) -> Smoother:
        return LevelSmoother()

    def only_grows_to(self, new: Self) -> bool:
        return new.levels[: len(self.levels)] == self.levels

    def relocation(self, new: Self, usage: TermUsage, parents: Sequence[ParentChange]) -> Relocation:
        move = reassignment(np.append(OTHER, new.cells(self.levels)), new.size)
        return Relocation(
            move,
            Coverage(**usage.coverage.moved(move.matrix)),
            lambda curve: (curve[np.append(OTHER, self.cells(new.levels))], 0.0),
        )

    def component(self, fit: TermFit) -> Component:
        return FactorComponent(self, fit)

    def doubts(self, sums: TermSums, tuning: Tuning, rows: float, is_separated: bool) -> list[str]:
        if not sums.counts[OTHER]:
            return []
        advice = (
            f" Write re({self.spec.variable}) to give each its own." if self.most_levels == MAX_LEVELS else ""
        )
        return [
            f"{self.spec.name} has over {self.most_levels:,} levels. Rare and late ones share one "
            f"effect.{advice}"
        ]

    def advice(self, sums: TermSums) -> list[str]:
        if not are_thin(sums.counts[1:]):
            return self._spelling_notes()
        return [
            *self._spelling_notes(),
            f"Half the levels of {self.spec.name} have under {THIN_ROWS} rows, so their effects may be "
            f"mostly noise. re({self.spec.variable}) would shrink them by as much as the data call for.",
        ]

    def _spelling_notes(self) -> list[str]:
        if not self.merged:
            return []
        return [
            f"In {self.spec.name}, {self.merged[0]} and {self.merged[1]} are the same number, and were taken "
            f"as one level. If they are two, as versions or codes may be, write them with a letter: "
            f"v{self.merged[1]}."
        ]


def are_thin(counts: np.ndarray) -> bool:
    """Whether levels with so many rows each would be better as a random effect."""
    return len(counts) >= MANY_LEVELS and bool(np.median(counts) < THIN_ROWS)


class LevelSmoother(RidgeSmoother):
    """Maximum likelihood, except for a level where that is infinite or unknown: that is penalised."""

    def ridge(self, sums: TermSums) -> Floats:
        counts, sides = sums.counts, sums.coverage.sides
        evidence = (sides.min(axis=0) if sides.size else 0.0) if sums.can_separate else counts
        doubt = (1 - evidence) * (1 - (1 - _SEPARATED_PENALTY) * np.minimum(counts, 1) * sums.can_separate)
        ridge = sums.penalty * np.maximum(doubt, _RESIDUAL_PENALTY)
        if sums.unit:  # a level of light rows is not held to the weight of the heavy ones
            ridge *= np.divide(
                sums.coverage.masses(counts), counts * sums.unit, np.ones(len(counts)), where=counts > 1e-100
            ).clip(1e-12, 1)
        return ridge + 1e3 * JITTER * sums.weights


class FactorComponent(Component):
    def __init__(self, term: FactorTerm, fit: TermFit) -> None:
        super().__init__(term, fit)
        if not self.sums.counts[OTHER]:
            self.values[OTHER] = 0.0

    def scale(self, margin: Margin) -> MarginScale:
        def locate(column: Labels) -> list[tuple[np.ndarray, Floats]]:
            cells = margin.cells[self.term.bin(column).cells]
            return [(np.maximum(cells - 1, 0), (cells != OTHER).astype(float))]

        levels = self.term.index.plain_names()[: margin.size - 1]
        missing = levels.index(MISSING) if MISSING in levels else None
        return MarginScale(np.arange(1, margin.size), locate, {"levels": levels, "missing": missing})

    def _add_effect(self, margin: Margin, values: Floats, mean: float) -> None:
        super()._add_effect(margin, values, mean)
        if not self.sums.counts[OTHER]:
            self.values[OTHER] = 0.0

    def unfamiliar(self, column: Labels) -> np.ndarray | None:
        return self.term.bin(column).cells == OTHER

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
        effects = dict(zip(self.term.index.plain_names(), self.values[1:].tolist(), strict=True))
        other = float(self.values[OTHER])
        missing = effects.pop(MISSING, other) if self.term.has_missing else None
        return {"levels": list(effects), "y": list(effects.values()), "other": other, "missing": missing}


def _in_order_of_arrival(codes: np.ndarray, column: Labels, most: int) -> tuple[str, ...]:
    """The levels of these codes, as they first occur. Of very many, it gives the `most` commonest."""
    used, first, counts = np.unique(codes, return_index=True, return_counts=True)
    is_crowded = len(used) > most * TRIAL_SHARE
    order = np.lexsort((first, -counts))[:most] if is_crowded else np.argsort(first)
    return tuple(column.names[code] if code >= 0 else MISSING for code in used[order].tolist())


def _with_room_made(levels: tuple[str, ...], usages: Sequence[TermUsage], most: int) -> tuple[str, ...]:
    """Those of too many levels that keep a cell. The rows of the others join the cell `OTHER`."""
    counts: Counter[str] = Counter()
    for usage in usages:
        counts.update(dict(zip(usage.term.levels, usage.counts[1:].tolist(), strict=True)))
    trial = int(most * TRIAL_SHARE)
    ranked = sorted(counts, key=counts.__getitem__)[::-1][:most]  # of equals, the newer first
    kept = {level for level in ranked[: most - trial] if counts[level] > 1.5}
    kept.update(level for level in ranked[most - trial :] if counts[level] >= THIN_ROWS)
    new = [level for level in levels if level not in counts][: min(trial, most - len(kept))]
    return (*(level for level in levels if level in kept), *new)


def as_factor(variable: Variable) -> TermSpec:
    return FactorTerm.specified(Call("C", (variable,)))
