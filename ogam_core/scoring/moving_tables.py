"""The moving effects as look-up tables, for the export. They cover the present step and those that follow.

Within one step the correction is a value for each series and slot of time, plus for each term a value for its
cell and a multiple of its own effect. So the tables are exact, and are filled by forecasting made-up rows.
"""

from typing import Any

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.durations import HOUR
from ogam_core.data.steps import Steps
from ogam_core.moving.baseline import (
    TERM_CELLS,
    Baseline,
    LongRun,
    grouped_terms,
    moving_terms,
    slots_a_step,
    term_cells,
)
from ogam_core.moving.correction import LEADS
from ogam_core.moving.effects import MovingEffects
from ogam_core.numerics.arrays import Floats

# The tables reach as many steps ahead as about this many numbers allow, and always to the next step.
MOST_NUMBERS = 200_000
_LARGEST = 1e30


def moving_tables(long_run: LongRun, moving: MovingEffects) -> dict[str, Any]:
    spec, count, latest = long_run.spec, slots_a_step(moving.steps), moving.latest(long_run)
    names, terms = latest.series.names, list(moving_terms(spec))
    first = moving.closed.last + 1 if moving.closed.last is not None else int(moving.open_steps[0])
    a_step = (len(names) + 2) * count + len(terms) * (TERM_CELLS + 1)
    ahead = int(np.clip(MOST_NUMBERS // a_step, 1, LEADS[-1]))
    # Steps without rows may lie between the last that is closed and the present.
    steps = np.arange(max(first, moving.now - ahead), moving.now + 1 + ahead)
    slots = np.arange(steps[0] * count, (steps[-1] + 1) * count)

    # An unknown series comes first. No level's name begins with a space.
    series = Labels(np.arange(len(names) + 1).repeat(len(slots)), (" ", *names)) if spec.series else None
    by_slot = _parts(long_run, moving, np.tile(slots, len(names) + 1), series)[:, : -len(terms) or None]
    by_slot = by_slot.sum(axis=1).reshape(len(names) + 1, -1)
    starts = (steps * count).repeat(TERM_CELLS + 1)
    series = Labels(np.zeros(len(starts), int), (" ",)) if spec.series else None
    by_term = _parts(long_run, moving, starts, series, in_every_cell=True)
    by_term = by_term[:, by_term.shape[1] - len(terms) :].reshape(len(steps), TERM_CELLS + 1, len(terms))
    return {
        "time": spec.time,
        "series": [{"column": name, "transform": None} for name in spec.series],
        "since": float(moving.steps.starts(np.array([first]))[0]),
        "slots": count,
        "edges": _slot_edges(moving.steps, np.r_[slots, slots[-1] + 1]).tolist(),
        "other": by_slot[0].tolist(),
        "by_series": dict(zip(names, by_slot[1:].tolist(), strict=True)),
        "terms": {
            long_run.layout[j].spec.name: _term_table(long_run, j, by_term[:, :, at])
            for at, j in enumerate(terms)
        },
    }


def _slot_edges(steps: Steps, slots: np.ndarray) -> Floats:
    """The first instant that is in each slot or a later one. A slot that the clocks skip has no length."""
    count = slots_a_step(steps)
    near = steps.starts(slots / count)
    low, high = near - 2 * HOUR - steps.seconds / count, near + 2 * HOUR
    while (((middle := (low + high) / 2) > low) & (middle < high)).any():
        is_reached = steps.positions(middle) * count + 1e-4 >= slots
        low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
    return high


def _parts(
    long_run: LongRun,
    moving: MovingEffects,
    slots: np.ndarray,
    series: Labels | None,
    in_every_cell: bool = False,
) -> Floats:
    """The correction's parts for rows in which every term has the effect 0, and is in its first cell.

    With `in_every_cell`, the rows go through the cells in turn, and each turn ends with an effect of 1.
    """
    terms, turn = moving_terms(long_run.spec), np.arange(len(slots)) % (TERM_CELLS + 1) * in_every_cell
    effects = (turn == TERM_CELLS)[:, None] * np.ones(len(terms))
    sizes = np.array([long_run.components[j].size or np.inf for j in terms])
    cells = (turn % TERM_CELLS)[:, None].repeat(len(grouped_terms(long_run.spec)), axis=1)
    zeros, steps = np.zeros(len(slots)), slots // slots_a_step(moving.steps)
    rows = Baseline(steps, slots, series, zeros, zeros, effects, effects / sizes, cells)
    return moving.forecast(long_run, rows).parts


def _term_table(long_run: LongRun, j: int, parts: Floats) -> dict[str, Any]:
    """`parts` is (steps, cells + 1), from the rows that `_parts` takes through every cell."""
    term: Any = long_run.layout[j]
    table: dict[str, Any] = {"gain": (parts[:, -1] - parts[:, 0]).tolist()}
    if term.parents:
        return table | {"y": parts[:, :1].tolist()}
    if term.reads == "label":
        cells = term.coarse
        missing = term_cells(term, Labels(np.array([-1]), ()))
        table |= {"levels": list(term.levels), "cells": cells[1:].tolist()}
    else:
        cells = term_cells(term, np.array([np.nan if term.has_missing else _LARGEST]))
        missing, table["edges"] = cells, _cell_edges(term).tolist()
    used = max(int(cells.max()), len(table.get("edges", ()))) + 1
    return table | {"missing": int(missing[0]) if term.has_missing else None, "y": parts[:, :used].tolist()}


def _cell_edges(term: Any) -> Floats:
    """The least value in each of a term's cells but the first. It is found by halving, so it is exact."""
    if not term.has_bandwidth:
        return np.zeros(0)
    first, last = term.axis.edges[[0, -1]]
    wanted = np.arange(1, term_cells(term, np.array([np.nextafter(last, first)]))[0] + 1)
    low, high = np.full(len(wanted), first), np.full(len(wanted), np.nextafter(last, first))
    while (((middle := (low + high) / 2) > low) & (middle < high)).any():
        is_reached = term_cells(term, middle) >= wanted
        low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
    return high
