"""Rows unlike those that a model has learned from: new levels, and values where it has seen none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.rows import Rows
from ogam_core.numerics.arrays import Floats
from ogam_core.terms import Layout
from ogam_core.terms.cells import extremes
from ogam_core.terms.components import Component

# A curve's typical change over a distance is worked out from its values at so many evenly spaced points.
_VARIOGRAM_POINTS = 64
_MOST_LOOKALIKES = 3  # that are named for one term


def unfamiliar(components: Sequence[Component], rows: Rows) -> dict[str, int]:
    """By kind, how many rows have a new level, or a value far outside those learned from."""
    counts = {}
    for component, column in zip(components, rows.covariates, strict=False):
        # Most calls have no such row, which a column's levels or its two extremes are enough to show.
        few = _each_level(column) if isinstance(column, Labels) else _ends(column)
        found = component.unfamiliar(column) if np.any(component.unfamiliar(few)) else None
        if found is not None and found.any():
            what = "an unseen level" if isinstance(column, Labels) else "a value far outside its range"
            counts[f"{component.term.spec.name} has {what}"] = int(np.count_nonzero(found))
    return counts


def _ends(column: Floats) -> Floats:
    """The least and greatest values. Passing over missing ones is slower, so that is done only if need be."""
    least = column.min(initial=np.inf)
    return np.array(extremes(column) if np.isnan(least) else (least, column.max(initial=-np.inf)))


def _each_level(column: Labels) -> Labels:
    """One row for each of the column's names, and one for a missing value if it has any."""
    return Labels(np.arange(min(int(column.codes.min(initial=0)), 0), len(column.names)), column.names)


class KnownLevels:
    """The levels of a model's terms, to be looked up whatever their case and spacing."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._by_letters: dict[int, dict[str, str]] = {}  # by term, made when it first meets a new level

    def lookalikes(self, rows: Rows) -> list[str]:
        """A sentence for each new level in these rows that has the letters of a known one."""
        sentences = []
        for j, column in enumerate(rows.covariates):
            term: Any = self._layout[j]
            if not (isinstance(column, Labels) and hasattr(term, "levels")):
                continue
            is_new = term.cells(column.names) == 0
            if not is_new.any():
                continue
            if j not in self._by_letters:
                self._by_letters[j] = {_letters(level): level for level in term.levels}
            is_used = np.bincount(column.codes + 1, minlength=len(is_new) + 1)[1:] > 0
            new = (column.names[code] for code in np.flatnonzero(is_new & is_used).tolist())
            pairs = [(name, known) for name in new if (known := self._by_letters[j].get(_letters(name)))]
            sentences += [
                f"The new level {name!r} of {term.spec.name} differs from {known!r} only in case or spacing."
                for name, known in pairs[:_MOST_LOOKALIKES]
            ]
        return sentences


def _letters(level: str) -> str:
    return "".join(level.casefold().split())


def unknown_variance(components: Sequence[Component], rows: Rows) -> Floats:
    """For each row, the variance of the part of η about which the model has learned nothing.

    That is the effect of a new level of a random effect, and a curve's course where it has seen no rows.
    """
    variance = np.zeros(len(rows))
    for component, column in zip(components, rows.covariates, strict=False):
        if component.standard_deviation is not None and isinstance(column, Labels):
            is_new = component.sums.counts[component.term.bin(column).cells] == 0
            variance += is_new * component.standard_deviation**2
        elif component.term.has_bandwidth:
            variance += _variance_between_rows(component, component.term.wrapped(column))
    return variance


def _variance_between_rows(curve: Component, x: Floats) -> Floats:
    """How far the curve may have moved between each value and the nearest place with rows.

    It is the mean squared change of the curve over that distance where it does have rows: its variogram.
    """
    variance, seen = np.zeros(len(x)), np.unique(curve.landmarks(curve.term.size))  # each cell's mean value
    if len(seen) < 2:
        return variance
    distance = _distance_from(seen, x)
    if not (is_unseen := distance > 0).any():
        return variance
    points, step = np.linspace(seen[0], seen[-1], _VARIOGRAM_POINTS, retstep=True)
    values, has_rows = curve(points), _distance_from(seen, points) <= step / 2
    lags, changes = [0], [0.0]
    for lag in range(1, _VARIOGRAM_POINTS):
        if (both := has_rows[lag:] & has_rows[:-lag]).any():
            lags.append(lag)
            changes.append(float(np.mean((values[lag:] - values[:-lag])[both] ** 2)) ** 0.5)
    change = np.interp(distance[is_unseen] / step, lags, np.maximum.accumulate(changes))
    # Further off than the rows reach, the variance grows in step with the distance, as a random walk's does.
    variance[is_unseen] = change**2 * np.maximum(distance[is_unseen] / (seen[-1] - seen[0]), 1)
    return variance


def _distance_from(means: Floats, x: Floats) -> Floats:
    """How far each value is from the rows of the cells with these mean values. It is 0 or less among them."""
    nearest = np.searchsorted((means[1:] + means[:-1]) / 2, x)
    # A cell's rows reach about as far from its mean as the nearer of its neighbours is.
    reach = np.minimum(np.diff(means, prepend=-np.inf), np.diff(means, append=np.inf))
    return np.abs(x - means[nearest]) - reach[nearest]
