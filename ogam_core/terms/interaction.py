"""An interaction: a cell for each pair of its two margins' cells, then one for rows that came before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ogam_core.errors import InputError
from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.terms.base import Layout, Term, register
from ogam_core.terms.cells import (
    Binned,
    Coverage,
    Margin,
    Move,
    ParentChange,
    Relocation,
    TermUsage,
    cell_type,
    cosines,
    joining,
)
from ogam_core.terms.components import Component, TermFit
from ogam_core.terms.smoothers import TermSums, Tuning
from ogam_core.terms.specs import InteractionSpec
from ogam_core.terms.surface import SurfaceComponent
from ogam_core.terms.surface_smoother import SurfaceSmoother

# The cells along a smooth margin: when both are smooth, and when only one is.
SURFACE_CELLS, CURVE_CELLS = 32, 64
# Later levels of a factor have no interaction of their own.
MOST_LEVELS = 1024
# For the drift signal, each margin is joined into this many cells.
_COARSE_CELLS = 6
# An effect is sought in products of so many waves along an axis, or of so many of the commonest levels.
_WAVES, _LEVELS_TESTED = (1, 3, 7), 32


@register
@dataclass(frozen=True)
class InteractionTerm(Term):
    mains: tuple[Term, Term]
    cells: int  # along a smooth margin

    kind = "interaction"
    functions = ()
    is_learned = True

    @classmethod
    def of(cls, layout: Layout, parents: tuple[int, int], cells: int | None = None) -> Self:
        mains = layout[parents[0]], layout[parents[1]]
        cells = cells or (SURFACE_CELLS if all(each.has_bandwidth for each in mains) else CURVE_CELLS)
        return cls(
            InteractionSpec((mains[0].spec, mains[1].spec), parents), mains[0].has_missing, mains, cells
        )

    def on(self, layout: Layout) -> Self:
        """The same interaction, of the main terms as they are in this layout."""
        new = self.of(layout, self.spec.parents, self.cells)
        return self if new == self else new

    @property
    def parents(self) -> tuple[int, ...]:
        return self.spec.parents

    @cached_property
    def sides(self) -> tuple[Margin, Margin]:
        first, second = (each.margin(self.cells, MOST_LEVELS) for each in self.mains)
        if first is None or second is None:
            raise InputError(
                f"{self.spec} cannot be an interaction. Each side must be s(x), C(g) or a plain x."
            )
        return first, second

    @property
    def size(self) -> int:
        return self.sides[0].size * self.sides[1].size + 1

    @property
    def has_multiplier(self) -> bool:
        return any(each.has_multiplier for each in self.mains)

    def bin(self, column: tuple[Binned, Binned]) -> Binned:
        (first, second), kind = self.sides, cell_type(self.size)
        cells = (first.cells * second.size).astype(kind).take(column[0].cells)
        cells += second.cells.astype(kind).take(column[1].cells)
        values = [each.values for each in column if each.values is not None]
        return Binned(cells, np.prod(values, axis=0) if values else None)

    @cached_property
    def smoother(self) -> SurfaceSmoother:
        return surface_smoother(self.mains, self.sides)

    def component(self, fit: TermFit) -> Component:
        return SurfaceComponent(self, fit)

    def doubts(self, sums: TermSums, tuning: Tuning, rows: float, is_separated: bool) -> list[str]:
        return [
            f"In {self.spec.name}, only the first {MOST_LEVELS:,} levels of {main.spec.name} have an "
            "effect of their own."
            for main, side in zip(self.mains, self.sides, strict=True)
            if not side.ordered and side.size < main.size
        ]

    def only_grows_to(self, new: Self) -> bool:
        return all(old.only_grows_to(fresh) for old, fresh in zip(self.mains, new.mains, strict=True))

    def can_move_to(self, new: Self, sums: Floats) -> bool:
        """Whether its rows can keep their cells. If not, they must all go to the spare one.

        A multiplier's new centre is made up from the main effects' sums, which hold the spare cell's rows
        too.
        """
        recentred = any(
            old.has_multiplier and old != fresh for old, fresh in zip(self.mains, new.mains, strict=True)
        )
        return not (recentred and sums[-1])

    def relocation(self, new: Self, usage: TermUsage, parents: Sequence[ParentChange]) -> Relocation:
        """How its rows pass to new cells: as the product of its margins' moves φ ← M φ + s."""
        sides = list(zip(parents, self.sides, new.sides, strict=True))
        first, second = (parent.on_margins(old, fresh) for parent, old, fresh in sides)
        matrix = sparse.block_diag([sparse.kron(first.matrix, second.matrix), [[1.0]]], format="csr")
        carries = [_carrying(*side, move) for side, move in zip(sides, (first, second), strict=True)]

        def carry(curve: Floats) -> tuple[Floats, float]:
            surface = carries[0] @ curve[:-1].reshape(self.smoother.shape) @ carries[1].T
            return np.append(surface, curve[-1]), 0.0

        shifts = [
            each.shift if each.shift is not None and each.shift.any() else None for each in (first, second)
        ]
        if shifts[0] is None and shifts[1] is None:
            has_moved = any(old.ordered and parent.old.term != parent.new.term for parent, old, _ in sides)
            return Relocation(Move(matrix), Coverage(), carry, is_rough=has_moved)
        s, t = (
            np.zeros(side.size) if each is None else each
            for each, side in zip(shifts, new.sides, strict=True)
        )
        borrowed = (
            sparse.kron(first.matrix @ joining(self.sides[0]), t[:, None]),
            sparse.kron(s[:, None], second.matrix @ joining(self.sides[1])),
        )
        spare = [
            sparse.vstack([each, sparse.csr_array((1, each.shape[1]))], format="csr") for each in borrowed
        ]
        return Relocation(
            Move(matrix, np.append(np.outer(s, t), 0), dict(zip(self.parents, spare, strict=True))),
            Coverage(),
            carry,
        )

    @cached_property
    def coarse(self) -> loops.Indices:
        first, second = (
            np.arange(side.size) * _COARSE_CELLS // side.ordered
            if side.ordered
            else np.arange(side.size) % (_COARSE_CELLS + 2)
            for side in self.sides
        )
        cells = np.add.outer(first * (second.max() + 1), second).ravel()
        return np.append(cells, cells.max() + 1)

    def contrasts(self, sums: TermSums) -> list[Any]:
        weights, has_main = sums.weights[:-1].reshape(self.smoother.shape), self.smoother.has_main
        first, second = (_waves(side, weights.sum(axis=1 - axis)) for axis, side in enumerate(self.sides))
        ranks = np.maximum.outer(first[1], second[1]).ravel()
        products = sparse.kron(first[0], second[0], format="csc")
        ones, eyes = (
            [make(side.size) for side in self.sides] for make in (lambda n: np.ones((n, 1)), sparse.eye_array)
        )
        alone = [sparse.kron(eyes[0], ones[1])] * has_main[0] + [sparse.kron(ones[0], eyes[1])] * has_main[1]
        allowed = sparse.block_diag(
            [sparse.hstack([*alone, sparse.csr_array((self.size - 1, 0))]), [[1.0]]], format="csr"
        )
        groups = (products[:, np.flatnonzero(ranks == rank)] for rank in range(len(_WAVES)))
        return [
            allowed,
            *(sparse.vstack([each, sparse.csr_array((1, each.shape[1]))], format="csr") for each in groups),
        ]


