"""What the page says about a checkpoint. All text goes through the templates' escaping."""

import base64
import functools
import hashlib
from datetime import UTC, datetime
from importlib import metadata, resources
from typing import Any

import jinja2

from ogam_core.results.fit_results import FitResults

from ..store import Checkpoint
from ..store.alarms import alarms_in
from ..store.history import History, HistoryPoint
from .charts import Plot, calibration_plot, history_plot
from .movement import movement
from .scales import Scale, figure, number
from .terms import term_cards
from .units import units_for

# Blocks come in bursts, so throughput is averaged over a few points of the history.
RATE_POINTS = 4
# A time axis is at least this long, so that it has times of day to show.
SHORTEST_SECONDS = 5


def render(checkpoint: Checkpoint, history: History, time: float, live: bool = False) -> str:
    """The whole page. A live one fetches itself again every few seconds."""
    learner, status = checkpoint.learner, checkpoint.status(history)
    results = None if learner.is_empty else FitResults(learner)
    drifting = [name for name, test in status["drift"].items() if test["alarm"]]
    terms, quality = term_cards(results, drifting) if results else [], status["quality"] or {}
    # A live page may come to need the search, and cannot add a script later.
    has_search = live or any(term.form == "levels" and term.chart.packed for term in terms)
    script = _asset("search.js") * has_search + _asset("live.js") * live
    # A saved model has no history, so its own figures are the only point.
    latest = checkpoint.progress() | {"bandwidths": status["bandwidths"]}
    return _template().render(
        status=status,
        spec=learner.spec,
        live=live,
        updated=datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M:%S UTC"),
        alarms=alarms_in(status),
        drifting=drifting,
        explained=quality.get("deviance_explained") if quality else _explained_in_blocks(status),
        quality=quality,
        calibration=calibration_plot(quality["calibration"]) if quality else None,
        terms=terms,
        movement=None if learner.is_empty else movement(learner.scorer),
        units=units_for(results) if results else [],
        rate=_rate(history),
        learning=_learning(history or (HistoryPoint(time, 0, **latest),)),
        reasons=sorted(checkpoint.rejected.items(), key=lambda each: -each[1]),
        version=metadata.version("ogam"),
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _explained_in_blocks(status: dict[str, Any]) -> float | None:
    """The share of deviance explained in all blocks, for a model that has no record of recent outcomes."""
    known = status["deviance"] is not None and status["null_deviance"]
    return 1 - status["deviance"] / status["null_deviance"] if known else None


def _rate(history: History) -> float | None:
    """Records a second since the first point, whose own rows may have come from a merge in no time."""
    seconds = history[-1].seconds - history[0].seconds if history else 0
    return (history[-1].records - history[0].records) / seconds if seconds > 0 else None


def _learning(history: History) -> dict[str, list[Plot | None]]:
    """Each figure against the rows learned, and against the time."""
    rows, times = [point.rows for point in history], [point.time for point in history]
    room = max(SHORTEST_SECONDS - (max(times) - min(times)), 0) / 2
    axes = (Scale(0, max(*rows, 1)), rows), (Scale(min(times) - room, max(times) + room, is_time=True), times)
    deviances: dict[str, Any] = {
        "this model": [point.deviance for point in history],
        "a constant": [point.null_deviance for point in history],
    }
    bandwidths: dict[str, Any] = {
        name: [point.bandwidths.get(name) for point in history] for name in history[-1].bandwidths
    }
    rates: Any = [_rate(history[max(at - RATE_POINTS, 0) : at + 1]) for at in range(len(history))]
    return {
        "deviance": [history_plot(x, at, deviances) for x, at in axes],
        "bandwidths": [history_plot(x, at, bandwidths, from_zero=True) for x, at in axes],
        "throughput": [history_plot(x, at, {"rows a second": rates}, from_zero=True) for x, at in axes],
    }


@functools.cache
def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, figure=figure)
    return environment.get_template("page.html")
