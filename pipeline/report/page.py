"""What the page says about a checkpoint. All text goes through the template's escaping."""

import base64
import functools
import hashlib
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata, resources
from typing import Any

import jinja2
import numpy as np

from ogam_core.learning.learner import Learner
from ogam_core.results.effects import Effect, effects
from ogam_core.results.prediction import Predictor
from pipeline.report.charts import Chart, LevelChart, curve_chart, history_chart, level_chart
from pipeline.store import Checkpoint
from pipeline.store.history import History

LEVEL = 0.95
# Blocks come in bursts, so throughput is averaged over a few points of the history.
RATE_POINTS = 4
LINK_SCALES = {
    "identity": "in the response's own units",
    "log": "on the log scale: +0.1 is about 10% more",
    "logit": "in log-odds: +0.7 about doubles the odds",
}


@dataclass(frozen=True)
class Term:
    effect: Effect
    chart: Chart | LevelChart
    size: float  # the effect's standard deviation over the rows, weighted by their information


def render(checkpoint: Checkpoint, history: History, time: float, live: bool = False) -> str:
    """The whole page. A live one fetches itself again every few seconds."""
    learner, status = checkpoint.learner, checkpoint.status()
    script = _asset("live.js") if live else ""
    return _template().render(
        status=status,
        spec=learner.spec,
        scale=LINK_SCALES.get(status["link"], f"on the {status['link']} scale"),
        updated=datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M:%S UTC"),
        explained=_explained(status),
        alarms=[name for name, test in status["drift"].items() if test["alarm"]],
        terms=_terms(learner),
        rate=_rate(history),
        learning=_learning(history),
        reasons=sorted(checkpoint.rejected.items(), key=lambda each: -each[1]),
        version=metadata.version("ogam"),
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _terms(learner: Learner) -> list[Term]:
    if learner.is_empty:
        return []
    information, curves = learner.fitted.tables.information, learner.fitted.estimate.curves.terms
    terms = []
    for j, effect in enumerate(effects(Predictor(learner), LEVEL)):
        mean = information[j] @ curves[j] / information.total
        variance = curves[j] @ information.square(j) @ curves[j] / information.total - mean**2
        chart = level_chart(effect) if effect.kind == "factor" else curve_chart(effect)
        terms.append(Term(effect, chart, math.sqrt(max(float(variance), 0.0))))
    return terms


def _explained(status: dict[str, Any]) -> float | None:
    known = status["deviance"] is not None and status["null_deviance"]
    return 1 - status["deviance"] / status["null_deviance"] if known else None


def _rate(history: History) -> float | None:
    """Records a second since the first point, whose own rows may have come from a merge in no time."""
    seconds = history[-1].seconds - history[0].seconds if history else 0
    return (history[-1].records - history[0].records) / seconds if seconds > 0 else None


def _learning(history: History) -> dict[str, Chart | None]:
    rows = [point.rows for point in history]
    deviances: dict[str, Any] = {
        "this model": [point.deviance for point in history],
        "a constant": [point.null_deviance for point in history],
    }
    names = history[-1].bandwidths if history else ()
    bandwidths: dict[str, Any] = {name: [point.bandwidths.get(name) for point in history] for name in names}
    rates: Any = [_rate(history[max(at - RATE_POINTS, 0) : at + 1]) for at in range(len(history))]
    return {
        "deviance": history_chart(rows, deviances),
        "bandwidths": history_chart(rows, bandwidths, from_zero=True),
        "throughput": history_chart(rows, {"rows a second": rates}, from_zero=True),
    }


def _number(value: float | None, style: str = ",.0f") -> str:
    return "–" if value is None or not np.isfinite(value) else format(value, style).replace("-", "−")


def _figure(value: float) -> str:
    """Three significant digits or more, with no exponent for a quantity of everyday size."""
    return _number(value, ",.0f" if 99.95 <= abs(value) < 1e12 else "#.3g")


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=_number, figure=_figure)
    return environment.from_string(_asset("page.html"))
