"""Sums of the long-run model's errors, by cell, that fade with time at several half-lives.

With s and w a row's score and information, and d = 2^(−age / half-life), a cell holds S = Σ d s and
W = Σ d w. Its *mean* is (S + prior · m) / (W + prior), where m is the mean of a wider cell, or 0. That is
about how far the cell's recent rows lay above the long-run model. As the sums fade, it returns to m.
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
class Fading:
    """How the cells of some groupings fade, and what they fade towards."""

    half_lives: Floats  # (groupings, half-lives) in steps
    parents: Indices  # (groupings,) an earlier grouping with wider cells and the same half-lives, or −1

    def each(self, value: float | Floats) -> Floats:
        """One value for each grouping."""
        return np.full(len(self.parents), value)


@dataclass(frozen=True)
class FadedSums:
    sums: Floats  # (cells, half-lives, 2): S and W
    positions: Floats  # (cells,) the time, in steps, to which each cell has been faded

    @classmethod
    def zeros(cls, cells: int, half_lives: int) -> "FadedSums":
        return cls(np.zeros((cells, half_lives, 2)), np.full(cells, -np.inf))

    def means(self, fading: Fading, prior: float | Floats, asked: Places) -> Floats:
        """The mean of each place's cells, at its time: (2, rows, groupings, half-lives).

        The first of the two fades towards the wider cell's mean, and the second towards 0.
        """
        found, rates = np.empty((2, len(asked.steps), *fading.half_lives.shape)), 1 / fading.half_lives
        _read(
            found,
            self.sums,
            self.positions,
            rates,
            fading.parents,
            fading.each(prior),
            asked.cells,
            asked.positions,
        )
        return found

    def walk(
        self, fading: Fading, prior: float | Floats, added: Places, amounts: Floats, asked: Places
    ) -> tuple["FadedSums", Floats]:
        """The sums with more in them, and the `means` at each asked place from earlier steps alone.

        `amounts` holds s and w: (rows, groupings, 2), or (rows, 1, 2) if the groupings share them.
        """
        sums, positions = self.sums.copy(), self.positions.copy()
        found = np.empty((2, len(asked.steps), *fading.half_lives.shape))
        _walk(
            found,
            (sums, positions, 1 / fading.half_lives, fading.parents, fading.each(prior)),
            (added.cells, added.positions, np.ascontiguousarray(amounts)),
            (asked.cells, asked.positions, np.searchsorted(added.steps, asked.steps)),
        )
        return FadedSums(sums, positions), found

    def rewound(self, position: float) -> "FadedSums":
        """The same sums, with any that are ahead of this time dated back to it."""
        return FadedSums(self.sums, np.minimum(self.positions, position))


@compiled()
def _walk(
    found: Floats,
    state: tuple[Floats, Floats, Floats, Indices, Floats],
    added: tuple[Indices, Floats, Floats],
    asked: tuple[Indices, Floats, Indices],
) -> None:
    """Add rows and read means in turn. `known` says how many added rows come before each asked one."""
    sums, positions, rates, parents, priors = state
    (cells, times, amounts), (where, when, known) = added, asked
    done, start = 0, 0
    while start < len(known):
        upto, end = known[start], start + 1
        while end < len(known) and known[end] == upto:
            end += 1
        _add(sums, positions, rates, cells[done:upto], times[done:upto], amounts[done:upto])
        _read(found[:, start:end], sums, positions, rates, parents, priors, where[start:end], when[start:end])
        done, start = upto, end
    _add(sums, positions, rates, cells[done:], times[done:], amounts[done:])


@compiled()
def _add(
    sums: Floats, positions: Floats, rates: Floats, cells: Indices, times: Floats, amounts: Floats
) -> None:
    fading = np.empty(rates.shape[1])
    for grouping in range(cells.shape[1]):
        column, last_age = min(grouping, amounts.shape[1] - 1), -1.0
        gathered_score = gathered_information = 0.0
        for row in range(len(cells)):
            cell = cells[row, grouping]
            gathered_score += amounts[row, column, 0]
            gathered_information += amounts[row, column, 1]
            # A run of rows with one cell and one time, such as the series in a slot, goes in together.
            if row + 1 < len(cells) and cells[row + 1, grouping] == cell and times[row + 1] == times[row]:
                continue
            score, information = gathered_score, gathered_information
            gathered_score = gathered_information = 0.0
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
    found: Floats,
    sums: Floats,
    positions: Floats,
    rates: Floats,
    parents: Indices,
    priors: Floats,
    cells: Indices,
    times: Floats,
) -> None:
    fading = np.empty(rates.shape[1])
    for grouping in range(cells.shape[1]):
        parent, prior, last_age = parents[grouping], priors[grouping], -1.0
        for row in range(len(cells)):
            cell = cells[row, grouping]
            age = max(times[row] - positions[cell], 0.0) if cell >= 0 else np.inf
            if age != last_age:
                last_age = age
                for k in range(len(fading)):
                    fading[k] = np.exp2(-age * rates[grouping, k])
            for k in range(len(fading)):
                wider = found[0, row, parent, k] if parent >= 0 else 0.0
                score, information = fading[k] * sums[cell, k, 0], fading[k] * sums[cell, k, 1]
                found[0, row, grouping, k] = (score + prior * wider) / (information + prior)
                found[1, row, grouping, k] = score / (information + prior)
