"""Each component with its band and data density, on the covariate's own scale, ready to draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.results.fit_results import FitResults
from ogam_core.terms.components import UNDOING, Component, Profile, untransformed
from ogam_core.terms.specs import TermSpec

# An interaction is drawn at so many points along an axis, or for so many of the commonest levels.
_SURFACE_POINTS, _SURFACE_LEVELS = 48, 24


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
    size: float = 0.0  # the effect's standard deviation over the rows, weighted by their information
    standard_deviation: float | None = None  # of a random effect's levels

    @property
    def has_levels(self) -> bool:
        return isinstance(self.x, list)


@dataclass(frozen=True)
class SurfaceAxis:
    name: str  # of its main term
    label: str
    x: Any  # rising numbers, or the names of the commonest levels
    is_time: bool
    hidden: int = 0  # levels that are left out

    @property
    def has_levels(self) -> bool:
        return isinstance(self.x, list)


@dataclass(frozen=True)
class SurfaceEffect:
    """An interaction. If just one of its axes has levels, that is the second."""

    name: str
    axes: tuple[SurfaceAxis, SurfaceAxis]
    y: Floats  # (first axis, second axis), as are the next three
    lower: Floats
    upper: Floats
    opacity: Floats  # 0 where there are no rows, rising to 1 where there are plenty
    edf: float
    size: float


def effects(results: FitResults, level: float = 0.95) -> list[Effect]:
    """The effect of each main term, with its band at this level."""
    profiles = enumerate(component.profile() for component in results.components)
    return [_effect(results, j, profile, level) for j, profile in profiles if profile]


def surfaces(results: FitResults, level: float = 0.95) -> list[SurfaceEffect]:
    return [_surface(results, j, level) for j, term in enumerate(results.layout) if term.parents]


def _axis(spec: Spec, term: TermSpec, x: Any) -> SurfaceAxis:
    """A term's axis at these points, in its column's own terms. The schema says which columns are times."""
    variable = term.variable
    if isinstance(x, list):
        return SurfaceAxis(term.name, term.name, x, False)
    if variable.is_plain and (entry := spec.schema[variable.column]).holds == "time":
        return SurfaceAxis(term.name, term.name, x / entry.per_second, True)
    label = variable.column if variable.transform in UNDOING else term.name
    return SurfaceAxis(term.name, label, untransformed(variable, x), False)


def _effect(results: FitResults, j: int, profile: Profile, level: float) -> Effect:
    component, term = results.components[j], results.layout[j].spec
    axis, band, edf = (
        _axis(results.spec, term, profile.x),
        results.band(j, profile.column, level),
        results.inference.freedom[j],
    )
    shown = axis.label, axis.x, component(profile.column), *band, profile.density
    return Effect(
        term.name, term.kind, *shown, edf, axis.is_time, component.size, component.standard_deviation
    )


def _surface(results: FitResults, j: int, level: float) -> SurfaceEffect:
    component: Any = results.components[j]
    axes, points = zip(
        *(_surface_axis(results.spec, results.components[k]) for k in component.term.parents), strict=True
    )
    shape = len(points[0]), len(points[1])
    column = tuple(each[at.ravel()] for each, at in zip(points, np.indices(shape), strict=True))
    support = component.support(column)
    plenty = np.median(support[support > 0]) / 2 if support.any() else 1.0
    values = component(column), *results.band(j, column, level), np.sqrt(support / plenty).clip(0, 1)
    y, lower, upper, opacity = (each.reshape(shape) for each in values)
    if axes[0].has_levels and not axes[1].has_levels:
        axes, y, lower, upper, opacity = axes[::-1], y.T, lower.T, upper.T, opacity.T
    return SurfaceEffect(
        component.term.spec.name,
        axes,
        y,
        lower,
        upper,
        opacity,
        results.inference.freedom[j],
        component.size,
    )


def _surface_axis(spec: Spec, main: Component) -> tuple[SurfaceAxis, Any]:
    """One axis of an interaction's chart, and its points as the component takes them."""
    profile = main.profile()
    assert profile
    if isinstance(profile.x, list):
        shown = np.sort(np.argsort(-profile.density, kind="stable")[:_SURFACE_LEVELS])
        axis = _axis(spec, main.term.spec, [profile.x[at] for at in shown])
        return replace(axis, hidden=len(profile.x) - len(shown)), profile.column[shown]
    x = main.landmarks(_SURFACE_POINTS)
    return _axis(spec, main.term.spec, x), x