def surface_smoother(mains: Sequence[Term], sides: Sequence[Margin]) -> SurfaceSmoother:
    first, second = ((side.size, side.ordered, side.cyclic) for side in sides)
    return SurfaceSmoother((first, second), (not mains[1].has_multiplier, not mains[0].has_multiplier))


def with_mains(layout: Layout, mains: Sequence[Term]) -> Layout:
    """These main terms, then the layout's interactions made from them."""
    return (*mains, *(term.on(tuple(mains)) for term in interactions(layout).values()))


def interactions(layout: Layout) -> dict[int, InteractionTerm]:
    """The layout's interactions by their places, which come after all the main terms'."""
    return {j: term for j, term in enumerate(layout) if isinstance(term, InteractionTerm)}


def _carrying(parent: ParentChange, old: Margin, new: Margin, move: Move) -> Floats:
    """(new cells, old cells): a function of the margin, read where the new cells' rows lie."""
    if not old.ordered:
        return np.eye(old.size) if parent.old.term.has_multiplier else move.matrix.toarray()
    matrix = np.eye(old.size)
    held = np.flatnonzero(np.bincount(old.cells, parent.old.counts)[: old.ordered] > 1e-100)
    if len(held) and parent.old.term != parent.new.term:
        was, now = (
            each.term.places(side, each.coverage, each.counts)
            for each, side in ((parent.old, old), (parent.new, new))
        )
        matrix[: old.ordered] = 0.0
        for cell, unit in zip(held, np.eye(len(held)), strict=True):
            matrix[: old.ordered, cell] = np.interp(now, was[held], unit)
    return matrix


def _waves(side: Margin, weights: Floats) -> tuple[Any, np.ndarray]:
    """Functions of one margin, and the first group of contrasts in which each is tried."""
    if not side.ordered:
        common = np.argsort(-weights, kind="stable")[:_LEVELS_TESTED]
        return sparse.eye_array(side.size).tocsc()[:, common], np.zeros(len(common), int)
    waves = np.pad(cosines(weights[: side.ordered], _WAVES[-1]), ((0, side.size - side.ordered), (0, 0)))
    ranks = np.searchsorted(_WAVES, np.arange(1, _WAVES[-1] + 1))
    return np.column_stack([waves, np.eye(side.size)[:, side.ordered :]]), np.append(
        ranks, [1] * (side.size - side.ordered)
    )
