"""Sums of the long-run model's errors, by cell, that fade with time at several half-lives.

With s and w a row's score and information, and d = 2^(−age / half-life), a cell holds S = Σ d s and
W = Σ d w. Then S / (W + prior) is about how far the cell's recent rows lay above the long-run model.
"""

from dataclasses import dataclass

import numpy as np

from ogam_core.data.steps import StepNumbers
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Indices, compiled


@dataclass(frozen=True)
class Places:
    """Where some rows, or sums of rows, lie in time and in each grouping. They are in order of step."""

    steps: StepNumbers  # (rows,)
    positions: Floats  # (rows,) in steps
    cells: Indices  # (rows, groupings); −1 where a row has no cell


@dataclass(frozen=True)
class FadedSums:
    sums: Floats  # (cells, half-lives, 2): S and W
    positions: Floats  # (cells,) the time, in steps, to which each cell has been faded

    @classmethod
    def zeros(cls, cells: int, half_lives: int) -> "FadedSums":
        return cls(np.zeros((cells, half_lives, 2)), np.full(cells, -np.inf))

    def read(self, half_lives: Floats, prior: float, asked: Places) -> Floats:
        """S / (W + prior) at each place: (rows, groupings, half-lives). `half_lives` has the last two."""
        found = np.zeros((*asked.cells.shape, half_lives.shape[1]))
        _read(found, self.sums, self.positions, 1 / half_lives, prior, asked.cells, asked.positions)
        return found

    def walk(
        self, half_lives: Floats, prior: float, added: Places, amounts: Floats, asked: Places
    ) -> tuple["FadedSums", Floats]:
        """The sums with more in them, and what `read` gives at each asked place from earlier steps alone.

        `amounts` holds s and w: (rows, groupings, 2), or (rows, 1, 2) if the groupings share them.
        """
        sums, positions = self.sums.copy(), self.positions.copy()
        found = np.zeros((*asked.cells.shape, half_lives.shape[1]))
        known = np.searchsorted(added.steps, asked.steps)
        _walk(
            found,
            sums,
            positions,
            1 / half_lives,
            prior,
            (added.cells, added.positions, amounts),
            (asked.cells, asked.positions, known),
        )
        return FadedSums(sums, positions), found


@compiled()
def _walk(
    found: Floats,
    sums: Floats,
    positions: Floats,
    rates: Floats,
    prior: float,
    added: tuple[Indices, Floats, Floats],
    asked: tuple[Indices, Floats, Indices],
) -> None:
    """Add rows and answer questions in turn. `known` says how many rows come before each question."""
    (cells, times, amounts), (asked_cells, asked_times, known) = added, asked
    done, start = 0, 0
    while start < len(known):
        end = start + 1
        while end < len(known) and known[end] == known[start]:
            end += 1
        upto = known[start]
        _add(sums, positions, rates, cells[done:upto], times[done:upto], amounts[done:upto])
        _read(found[start:end], sums, positions, rates, prior, asked_cells[start:end], asked_times[start:end])
        done, start = upto, end
    _add(sums, positions, rates, cells[done:], times[done:], amounts[done:])


@compiled()
def _add(sums: Floats, positions: Floats, rates: Floats, cells: Indices, times: Floats, amounts: Floats) -> None:
    fading = np.empty(rates.shape[1])
    for grouping in range(cells.shape[1]):
        column, last_age = min(grouping, amounts.shape[1] - 1), -1.0
        for row in range(len(cells)):
            cell, score, information = cells[row, grouping], amounts[row, column, 0], amounts[row, column, 1]
            if cell < 0 or information == 0:
                continue
            is_late, age = times[row] < positions[cell], abs(times[row] - positions[cell])
            if age != last_age:  # neighbouring rows mostly share it, and powers are slow
                last_age = age
                for k in range(len(fading)):
                    fading[k] = np.exp2(-age * rates[grouping, k])
            for k in range(len(fading)):
                old, new = (1.0, fading[k]) if is_late else (fading[k], 1.0)
                sums[cell, k, 0] = old * sums[cell, k, 0] + new * score
                sums[cell, k, 1] = old * sums[cell, k, 1] + new * information
            positions[cell] = max(positions[cell], times[row])


@compiled()
def _read(
    found: Floats, sums: Floats, positions: Floats, rates: Floats, prior: float, cells: Indices, times: Floats
) -> None:
    for row in range(len(cells)):
        for grouping in range(cells.shape[1]):
            cell = cells[row, grouping]
            if cell >= 0:
                age = max(times[row] - positions[cell], 0.0)
                for k in range(rates.shape[1]):
                    fading = np.exp2(-age * rates[grouping, k])
                    found[row, grouping, k] = fading * sums[cell, k, 0] / (fading * sums[cell, k, 1] + prior)
