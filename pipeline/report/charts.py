"""The geometry of the page's line charts, in percent of their plot areas. charts.html draws it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ogam_core.data.variables import Variable
from ogam_core.numerics.arrays import Floats
from ogam_core.results.effects import Effect, SurfaceAxis

from .scales import CALENDAR_NAMES, CalendarScale, LogScale, Scale

# Keeps lines clear of the frame, as a fraction of their range.
MARGIN = 0.06
# The height of the density along the foot of a chart, in percent.
DENSITY_HEIGHT = 16
DENSITY_BARS = 40
# Where data are sparse, a band that is this many times its usual width runs off the chart.
VAST_BAND = 6
# A logged covariate gets a log axis once its range is sure to hold two powers of ten to label.
LOG_RATIO = 100
# A history this short shows each of its points.
FEW_POINTS = 12
ALL_ROWS, RECENT_ROWS = "all rows", "recent rows"


@dataclass(frozen=True)
class Plot:
    x: Scale
    y: Scale
    lines: dict[str, str]  # SVG paths, by their names in the legend
    band: str = ""
    density: str = ""
    dots: dict[str, list[list[str]]] = field(default_factory=dict)  # for each line, the points to mark
    faint: dict[str, str] = field(default_factory=dict)  # for each line, where it has no rows
    guide: str = ""  # a dashed line to compare them with


@dataclass(frozen=True)
class CurveChart:
    effect: Effect
    x: Scale
    reach: Scale  # what its own vertical axis must cover
    recent: Floats | None = None  # the effect on recent rows, if it is drifting; NaN where there are few

    @property
    def span(self) -> Scale:
        """What a shared axis must cover."""
        return spanning(with_recent(self.effect.y, self.recent), self.effect.lower, self.effect.upper)

    @property
    def caption(self) -> str:
        return self.effect.label if self.effect.label != self.effect.name else ""

    def on(self, shown: Scale) -> Plot:
        effect, across = self.effect, self.x.percent(self.effect.x)
        y = Scale(shown.low - (shown.high - shown.low) * DENSITY_HEIGHT / (100 - DENSITY_HEIGHT), shown.high)
        lines = {ALL_ROWS: path(across, y.percent(effect.y))}
        if self.recent is not None:
            lines[RECENT_ROWS] = _broken_path(across, y.percent(self.recent))
        return Plot(
            self.x,
            y,
            lines,
            band=path(np.r_[across, across[::-1]], y.percent(np.r_[effect.lower, effect.upper[::-1]])),
            density=_histogram(effect, across),
        )


def curve_chart(effect: Effect, variable: Variable, recent: Floats | None = None) -> CurveChart:
    reach = worth_showing(with_recent(effect.y, recent), effect.lower, effect.upper)
    return CurveChart(effect, axis_of(effect, variable), reach, recent)


def with_recent(values: Floats, recent: Floats | None) -> Floats:
    return values if recent is None else np.r_[values, recent]


def axis_of(effect: Effect | SurfaceAxis, variable: Variable) -> Scale:
    x = Scale.around(effect.x, is_time=effect.is_time)
    if variable.transform in CALENDAR_NAMES:
        return CalendarScale(x.low, x.high, part=variable.transform)
    return LogScale(x.low, x.high) if variable.transform == "log" and x.high > LOG_RATIO * x.low > 0 else x


def history_plot(
    x: Scale, places: Sequence[float], series: Mapping[str, ArrayLike], from_zero: bool = False
) -> Plot | None:
    """A line for each series, or None if none has a figure yet. A figure may be None at any point."""
    values = {name: np.asarray(each, float) for name, each in series.items()}
    values = {name: each for name, each in values.items() if np.isfinite(each).any()}
    if not values:
        return None
    y = Scale.around(np.concatenate(list(values.values())), MARGIN)
    if from_zero:
        y = Scale(0.0, y.high)
    points = {name: _points(x.percent(places), y.percent(each)) for name, each in values.items()}
    dots = {name: [at.split(",") for at in each] for name, each in points.items() if len(each) <= FEW_POINTS}
    return Plot(x, y, {name: _joined(each) for name, each in points.items()}, dots=dots)


def calibration_plot(groups: Sequence[Mapping[str, float]]) -> Plot:
    """Each group's mean response against its mean prediction, over the line on which the two agree."""
    predicted, observed, errors = (
        np.array([each[name] for each in groups]) for name in ("predicted", "observed", "standard_error")
    )
    by_chance = np.r_[predicted - 2 * errors, (predicted + 2 * errors)[::-1]]
    both = Scale.around(np.r_[by_chance, observed], MARGIN)
    points = _points(both.percent(predicted), both.percent(observed))
    return Plot(
        both,
        both,
        {"observed": _joined(points)},
        band=path(both.percent(np.r_[predicted, predicted[::-1]]), both.percent(by_chance)),
        dots={"observed": [each.split(",") for each in points]},
        guide="M0,100L100,0",
    )


def worth_showing(values: Floats, lower: Floats, upper: Floats) -> Scale:
    """The scale that covers 0, the values, and their band wherever that is of a usual width."""
    widths = np.nan_to_num(upper - lower, nan=np.inf)
    usual = widths <= VAST_BAND * np.median(widths)
    return Scale.around(np.r_[0.0, values, lower[usual], upper[usual]], MARGIN)


def spanning(values: Floats, lower: Floats, upper: Floats) -> Scale:
    """The scale that covers the values and a band of typical width, so one wide band flattens no chart."""
    half = float(np.nan_to_num(np.median(upper - lower) / 2, posinf=0.0))
    return Scale.around(np.r_[values, half, -half], MARGIN)


def _histogram(effect: Effect, across: Floats) -> str:
    """The density as a path of equal bars. The model's own bins would draw repeated values as spikes."""
    cumulative = np.r_[0, np.cumsum(np.diff(effect.x) * (effect.density[1:] + effect.density[:-1]))]
    if not cumulative[-1] > 0:
        return ""
    edges = np.linspace(0, 100, DENSITY_BARS + 1)
    masses = np.diff(np.interp(edges, across, cumulative))
    return path(np.repeat(edges, 2), np.r_[0, np.repeat(DENSITY_HEIGHT * masses / masses.max(), 2), 0])


def path(across: Floats, up: Floats) -> str:
    """An SVG path through these points, which are in percent of the plot."""
    return _joined(_points(across, up))


def _broken_path(across: Floats, up: Floats) -> str:
    """An SVG path with a gap wherever a value is NaN."""
    stretches = np.split(np.arange(len(up)), np.flatnonzero(np.isnan(up)))
    return "".join(path(across[each], up[each]) for each in stretches)


def _points(across: Floats, up: Floats) -> list[str]:
    # Far outside the plot is as good as infinitely far, and browsers draw huge coordinates badly.
    return [f"{x:.2f},{100 - y:.2f}" for x, y in zip(across, np.clip(up, -1e3, 1e3), strict=True) if y == y]


def _joined(points: list[str]) -> str:
    # The first point is drawn to itself, so that a lone one shows.
    return f"M{points[0]}L{' '.join(points)}" if points else ""
