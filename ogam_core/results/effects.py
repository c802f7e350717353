"""Each component with its band and data density, on the covariate's own scale, ready to draw."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.results.prediction import Predictor
from ogam_core.terms.components import UNDOING, Profile, untransformed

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
    profiles = enumerate(component.profile() for component in predictor.components)
    return [_effect(predictor, j, profile, level) for j, profile in profiles if profile]


def _effect(predictor: Predictor, j: int, profile: Profile, level: float) -> Effect:
    component, term = predictor.components[j], predictor.spec.parsed.terms[j]
    x, label, is_time = profile.x, term.name, False
    if isinstance(x, np.ndarray):
        x = untransformed(term.variable, x)
        label = term.variable.column if term.variable.transform in UNDOING else term.name
        looks_like_time = _TIME_NAME.search(label) and _TIME_RANGE[0] < x[0] <= x[-1] < _TIME_RANGE[1]
        is_time = bool(looks_like_time and not term.variable.transform)
    y, band, edf = (
        component(profile.column),
        predictor.band(j, profile.column, level),
        predictor.inference.freedom[j],
    )
    return Effect(term.name, term.kind, label, x, y, *band, profile.density, edf, is_time)
