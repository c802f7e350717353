"""What every kind of term provides, and the register of the kinds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from scipy.sparse import csr_array, eye_array

from ogam_core.data.columns import Kind
from ogam_core.errors import InputError
from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.pair_tables import SparseTable, as_dense, as_matrix
from ogam_core.terms.cells import Binned, Coverage, Margin, ParentChange, Relocation, Stakes, TermUsage
from ogam_core.terms.components import Component, TermFit
from ogam_core.terms.kernel_smoother import KernelSmoother
from ogam_core.terms.smoothers import RidgeSmoother, Smoother, TermSums, Tuning
from ogam_core.terms.specs import Call, TermSpec

# The second-order statistics and the drift signal join each term's cells into this many. With 8 or 16 the
# second order is unstable on correlated covariates.
COARSE_CELLS = 32


@dataclass(frozen=True)
class Term(ABC):
    """A binning, which takes a row to a cell, with the smoother and the component that suit its cells.

    A kind with fixed cells needs `kind`, `functions`, `size` and `bin`. Its fields are stored by name.
    """

    spec: Any  # a TermSpec
    has_missing: bool

    kind: ClassVar[str]  # also its tag in a store
    functions: ClassVar[tuple[str, ...]]  # its spellings in a formula, the usual one first
    reads: ClassVar[Kind] = "number"
    has_bandwidth: ClassVar[bool] = False  # whether its smoother is a KernelSmoother
    is_learned: ClassVar[bool] = False  # whether it is a LearnedSmoother
    most_levels: ClassVar[int] = 0  # above 0 if it has a cell for each level, and gains more as they arrive
    # How many times further than other terms it may move before a block is tabulated again.
    move_tolerance: ClassVar[float] = 1.0

    @classmethod
    def specified(cls, call: Call) -> TermSpec:
        """What a call of one of its functions means."""
        if len(call.variables) != 1 or call.options:
            raise InputError(f"{call.text} must hold one column and nothing else.")
        return TermSpec(cls.kind, call.variables[0], cls.functions[0])

    @classmethod
    def learn(cls, spec: Any, has_missing: bool, column: Any, plain: bool, mass: Floats | None) -> Self:
        """The term for these first rows, each standing for `mass` rows.

        If `plain`, only their extremes count.
        """
        return cls(spec, has_missing)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of cells."""

    @property
    def parents(self) -> tuple[int, ...]:
        """The places of the terms that it is made from.

        It is given theirs in place of a column of its own.
        """
        return ()

    @property
    def has_multiplier(self) -> bool:
        """Whether a row counts in its cell by some value, and not by 1."""
        return False

    @abstractmethod
    def bin(self, column: Any) -> Binned: ...

    def survey(self, column: Any, binned: Binned, stakes: Stakes) -> Coverage:
        return Coverage()

    def unseen(self) -> Coverage:
        """The survey of no rows."""
        return Coverage()

    @property
    def has_moving_cells(self) -> bool:
        """Whether new cells cost old rows some precision, so that they are considered only now and then."""
        return False

    def covering(self, usages: Sequence[TermUsage], growing: tuple[bool, bool] = (False, False)) -> Self:
        """A term that suits all these rows: this one, if it will do."""
        return self

    def refined(self, bandwidth: float) -> Self:
        """The term with finer cells, if this bandwidth calls for them."""
        return self

    @property
    def known_levels(self) -> tuple[str, ...]:
        """The levels of its cells from 1 on. Cell 0 then holds all other levels."""
        return ()

    def levels_in(self, column: Any) -> tuple[str, ...]:
        """The levels that occur in a column, in order of arrival."""
        return ()

    def with_more_levels(self, met: Iterable[str], most: int) -> Self:
        """The term with a cell for each new level in `met`, up to `most` levels in all."""
        return self

    def respelled(self, spelling: Callable[[str], str]) -> Self:
        """The term with any levels renamed. Two may then have one name."""
        return self

    def margin(self, cells: int, most_levels: int) -> Margin | None:
        """Its side of an interaction, with so many cells along an axis. None if it cannot have one."""
        return None

    def places(self, margin: Margin, coverage: Coverage, counts: Floats) -> Floats:
        """Where each of the margin's ordered cells lies: at the mean of its rows, if it has any."""
        return np.zeros(0)

    def contrasts(self, sums: TermSums) -> list[Any]:
        """Groups of functions of its cells, each (cells, functions), in which to look for any effect.

        The first group is allowed for and not tested. With no groups, the cells are tested as a random
        effect.
        """
        return [np.zeros((self.size, 0)), eye_array(self.size).tocsr()]

    def one_sided_contrasts(self, sums: TermSums) -> Floats | None:
        """For a constrained term, (cells, functions) along which any effect that it can have is positive.

        They are tested in place of `contrasts`, and the first is the likeliest.
        """
        return None

    def only_grows_to(self, new: Self) -> bool:
        """Whether `new` has the same cells first, so that smoothed statistics need only be padded."""
        return self == new

    def relocation(self, new: Self, usage: TermUsage, parents: Sequence[ParentChange]) -> Relocation:
        """How the rows binned so far pass into the cells of `new`, which `covering` gave."""
        raise NotImplementedError

    @cached_property
    def smoother(self) -> Smoother:
        return RidgeSmoother()

    def component(self, fit: TermFit) -> Component:
        return Component(self, fit)

    def doubts(self, sums: TermSums, tuning: Tuning, rows: float, is_separated: bool) -> list[str]:
        """A sentence for anything in its rows that makes its effect doubtful."""
        return []

    def advice(self, sums: TermSums) -> list[str]:
        """A sentence for anything that would suit its rows better."""
        return []

    def held(self, curve: Floats, counts: Floats) -> Floats:
        """The curve as it predicts, in cells that no row has reached too."""
        return curve

    @cached_property
    def coarse(self) -> loops.Indices:
        """Each cell's coarse cell."""
        return np.arange(self.size) % COARSE_CELLS

    @cached_property
    def coarse_size(self) -> int:
        return int(self.coarse.max()) + 1

    def joined(self, table: Any, weight: Floats | None = None) -> Floats:
        """The weighted sum, in each coarse cell, of a table with a row for each cell."""
        weight = np.ones(self.size) if weight is None else weight
        if isinstance(table, SparseTable):
            return as_dense(self.coarsening(weight) @ as_matrix(table))
        if table.ndim == 1:
            return np.bincount(self.coarse, table * weight).astype(float, copy=False)
        sums = np.zeros((self.coarse_size, table.shape[1]))
        loops.add_rows(sums, self.coarse, np.ascontiguousarray(table), np.arange(self.size), weight)
        return sums

    def coarsening(self, weight: Floats | None = None) -> csr_array:
        """(coarse cells, cells), with a 1, or the cell's weight, where the cell is in the coarse cell."""
        weight = np.ones(self.size) if weight is None else weight
        return csr_array((weight, (self.coarse, np.arange(self.size))), (self.coarse_size, self.size))

    def estimation_error(self, new: Floats, old: Floats, penalty: float) -> Floats:
        """By coarse cell, the variance of new rows' score that is due to an estimate from the old ones.

        `new` and `old` are the information in each cell.
        """
        return np.zeros(self.coarse_size) if self.has_multiplier else self.joined(new**2 / (old + penalty))


Layout: TypeAlias = tuple[Term, ...]
SomeTerm = TypeVar("SomeTerm", bound=type[Term])

KINDS: dict[str, type[Term]] = {}
FUNCTIONS: dict[str, type[Term]] = {}


def register(term: SomeTerm) -> SomeTerm:
    """A class decorator, which makes a kind of term known to formulas and to stores."""
    KINDS[term.kind] = term
    FUNCTIONS.update(dict.fromkeys(term.functions, term))
    return term


def kernel_smoothers(layout: Layout) -> dict[int, KernelSmoother]:
    """The smoothers that have a bandwidth, by their terms' places."""
    return {j: term.smoother for j, term in enumerate(layout) if isinstance(term.smoother, KernelSmoother)}


def given_to(layout: Layout, j: int, items: Sequence[Any]) -> Any:
    """Term j's own, of one item for each main term; or its parents', if it is an interaction."""
    parents = layout[j].parents
    return tuple(items[k] for k in parents) if parents else items[j]
