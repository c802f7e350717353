"""Each term's place on the page: its size, and its chart on a shared scale and on its own."""

from dataclasses import dataclass, replace
from typing import Any

from ogam_core.results.effects import effects
from ogam_core.results.prediction import Predictor
from ogam_core.terms.components import Component
from pipeline.report.charts import curve_chart
from pipeline.report.levels import level_chart
from pipeline.report.scales import Scale

LEVEL = 0.95


@dataclass(frozen=True)
class TermCard:
    name: str
    size: float  # the effect's standard deviation over the rows, weighted by their information
    form: str = ""  # the macro of charts.html that draws `chart`; empty if it cannot be drawn
    chart: Any = None
    remark: str = ""
    shared: Scale | None = None


def term_cards(predictor: Predictor) -> list[TermCard]:
    """Largest first."""
    drawn, cards = {effect.name: effect for effect in effects(predictor, LEVEL)}, []
    for component in predictor.components:
        spec = component.term.spec
        card = TermCard(spec.name, _size(component))
        if (effect := drawn.get(spec.name)) and isinstance(effect.x, list):
            remark = f"{len(effect.x):,} level{'s' * (len(effect.x) != 1)}"
            card = replace(card, form="levels", chart=level_chart(effect, spec.variable), remark=remark)
        elif effect:
            remark = "linear" if effect.kind == "linear" else f"{effect.edf:.1f} degrees of freedom"
            chart = curve_chart(effect, spec.variable)
            card = replace(card, form="curves", chart=chart, remark=remark + ", UTC" * effect.is_time)
        cards.append(card)
    reaches = [card.chart.reach for card in cards if card.chart]
    shared = Scale.around([end for each in reaches if not each.is_empty for end in (each.low, each.high)])
    return sorted((replace(card, shared=shared) for card in cards), key=lambda card: -card.size)


def _size(component: Component) -> float:
    sums, curve = component.sums, component.fit.curve
    mean = float(sums.information @ curve) / sums.total
    return max(float(sums.weights @ curve**2) / sums.total - mean**2, 0.0) ** 0.5
