"""The geometry of the page's charts, in percent of their plot areas. page.html draws it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ogam_core.numerics.arrays import Floats
from ogam_core.results.effects import Effect
from pipeline.report.scales import LogScale, Scale

# Keeps lines clear of the frame, as a fraction of their range.
MARGIN = 0.06
# The height of the density along the foot of a chart, in percent.
DENSITY_HEIGHT = 16
DENSITY_BARS = 40
# Where data are sparse, a band that is this many times its usual width runs off the chart.
VAST_BAND = 6
# A logged covariate gets a log axis once its range is sure to hold two powers of ten to label.
LOG_RATIO = 100
# The commonest levels are drawn; more would make one factor longer than the rest of the page.
LEVELS_DRAWN = 16


@dataclass(frozen=True)
class Chart:
    x: Scale
    y: Scale
    lines: dict[str, str]  # SVG paths, by their names in the legend
    band: str = ""
    density: str = ""


@dataclass(frozen=True)
class Level:
    name: str
    effect: float
    lower: float
    upper: float
    share: float  # of the rows


@dataclass(frozen=True)
class LevelChart:
    x: Scale
    drawn: list[Level]  # largest effect first
    levels: list[Level]  # all of them, commonest first


def curve_chart(effect: Effect) -> Chart:
    x = Scale.around(effect.x, is_time=effect.is_time)
    if effect.name == f"log({effect.label})" and x.high > LOG_RATIO * x.low > 0:
        x = LogScale(x.low, x.high)
    shown = _worth_showing(effect.y, effect.lower, effect.upper)
    floor = shown.low - (shown.high - shown.low) * DENSITY_HEIGHT / (100 - DENSITY_HEIGHT)
    y = Scale(floor, shown.high)
    across = x.percent(effect.x)
    around = np.r_[across, across[::-1]]
    return Chart(
        x,
        y,
        lines={effect.name: _path(across, y.percent(effect.y))},
        band=_path(around, y.percent(np.r_[effect.lower, effect.upper[::-1]])),
        density=_histogram(effect, across),
    )


def level_chart(effect: Effect) -> LevelChart:
    shares = np.asarray(effect.density) / (np.sum(effect.density) or 1.0)
    order = np.argsort(-shares, kind="stable")
    levels = [
        Level(str(effect.x[at]), effect.y[at], effect.lower[at], effect.upper[at], shares[at]) for at in order
    ]
    common = order[:LEVELS_DRAWN]
    scale = _worth_showing(effect.y[common], effect.lower[common], effect.upper[common])
    return LevelChart(scale, sorted(levels[:LEVELS_DRAWN], key=lambda level: -level.effect), levels)


def history_chart(rows: ArrayLike, series: Mapping[str, ArrayLike], from_zero: bool = False) -> Chart | None:
    """Figures against the rows learned; None if there are none yet. A figure may be None at any point."""
    values = {name: np.asarray(each, float) for name, each in series.items()}
    values = {name: each for name, each in values.items() if np.isfinite(each).any()}
    if not values:
        return None
    x, y = Scale.around(np.r_[0, rows]), Scale.around(np.concatenate(list(values.values())), MARGIN)
    if from_zero:
        y = Scale(0.0, y.high)
    return Chart(x, y, {name: _path(x.percent(rows), y.percent(each)) for name, each in values.items()})


def _worth_showing(values: Floats, lower: Floats, upper: Floats) -> Scale:
    widths = np.nan_to_num(upper - lower, nan=np.inf)
    usual = widths <= VAST_BAND * np.median(widths)
    return Scale.around(np.r_[0.0, values, lower[usual], upper[usual]], MARGIN)


def _histogram(effect: Effect, across: Floats) -> str:
    """Bars of equal width. The model's own bins are narrow where values repeat, and would draw as spikes."""
    cumulative = np.r_[0, np.cumsum(np.diff(effect.x) * (effect.density[1:] + effect.density[:-1]))]
    if not cumulative[-1] > 0:
        return ""
    edges = np.linspace(0, 100, DENSITY_BARS + 1)
    masses = np.diff(np.interp(edges, across, cumulative))
    return _path(np.repeat(edges, 2), np.r_[0, np.repeat(DENSITY_HEIGHT * masses / masses.max(), 2), 0])


def _path(across: Floats, up: Floats) -> str:
    # Far outside the plot is as good as infinitely far, and browsers draw huge coordinates badly.
    points = [f"{x:.2f},{100 - y:.2f}" for x, y in zip(across, np.clip(up, -1e3, 1e3), strict=True) if y == y]
    # The first point is drawn to itself, so that a lone one shows as a dot.
    return f"M{points[0]}L{' '.join(points)}" if points else ""
