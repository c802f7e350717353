"""Each component with its band and data density, on the covariate's own scale, ready to draw."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.numerics.arrays import Floats
from ogam_core.results.components import FactorComponent, SmoothComponent
from ogam_core.results.prediction import Predictor
from ogam_core.terms.factor import MISSING, OTHER

_LINE_POINTS = 33
# Density is averaged over this many bins, which hides the ripple that moving an axis leaves in the counts.
_DENSITY_BINS = 4
_UNDO = {"log": np.exp, "sqrt": np.square}
# Times reach the model as plain seconds. To label an axis with dates, both name and values must look right.
_TIME_NAME = re.compile(r"time|date|stamp|when|(^|[._ ])(t|ts|at|on|day)$", re.IGNORECASE)
_TIME_RANGE = (1e8, 5e9)


@dataclass(frozen=True)
class Effect:
    name: str
    kind: str
    label: str  # what x is
    x: Any  # rising numbers, or a factor's level names
    y: Floats
    lower: Floats
    upper: Floats
    density: Floats  # rows for each unit of x, or in each level; zero for a linear term, which has no bins
    edf: float
    is_time: bool  # x is seconds since 1970


def effects(predictor: Predictor, level: float = 0.95) -> list[Effect]:
    return [effect(predictor, j, level) for j in range(len(predictor.components))]


def effect(predictor: Predictor, j: int, level: float) -> Effect:
    component, term = predictor.components[j], predictor.spec.parsed.terms[j]
    edf = predictor.inference.freedom[j]
    if isinstance(component, FactorComponent):
        cells = [*range(1, component.term.size), *([OTHER] if component.counts[OTHER] else [])]
        # Levels never begin with a space, so this name falls in the cell for all other levels.
        names = [" " if cell == OTHER else component.term.levels[cell - 1] for cell in cells]
        levels = Labels(np.arange(len(names)), names)
        shown = [{" ": "(other)", MISSING: "(missing)"}.get(name, name) for name in names]
        band = predictor.band(j, levels, level)
        return Effect(
            term.name,
            term.kind,
            term.name,
            shown,
            component(levels),
            *band,
            component.counts[cells],
            edf,
            False,
        )

    undo = _UNDO.get(term.variable.transform or "")
    if isinstance(component, SmoothComponent):
        x = component.knots()
        if term.cyclic:
            x[-1] -= 1e-9 * (x[-1] - x[0])
        edges = component.edges.clip(*component.seen)[::_DENSITY_BINS]
        counts = component.counts[: component.term.axis.bins].reshape(-1, _DENSITY_BINS).sum(axis=1)
        widths = np.diff(undo(edges) if undo else edges)
        held = np.flatnonzero(widths > 0)
        middles = (edges[held] + edges[held + 1]) / 2
        density = np.interp(x, middles, counts[held] / widths[held]) if len(held) else np.ones(len(x))
    else:
        low, high = component.coverage.low, component.coverage.high
        x = np.linspace(low, high, _LINE_POINTS) if low <= high else np.zeros(1)
        density = np.zeros(len(x))
    label = term.variable.column if undo else term.name
    is_time = bool(
        not term.variable.transform
        and _TIME_NAME.search(label)
        and _TIME_RANGE[0] < x[0] <= x[-1] < _TIME_RANGE[1]
    )
    band = predictor.band(j, x, level)
    return Effect(
        term.name, term.kind, label, undo(x) if undo else x, component(x), *band, density, edf, is_time
    )
