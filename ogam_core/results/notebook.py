"""A fitted model as a small HTML table, for a notebook. It needs no script, style sheet or matplotlib."""

from html import escape
from typing import Any

import numpy as np

from ogam_core.results.effects import Effect, effects
from ogam_core.results.fit_results import FitResults

_WIDTH, _HEIGHT, _BLUE = 160, 44, "#3b82d6"
# A factor shows this many of its levels, evenly spread from the lowest effect to the highest.
_MOST_DOTS = 40


def as_html(results: FitResults, status: dict[str, Any]) -> str:
    """The model's facts and notes, and a line for each term, largest effect first."""
    drawn = {effect.name: effect for effect in effects(results)}
    reach = max((float(np.abs(effect.y).max()) for effect in drawn.values()), default=0.0) or 1.0
    terms = zip(results.components, results.inference.freedom, results.p_values, strict=True)
    lines = []
    for component, freedom, p_value in sorted(terms, key=lambda each: -each[0].size):
        name, p = component.term.spec.name, "&lt;0.001" if p_value < 0.001 else f"{p_value:.2g}"
        sketch = _sketch(drawn[name], reach) if name in drawn else ""
        cells = (escape(name), f"{component.size:.3g}", f"{freedom:.1f}", p, sketch)
        lines.append("<tr>" + "".join(f"<td>{each}</td>" for each in cells) + "</tr>")

    facts = [f"{status['family']} family", f"{status['link']} link", f"{status['rows']:,} rows"]
    quality = status["quality"] or {}
    if quality.get("deviance_explained") is not None:
        facts.append(f"{quality['deviance_explained']:.1%} of deviance explained")
    if quality.get("auc") is not None:
        facts.append(f"AUC {quality['auc']:.3f}")
    elif quality:
        facts.append(f"typical error {quality['typical_error']:.3g}")
    alarms = [f"The effect of {name} has changed." for name, test in status["drift"].items() if test["alarm"]]
    notes = [*alarms, *(each["message"] for each in status.get("alarms", ())), *status["notes"]]
    head = "".join(f"<th>{each}</th>" for each in ("Term", "Size", "edf", "p", "Effect, on one scale"))
    # The classes keep MathJax from reading a name with dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><code>{escape(status["formula"])}</code><br>'
        f"{', '.join(facts)}</p>{''.join(f'<p>{escape(note)}</p>' for note in dict.fromkeys(notes))}"
        f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(lines)}</tbody></table></div>"
    )


def _sketch(effect: Effect, reach: float) -> str:
    """A small SVG of one effect, whose height spans `reach` on each side of 0."""
    y = effect.y
    if effect.has_levels:
        y = np.sort(y)[np.linspace(0, len(y) - 1, min(len(y), _MOST_DOTS)).astype(int)]
        x = (np.arange(len(y)) + 0.5) / len(y)
    else:
        x = (effect.x - effect.x[0]) / (np.ptp(effect.x) or 1.0)
    points = [f"{a:.1f},{b:.1f}" for a, b in zip(x * _WIDTH, _HEIGHT * (0.5 - 0.45 * y / reach), strict=True)]
    path = "".join(f"M{each}h0" for each in points) if effect.has_levels else "M" + "L".join(points)
    return (
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" fill="none" stroke-linecap="round">'
        f'<path d="M0,{_HEIGHT / 2}H{_WIDTH}" stroke="#999" stroke-dasharray="2 3"/>'
        f'<path d="{path}" stroke="{_BLUE}" stroke-width="{4 if effect.has_levels else 1.5}"/></svg>'
    )
