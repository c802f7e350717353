"""Pictures of the components."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ogam_core.results.effects import Effect, SurfaceAxis, SurfaceEffect

_COLOUR = "#1f6fb2"
_MOST_LEVELS = 25
_MOST_CURVES = 8
_COLUMNS = 3
# The density fills this share of the panel's height.
_DENSITY_HEIGHT = 0.15


def plot(effects: Sequence[Effect | SurfaceEffect], link: str) -> Any:
    try:
        from matplotlib import pyplot, rc_context
    except ImportError:
        raise ImportError("Plots need matplotlib. Install ogam with its `plot` extra.") from None
    columns = 2 if len(effects) == 4 else max(min(len(effects), _COLUMNS), 1)
    rows = max(math.ceil(len(effects) / columns), 1)
    # Names come from the data, and a pair of dollar signs in one is not mathematics.
    with rc_context({"text.parse_math": False}):
        figure, grid = pyplot.subplots(
            rows, columns, figsize=(4.2 * columns, 3.3 * rows), squeeze=False, layout="constrained"
        )
        for axes, effect in zip(grid.flat, effects, strict=False):
            if isinstance(effect, Effect):
                (_levels if effect.has_levels else _curve)(axes, effect, f"effect ({link} scale)")
            else:
                first, second = effect.axes
                has_few_levels = second.has_levels and not first.has_levels and len(second.x) <= _MOST_CURVES
                (_curves if has_few_levels else _heat_map)(axes, effect, f"effect ({link} scale)")
            axes.set_title(f"{effect.name}  ({effect.edf:.1f} df)", loc="left", fontsize=10)
            axes.spines[["top", "right"]].set_visible(False)
        for axes in grid.flat[len(effects) :]:
            axes.remove()
    return figure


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
    return (axis.x * 1e6).astype("datetime64[us]") if axis.is_time else axis.x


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
