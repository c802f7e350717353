"""Joining the old periods of a model with `time`, so that its tables stop growing with the stream's age."""

from dataclasses import replace

import numpy as np

from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.terms.cells import reassignment
from ogam_core.terms.level import level_place

# When more periods than this hold rows, neighbours are joined until about half as many do.
MOST_PERIODS = 384
# So many of the latest are left alone, since rows may still arrive for them.
_OPEN_PERIODS = 16


def folded(tables: Tables) -> Tables:
    """The tables with runs of old periods each moved into its first cell, or as they are if they have few.

    The layout stays the same, so blocks that were tabulated before can still be added.
    """
    j = level_place(tables.layout)
    if j is None or np.count_nonzero(tables.counts[j]) <= MOST_PERIODS:
        return tables
    counts, size = tables.counts[j], tables.layout[j].size
    old = np.flatnonzero(counts)[:-_OPEN_PERIODS]
    runs = np.floor((np.cumsum(counts[old]) - counts[old] / 2) * (MOST_PERIODS / 2 / counts.sum()))
    targets = np.arange(size)
    targets[old] = old[np.searchsorted(runs, runs)]
    moves = {j: reassignment(targets, size)}
    information = tables.information.moved(moves)
    terms, coverage = list(tables.curves.terms), list(tables.coverage)
    weighted = np.bincount(targets, tables.information[j] * terms[j], size)
    terms[j] = np.divide(weighted, information[j], terms[j].copy(), where=information[j] > 0)
    coverage[j] = replace(coverage[j], positions=moves[j].matrix @ coverage[j].positions)
    return replace(
        tables,
        curves=Curves(tables.curves.intercept, tuple(terms)),
        information=information,
        working=tables.working.moved(moves),
        counts=tables.counts.moved(moves),
        coverage=tuple(coverage),
        squares=tables.squares and tables.squares.moved(moves),
        first_scores=tables.first_scores and tables.first_scores.moved(moves),
    )
