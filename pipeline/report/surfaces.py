"""An interaction: a curve for each of a few levels, or else a heat map. Both fade where there are no rows."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from ogam_core.data.variables import Variable
from ogam_core.numerics.arrays import Floats
from ogam_core.results.effects import SurfaceAxis, SurfaceEffect

from .charts import MARGIN, Plot, axis_of, path
from .levels import level_names, natural_order
from .scales import MAX_TICKS, Scale, Ticks

# More lines than this cannot be told apart.
MOST_CURVES = 10
# A curve is drawn in full where its opacity would be at least this.
SOLID = 0.4
# Cells of one shade and opacity share a path, which keeps the page small.
SHADES, OPACITIES = 16, 4


@dataclass(frozen=True)
class LevelCurves:
    x: Scale
    across: Floats  # (points,) in percent
    curves: dict[str, tuple[Floats, Floats]]  # by level: the effect, and its opacity
    reach: Scale
    caption: str

    @property
    def span(self) -> Scale:
        return self.reach

    def on(self, shown: Scale) -> Plot:
        solid, faint = {}, {}
        for name, (effect, opacity) in self.curves.items():
            up, places = shown.percent(effect), range(len(effect))
            runs = [
                list(run) for is_solid, run in groupby(places, (opacity >= SOLID).__getitem__) if is_solid
            ]
            solid[name] = "".join(path(self.across[run], up[run]) for run in runs)
            faint[name] = path(self.across, up)
        return Plot(self.x, shown, solid, faint=faint)


@dataclass(frozen=True)
class LevelAxis:
    names: list[str]

    def ticks(self, most: int = MAX_TICKS) -> Ticks:
        return [(round(100 * (at + 0.5) / len(self.names), 2), name) for at, name in enumerate(self.names)]


@dataclass(frozen=True)
class HeatMap:
    x: Scale | LevelAxis
    y: Scale | LevelAxis
    labels: tuple[str, str]
    patches: dict[tuple[float, float], str]  # an SVG path for each (effect over the strongest, opacity)
    reach: Scale
    strongest: float

    @property
    def span(self) -> Scale:
        return self.reach

    @staticmethod
    def colours_for(shown: Scale) -> Scale:
        """The effects from the coldest colour to the hottest, with none at 0."""
        widest = max(-shown.low, shown.high)
        return Scale(-widest, widest)


def surface_chart(surface: SurfaceEffect, variables: Mapping[str, Variable]) -> LevelCurves | HeatMap:
    """Curves if one side has a few levels, and else a heat map. `variables` are the main terms', by name."""
    surface = _with_named_levels(surface, variables)
    (first, second), y, opacity = surface.axes, surface.y, surface.opacity
    # Where there are no rows an estimate may stray, and must not set the scale.
    reach = Scale.around(np.r_[0.0, y[opacity >= min(SOLID, opacity.max())]], MARGIN)
    if second.has_levels and not first.has_levels and len(second.x) <= MOST_CURVES:
        x = axis_of(first, variables[first.name])
        curves = {name: (y[:, at], opacity[:, at]) for at, name in enumerate(second.x)}
        return LevelCurves(x, x.percent(first.x), curves, reach, f"{first.label}, for each {second.label}")

    (across, columns), (up, rows) = (_cells(axis, variables[axis.name]) for axis in surface.axes)
    if isinstance(up, LevelAxis):  # the first level is at the top
        up, rows = LevelAxis(up.names[::-1]), 100 - rows
    strongest = HeatMap.colours_for(reach).high
    shades = np.rint((y / strongest).clip(-1, 1) * SHADES) / SHADES
    looks = np.stack([shades, np.ceil(opacity * OPACITIES) / OPACITIES], axis=-1).tolist()
    patches: dict[tuple[float, float], str] = defaultdict(str)
    for i, column in enumerate(looks):
        for (shade, solidity), run in groupby(range(len(column)), column.__getitem__):
            if solidity:
                js = list(run)
                left, right, low, high = columns[i], columns[i + 1], 100 - rows[js[0]], 100 - rows[js[-1] + 1]
                patches[shade, solidity] += f"M{left:.1f},{low:.1f}H{right:.1f}V{high:.1f}H{left:.1f}Z"
    return HeatMap(across, up, (first.label, second.label), patches, reach, strongest)


def _with_named_levels(surface: SurfaceEffect, variables: Mapping[str, Variable]) -> SurfaceEffect:
    axes, y, opacity = list(surface.axes), surface.y, surface.opacity
    for side, axis in enumerate(axes):
        if axis.has_levels:
            names = level_names(axis.x, variables[axis.name])
            order = natural_order(names) or sorted(range(len(names)), key=names.__getitem__)
            axes[side] = replace(axis, x=[names[at] for at in order])
            y, opacity = y.take(order, side), opacity.take(order, side)
    return replace(surface, axes=(axes[0], axes[1]), y=y, opacity=opacity)


def _cells(axis: SurfaceAxis, variable: Variable) -> tuple[Scale | LevelAxis, Floats]:
    """The axis, and the edges of its cells in percent."""
    if axis.has_levels:
        return LevelAxis(axis.x), np.linspace(0, 100, len(axis.x) + 1)
    scale = axis_of(axis, variable)
    middles = scale.percent(axis.x)
    return scale, np.r_[0, (middles[1:] + middles[:-1]) / 2, 100]
