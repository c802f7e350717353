"""Tables that take in new levels as they meet them, for rows that are costly to read again.

A new level is expanded at the effect of the cell for all other levels, as it would be in a second reading.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.tables.bin_tables import Residuals, Tables, coarsened
from ogam_core.tables.moments import Curves
from ogam_core.tables.relayout import Relayout
from ogam_core.tables.tabulation import TILE_ROWS, Plan, Tabulation
from ogam_core.terms import Layout
from ogam_core.terms.factor import OTHER

# The most levels that each factor may come to, by its place.
Rooms = dict[int, int]

# Workers do not check their memory, so a factor may only double, and then gain so many more levels.
SPARE_LEVELS = 256


def rooms_in(layout: Layout) -> Rooms:
    """The most levels that each factor may reach within one block.

    A factor in an interaction is left out, since new levels would change the interaction's cells too.
    """
    parents = {j for term in layout for j in term.parents}
    return {
        j: min(2 * len(term.known_levels) + SPARE_LEVELS, term.most_levels)
        for j, term in enumerate(layout)
        if term.most_levels and j not in parents
    }


class GrowingTabulation:
    """A tabulation whose factors gain cells for new levels.

    Rows with new levels are set aside. When they are many, or at the end, the layout grows for them.
    """

    def __init__(self, plan: Plan, rooms: Rooms) -> None:
        self._plan, self._rooms = plan, rooms
        self._tabulation, self._has_rows = Tabulation(plan), False
        self._earlier: list[Tables] = []
        self._aside: list[Rows] = []

    def add(self, rows: Rows) -> None:
        is_new = np.zeros(len(rows), bool)
        for j, room in self._rooms.items():
            if len(self._plan.layout[j].known_levels) < room:
                is_new |= self._plan.layout[j].bin(rows.covariates[j]).cells == OTHER
        if rows.weight is not None:
            is_new &= rows.weight > 0
        if is_new.any():
            self._aside.append(Rows.concatenate([rows[is_new]]))  # a copy, without unused levels
            rows = rows[~is_new]
        if len(rows):
            self._tabulation.add(rows)
            self._has_rows = True
        if sum(map(len, self._aside)) >= TILE_ROWS:
            self._grow()

    def tables(self) -> Tables | None:
        """The tables of all the rows added, or None if there were none."""
        if self._aside:
            self._grow()
        return total([*self._earlier, self._tabulation.tables()], self._rooms) if self._has_rows else None

    def _grow(self) -> None:
        rows, plan = Rows.concatenate(self._aside), self._plan
        met = {j: plan.layout[j].levels_in(rows.covariates[j]) for j in self._rooms}
        layout = _widened(plan.layout, met, self._rooms)
        curves = tuple(
            np.pad(curve, (0, term.size - len(curve)), constant_values=curve[OTHER])
            for term, curve in zip(layout, plan.curves.terms, strict=True)
        )
        if self._has_rows:
            self._earlier = [total([*self._earlier, self._tabulation.tables()], self._rooms)]
        self._plan = replace(plan, layout=layout, curves=Curves(plan.curves.intercept, curves))
        self._tabulation, self._has_rows, self._aside = Tabulation(self._plan), True, []
        self._tabulation.add(rows)


def total(parts: Sequence[Tables], rooms: Rooms) -> Tables:
    """The sum of tables that grew from one plan."""
    met = {j: [level for part in parts[1:] for level in part.layout[j].known_levels] for j in rooms}
    layout = _widened(parts[0].layout, met, rooms)
    return Tables.total([with_levels(part, layout) for part in parts])


def fitted_to(block: Tables, plan: Plan) -> Tables | None:
    """A block's tables on the cells of a later plan, and after those the levels that only the block has.

    None if more than levels sets them apart, or if some of the block's found no room.
    """
    rooms, layout = rooms_in(plan.layout), plan.layout
    if len(block.layout) != len(layout) or any(each.new_levels for each in block.coverage):
        return None
    if any(j not in rooms and term != layout[j] for j, term in enumerate(block.layout)):
        return None
    met = {j: _levels_with_rows(block, j) for j in rooms}
    found = with_levels(block, _widened(layout, met, rooms))
    if any(each.new_levels for each in found.coverage) or found.residuals is None:
        return None
    # A level that the model has learned meanwhile is tested on that, or it would seem to have drifted.
    terms = [curve.copy() for curve in found.curves.terms]
    for j in rooms:
        known, curve = layout[j].known_levels, found.curves.terms[j]
        learned = 1 + np.flatnonzero(curve[1 : 1 + len(known)] == curve[OTHER])
        terms[j][learned] = plan.curves.terms[j][learned]
    score = coarsened(found.scores(Curves(found.curves.intercept, tuple(terms))), found.layout)
    return replace(found, residuals=replace(found.residuals, score=score))


def only_adds_levels(old: Layout, new: Layout) -> bool:
    rooms = rooms_in(old)
    return len(old) == len(new) and all(
        term.only_grows_to(new[j]) if j in rooms else term == new[j] for j, term in enumerate(old)
    )


def with_levels(tables: Tables, layout: Layout) -> Tables:
    """The tables on a layout that differs only in its levels. Levels that it lacks are noted as new."""
    if layout == tables.layout:
        return tables
    moved = Relayout(tables, layout, tables.curves).tables()
    coverage = list(moved.coverage)
    for j, term in enumerate(layout):
        if term.most_levels:
            kept = set(term.known_levels)
            lost = tuple(level for level in _levels_with_rows(tables, j) if level not in kept)
            coverage[j] = replace(coverage[j], new_levels=lost + tables.coverage[j].new_levels)
    residuals = None
    if tables.residuals and moved.squares:
        score, squared = (coarsened(each, layout) for each in (moved.scores(moved.curves), moved.squares))
        residuals = Residuals(score, squared, tables.residuals.sample)
    return replace(moved, coverage=tuple(coverage), residuals=residuals)


def _levels_with_rows(tables: Tables, j: int) -> list[str]:
    levels = tables.layout[j].known_levels
    return [levels[at] for at in np.flatnonzero(tables.counts[j][1:]).tolist()]


def _widened(layout: Layout, met: Mapping[int, Sequence[str]], rooms: Rooms) -> Layout:
    """The layout with cells for the levels that each factor has met, as far as its room goes."""
    return tuple(
        term.with_more_levels(met[j], rooms[j]) if met.get(j) else term for j, term in enumerate(layout)
    )
