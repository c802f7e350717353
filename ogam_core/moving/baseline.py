"""Rows as the moving effects see them: when they happened, and what the long-run model expects of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.durations import HOUR
from ogam_core.data.rows import Rows
from ogam_core.data.steps import StepNumbers, Steps
from ogam_core.model.families import Family
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.terms import Layout
from ogam_core.terms.base import COARSE_CELLS
from ogam_core.terms.components import Component
from ogam_core.terms.level import LevelTerm

# Within its step, a row's time is kept to the nearest of so many slots, or to the hour if that is finer.
SLOTS_A_STEP = 24
# A curve can move in about this many stretches of its axis, and a factor in each of its coarse cells.
CURVE_CELLS = 8
TERM_CELLS = COARSE_CELLS + 1


class LongRun(Protocol):
    """The long-run model. A scorer is one."""

    @property
    def spec(self) -> Spec: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def components(self) -> list[Component]: ...
    @property
    def intercept(self) -> float: ...
    @property
    def null(self) -> float: ...
    @property
    def bounds(self) -> tuple[float, float]: ...
    @property
    def family(self) -> Family: ...
    def parts(self, rows: Rows) -> list[Floats]: ...
    def long_run_eta(self, rows: Rows) -> Floats: ...


def slots_a_step(steps: Steps) -> int:
    return max(SLOTS_A_STEP, round(steps.seconds / HOUR))


def slots_of(steps: Steps, rows: Rows) -> StepNumbers:
    assert rows.time is not None
    # The nudge keeps a time on the very edge of a slot from being rounded into the one before.
    return np.floor(steps.positions(rows.time) * slots_a_step(steps) + 1e-4).astype(np.int64)


def moving_terms(spec: Spec) -> dict[int, str]:
    """The terms whose effects can move, by their places: those of the formula, with the interactions last."""
    terms: list[Any] = [*spec.terms, *spec.parsed.interactions]
    return {j: term.name for j, term in enumerate(terms) if term.kind != LevelTerm.kind}


def grouped_terms(spec: Spec) -> list[int]:
    """The places of the main terms among those. Each is also a grouping of the rows."""
    return [j for j in moving_terms(spec) if j < len(spec.parsed.terms)]


@dataclass(frozen=True)
class Baseline:
    steps: StepNumbers  # (rows,)
    slots: StepNumbers  # (rows,) counted from the same start as the steps
    series: Labels | None
    eta: Floats  # (rows,) the long-run prediction, with its offset
    offset: Floats  # (rows,)
    effects: Floats  # (rows, moving terms) each term's part in it
    shapes: Floats  # (rows, moving terms) the same, scaled to a standard deviation of 1
    cells: np.ndarray  # (rows, grouped terms) below TERM_CELLS

    @classmethod
    def of(cls, long_run: LongRun, rows: Rows, steps: Steps) -> "Baseline":
        count, parts, places = slots_a_step(steps), long_run.parts(rows), list(moving_terms(long_run.spec))
        slots = slots_of(steps, rows)
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
        eta = sum(parts, long_run.intercept + offset).clip(*long_run.bounds)
        effects = _side_by_side([parts[j] for j in places], len(rows), float)
        sizes = np.array([long_run.components[j].size or np.inf for j in places])
        cells = [term_cells(long_run.layout[j], rows.covariates[j]) for j in grouped_terms(long_run.spec)]
        return cls(
            slots // count,
            slots,
            rows.series,
            eta,
            offset,
            effects,
            effects / sizes,
            _side_by_side(cells, len(rows), np.int32),
        )

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: slice | np.ndarray) -> "Baseline":
        columns: list[Any] = [None if each is None else each[rows] for each in vars(self).values()]
        return Baseline(*columns)

    @staticmethod
    def concatenate(parts: Sequence["Baseline"]) -> "Baseline":
        return Baseline(*map(joined, zip(*(vars(part).values() for part in parts), strict=True)))


def joined(columns: Sequence[Any]) -> Any:
    """Arrays or labels, end to end. None if the column is absent."""
    if columns[0] is None:
        return None
    return Rows.concatenate([Rows((each,), np.zeros(0)) for each in columns]).covariates[0]


def looked_up(series: Labels, table: Mapping[str, Any], default: float) -> np.ndarray:
    """Each row's entry in a table by series. Only the names that these rows use are looked up."""
    values = np.full(len(series.names) + 1, default)
    used = np.flatnonzero(np.bincount(series.codes + 1)[1:]).tolist()
    values[used] = [table.get(series.names[code], default) for code in used]
    values[-1] = table.get("", default)  # the series is missing
    return values[series.codes]


def term_cells(term: Any, column: Any) -> np.ndarray:
    """Each row's cell in the grouping of this term."""
    coarse = term.coarse // (COARSE_CELLS // CURVE_CELLS) if term.has_bandwidth else term.coarse
    return coarse.take(term.bin(column).cells)


def _side_by_side(columns: Sequence[np.ndarray], rows: int, kind: type) -> np.ndarray:
    """(rows, columns), with each column whole in memory, as they are mostly used."""
    return np.array(columns, kind).reshape(len(columns), rows).T
