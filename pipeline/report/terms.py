"""Each term's place on the page: its size, and its chart on a shared scale and on its own."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ogam_core.data.variables import Variable
from ogam_core.numerics.arrays import Floats
from ogam_core.results.effects import Effect, SurfaceEffect, effects, surfaces
from ogam_core.results.fit_results import FitResults
from ogam_core.results.recent import recent_effects

from .charts import curve_chart
from .levels import level_chart
from .scales import Scale, figure
from .surfaces import HeatMap, surface_chart

LEVEL = 0.95


@dataclass(frozen=True)
class TermCard:
    name: str
    size: float  # the effect's standard deviation over the rows, weighted by their information
    p_value: float
    is_interaction: bool
    form: str = ""  # the macro of charts.html that draws `chart`; empty if it cannot be drawn
    chart: Any = None
    remark: str = ""
    shared: Scale | None = None
    shows_recent: bool = False


def term_cards(results: FitResults, drifting: Collection[str] = ()) -> list[TermCard]:
    """A card for each term, the largest effect first."""
    recent = recent_effects(results) if drifting else {}
    recent = {name: each for name, each in recent.items() if name in drifting and np.isfinite(each).any()}
    variables = {term.spec.name: term.spec.variable for term in results.layout if not term.parents}
    drawn = {
        each.name: _main(each, variables[each.name], recent.get(each.name))
        for each in effects(results, LEVEL)
    }
    drawn |= {each.name: _interaction(each, variables) for each in surfaces(results, LEVEL)}
    cards = [
        TermCard(term.spec.name, component.size, p_value, bool(term.parents), *drawn.get(term.spec.name, ()))
        for term, component, p_value in zip(results.layout, results.components, results.p_values, strict=True)
        if term.kind != "level"  # it has a section of its own
    ]
    spans = [card.chart.span for card in cards if card.chart]
    shared = Scale.around([end for each in spans if not each.is_empty for end in (each.low, each.high)])
    cards = [replace(card, shared=shared, shows_recent=card.name in recent) for card in cards]
    return sorted(cards, key=lambda card: -card.size)


def _main(effect: Effect, variable: Variable, recent: Floats | None) -> tuple[str, Any, str]:
    if not effect.has_levels:
        remark = "linear" if effect.kind == "linear" else f"{effect.edf:.1f} degrees of freedom"
        return "curves", curve_chart(effect, variable, recent), remark + ", UTC" * effect.is_time
    remark = f"{len(effect.x):,} level{'s' * (len(effect.x) != 1)}"
    if effect.standard_deviation is not None:
        remark += f", random, with a standard deviation of {figure(effect.standard_deviation)}"
    return "levels", level_chart(effect, variable, recent), remark


def _interaction(surface: SurfaceEffect, variables: Mapping[str, Variable]) -> tuple[str, Any, str]:
    chart, remark = surface_chart(surface, variables), f"{surface.edf:.1f} degrees of freedom"
    for axis in surface.axes:
        if axis.hidden:
            remark += f"; the {len(axis.x)} commonest of {len(axis.x) + axis.hidden:,} levels of {axis.name}"
    return "heat" if isinstance(chart, HeatMap) else "curves", chart, remark
