"""Pictures of the components."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ogam_core.results.effects import Effect, SurfaceAxis, SurfaceEffect, effects, surfaces
from ogam_core.results.fit_results import FitResults
from ogam_core.results.movement import Course, level_course, moved, series_courses

_COLOUR = "#1f6fb2"
_MOST_LEVELS = 25
_MOST_CURVES = 8
_COLUMNS = 3
# The density fills this share of the panel's height.
_DENSITY_HEIGHT = 0.15


@contextmanager
def figure_of(
    rows: int, columns: int, inches: tuple[float, float], **options: Any
) -> Iterator[tuple[Any, Any]]:
    """Gives a new figure and a flat list of its panels, to draw on."""
    try:
        from matplotlib import pyplot, rc_context
    except ImportError:
        raise ImportError("Plots need matplotlib. Install ogam with its `plot` extra.") from None
    style: Any = {"axes.spines.top": False, "axes.spines.right": False, "date.converter": "concise"}
    # Names come from the data, and a pair of dollar signs in one is not mathematics.
    with rc_context({"text.parse_math": False, **style}):
        figure, grid = pyplot.subplots(
            rows, columns, figsize=inches, squeeze=False, layout="constrained", **options
        )
        yield figure, list(grid.flat)


def as_dates(seconds: np.ndarray) -> np.ndarray:
    return (seconds * 1e6).astype("datetime64[us]")


def plot(results: FitResults, level: float) -> Any:
    """A figure with a panel for each effect. A model with `time` has more, for what has moved."""
    scorer, scale = results.scorer, f"effect ({results.spec.link} scale)"
    drawn: list[Effect | SurfaceEffect] = [*effects(results, level), *surfaces(results, level)]
    panels = [partial(_effect, effect=each) for each in drawn]
    if course := level_course(scorer):
        panels.append(partial(_courses, title="level over time", courses=[course]))
    if courses := series_courses(scorer):
        panels.append(partial(_courses, title="series, beside the level", courses=courses[:_MOST_CURVES]))
    if sizes := moved(scorer):
        panels.append(partial(_moved, sizes=sizes))
    columns = 2 if len(panels) == 4 else max(min(len(panels), _COLUMNS), 1)
    rows = max(math.ceil(len(panels) / columns), 1)
    with figure_of(rows, columns, (4.2 * columns, 3.3 * rows)) as (figure, grid):
        for axes, draw in zip(grid, panels, strict=False):
            draw(axes, scale=scale)
        for axes in grid[len(panels) :]:
            axes.remove()
    return figure


def _effect(axes: Any, effect: Effect | SurfaceEffect, scale: str) -> None:
    if isinstance(effect, Effect):
        (_levels if effect.has_levels else _curve)(axes, effect, scale)
    else:
        first, second = effect.axes
        has_few_levels = second.has_levels and not first.has_levels and len(second.x) <= _MOST_CURVES
        (_curves if has_few_levels else _heat_map)(axes, effect, scale)
    axes.set_title(f"{effect.name}  ({effect.edf:.1f} df)", loc="left", fontsize=10)


def _courses(axes: Any, title: str, courses: Sequence[Course], scale: str) -> None:
    axes.axhline(0, color="0.8", linewidth=0.8)
    for course in courses:
        axes.plot(as_dates(course.times), course.y, linewidth=1, label=f" {course.name[:24]}")
    if len(courses) > 1:
        axes.legend(fontsize=7, frameon=False, ncols=1 + (len(courses) > 4))
    axes.set_ylabel(scale)
    axes.set_title(title, loc="left", fontsize=10)


def _moved(axes: Any, sizes: dict[str, float], scale: str) -> None:
    names = list(sizes)[:_MOST_LEVELS][::-1]
    axes.barh(range(len(names)), [sizes[name] for name in names], color=_COLOUR)
    axes.set_yticks(range(len(names)), [name[:32] for name in names], fontsize=8, parse_math=False)
    axes.set_xlabel(f"typical recent {scale}")
    axes.set_title("what has moved", loc="left", fontsize=10)


def _curve(axes: Any, effect: Effect, scale: str) -> None:
    x = _positions(effect)
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.fill_between(x, effect.lower, effect.upper, color=_COLOUR, alpha=0.2, linewidth=0)
    axes.plot(x, effect.y, color=_COLOUR, marker="o" if len(x) == 1 else None)
    # A band that flares in a gap runs off the panel, rather than flatten the curve.
    reach = 2 * np.median(effect.upper - effect.lower) + np.ptp(effect.y) / 4
    low, high = (
        max(effect.lower.min(), effect.y.min() - reach),
        min(effect.upper.max(), effect.y.max() + reach),
    )
    if high > low:
        axes.set_ylim(low - _DENSITY_HEIGHT * (high - low), high + 0.03 * (high - low))
    if effect.density.any():
        height = _DENSITY_HEIGHT * effect.density / effect.density.max()
        axes.fill_between(
            x, height, color="0.5", alpha=0.3, linewidth=0, transform=axes.get_xaxis_transform()
        )
    axes.set(xlabel=effect.label, ylabel=scale)
    if effect.is_time:
        axes.tick_params(axis="x", labelrotation=30)


def _levels(axes: Any, effect: Effect, scale: str) -> None:
    shown = np.argsort(-effect.density, kind="stable")[:_MOST_LEVELS]
    shown = shown[np.argsort(effect.y[shown])]
    at = np.arange(len(shown))
    width = _DENSITY_HEIGHT * effect.density[shown] / effect.density.max()
    axes.barh(at, width, color="0.5", alpha=0.3, transform=axes.get_yaxis_transform())
    axes.axvline(0, color="0.8", linewidth=0.8)
    axes.hlines(at, effect.lower[shown], effect.upper[shown], color=_COLOUR, alpha=0.4, linewidth=3)
    axes.plot(effect.y[shown], at, "o", color=_COLOUR, markersize=4)
    axes.set_yticks(at, [effect.x[index][:24] for index in shown], fontsize=8, parse_math=False)
    hidden = f", the {len(shown)} commonest of {len(effect.x)} levels" if len(shown) < len(effect.x) else ""
    axes.set_xlabel(scale + hidden)


def _positions(axis: Effect | SurfaceAxis) -> np.ndarray:
    if axis.has_levels:
        return np.arange(len(axis.x))
    return as_dates(axis.x) if axis.is_time else axis.x


def _curves(axes: Any, effect: SurfaceEffect, scale: str) -> None:
    (first, second), x = effect.axes, _positions(effect.axes[0])
    axes.axhline(0, color="0.8", linewidth=0.8)
    for at, name in enumerate(second.x):
        y, opacity, colour = effect.y[:, at], effect.opacity[:, at], f"C{at}"
        axes.fill_between(x, effect.lower[:, at], effect.upper[:, at], color=colour, alpha=0.12, linewidth=0)
        axes.plot(x, y, color=colour, alpha=0.2)
        axes.plot(
            x, np.where(opacity > 0, y, np.nan), color=colour, marker=".", markersize=2, label=f" {name[:24]}"
        )
    axes.legend(
        title=second.label, fontsize=7, title_fontsize=8, frameon=False, ncols=1 + (len(second.x) > 4)
    )
    axes.set(xlabel=first.label, ylabel=scale)


def _heat_map(axes: Any, effect: SurfaceEffect, scale: str) -> None:
    reach = float(np.abs(effect.y * (effect.opacity > 0)).max()) or 1.0
    across, up = map(_positions, effect.axes)
    mesh = axes.pcolormesh(across, up, effect.y.T, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest")
    axes.figure.colorbar(mesh, ax=axes, label=scale)
    mesh.set_alpha(effect.opacity.T)
    axes.set_facecolor("0.85")  # where there are no rows
    for axis, side in zip(effect.axes, (axes.xaxis, axes.yaxis), strict=True):
        side.set_label_text(axis.label)
        if axis.has_levels:
            side.set_ticks(_positions(axis), [name[:16] for name in axis.x], fontsize=7, parse_math=False)
    if effect.axes[0].has_levels or effect.axes[0].is_time:
        axes.tick_params(axis="x", labelrotation=60)
