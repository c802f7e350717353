"""A run's progress on stderr: a live display on a terminal, and plain lines elsewhere."""

import logging
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.text import Text

from ogam_core.results.status import status as model_status

from ..process.figures import RunFigures
from ..store.alarms import alarms_in

# Often enough to show that a run is alive, and seldom enough for a log that is kept for months.
LINE_SECONDS = 10.0

log = logging.getLogger("ogam.run")


@contextmanager
def showing(figures: RunFigures) -> Iterator[None]:
    console, done = Console(stderr=True), threading.Event()
    live = sys.stderr.isatty() and not console.is_dumb_terminal
    # What happened to the interactions before this run is no news.
    noted = {event["message"] for event in _status(figures).get("interactions", ())}
    arguments = (figures, done, noted, not live)
    threading.Thread(target=_log_lines, args=arguments, name="ogam-progress", daemon=True).start()
    display = Live(
        _display(figures),  # drawn at once, where the first refresh comes after a quarter of a second
        console=console,
        get_renderable=lambda: _display(figures),
        transient=True,
        redirect_stdout=False,
    )
    try:
        with display if live else nullcontext():
            yield
    finally:
        done.set()
    _log_notes(figures, noted)


def _describe(figures: RunFigures) -> str:
    parts = [f"{figures.learner.rows:,} rows", f"{sum(figures.rejected.values()):,} rejected"]
    if figures.left_out:
        parts.append(f"{figures.left_out:,} left out")
    parts.append(f"{figures.rows_per_second:,.0f} rows/s")
    if figures.lag:
        parts.append(f"lag {sum(figures.lag.values()):,}")
    if figures.fraction is not None:
        parts.append(f"{figures.fraction:.0%} read")
    if figures.again is not None:
        parts.append(f"reading again, {figures.again:.0%}")
    elif left := round(figures.seconds_left or 0):
        parts.append(f"{timedelta(seconds=left)} left")
    return ", ".join(parts)


def _status(figures: RunFigures) -> dict[str, Any]:
    return {} if figures.learner.warming else model_status(figures.learner)


def _log_notes(figures: RunFigures, noted: set[str]) -> None:
    """Log each of the model's warnings and alarms once, however the numbers in it change."""
    status = _status(figures)
    alarms = [f"Alarm: {alarm['message']}" for alarm in alarms_in(status)]
    for note in [*status.get("notes", ()), *alarms]:
        if (kind := re.sub(r"\b\d[\d,.e+-]*", "", note)) not in noted:
            noted.add(kind)
            log.warning("%s", note)
    for event in status.get("interactions", ()):
        if event["message"] not in noted:
            noted.add(event["message"])
            log.info("%s", event["message"])


def _log_lines(figures: RunFigures, done: threading.Event, noted: set[str], plain: bool) -> None:
    def counts() -> tuple[object, ...]:
        return figures.learner.rows, figures.rejected, figures.left_out, figures.ahead, figures.again

    shown = counts()
    while not done.wait(LINE_SECONDS):
        if counts() != shown:
            shown = counts()
            if plain:
                log.info("%s", _describe(figures))
            _log_notes(figures, noted)


def _display(figures: RunFigures) -> RenderableType:
    saved = figures.checkpoint_time
    notes = [f"{figures.learner.blocks:,} blocks"]
    notes.append(f"checkpoint {time.time() - saved:.0f} s ago" if saved else "no checkpoint yet")
    if figures.checkpoints_paused:
        notes.append("checkpoints paused by rejected rows")
    if figures.learner.warming:
        notes.append("warming up")
    if figures.waiting_for:
        notes.append("waiting for " + " and ".join(sorted(figures.waiting_for)))
    bar = ProgressBar(
        total=None if figures.fraction is None else 1, completed=figures.fraction or 0, width=60
    )
    return Group(Text(_describe(figures), style="bold"), Text(", ".join(notes), style="dim"), bar)
