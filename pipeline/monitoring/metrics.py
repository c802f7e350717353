"""A run's figures as Prometheus metrics. docs/serving.md lists them."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ogam_core.results.status import status as model_status

from ..process.figures import RunFigures


def is_ready(figures: RunFigures) -> bool:
    return figures.running and not figures.waiting_for


@dataclass(eq=False)
class RunCollector(Collector):
    """Reads the figures when it is scraped, so that a run that nobody watches pays nothing."""

    figures: RunFigures

    def collect(self) -> Iterator[Metric]:
        figures = self.figures
        status, rejected = model_status(figures.learner), figures.rejected
        age = time.time() - (figures.checkpoint_time or figures.started)
        alarms = {name: test["alarm"] for name, test in status["drift"].items()}
        yield _counter("rows", "Rows in the model.", status["rows"])
        yield _counter("blocks", "Blocks in the model.", status["blocks"])
        # A reason has no series until it first occurs, so rates and alerts need the plain total too.
        yield _counter("rejected", "Rows that could not be used.", sum(rejected.values()))
        yield _counter("rejected_by_reason", "Rows that could not be used, by reason.", rejected, "reason")
        yield _counter("left_out", "Rows that did not meet the condition.", figures.left_out)
        yield _counter("stage_seconds", "Time spent in each stage.", figures.stage_seconds, "stage")
        yield _counter("checkpoints", "Checkpoints committed by this run.", figures.checkpoints)
        yield _gauge("checkpoint_age_seconds", "Time since this run last committed, or else began.", age)
        interval, paused = figures.checkpoint_interval, figures.checkpoints_paused
        yield _gauge("checkpoint_interval_seconds", "The longest that a row waits for a commit.", interval)
        yield _gauge("checkpoints_paused", "1 while rejected rows hold checkpoints back.", paused)
        yield _gauge("lag_messages", "Messages not yet in the model.", figures.lag, "partition")
        yield _gauge("workers", "Workers in the cluster.", figures.workers)
        yield _gauge("ready", "1 while the run has its broker, scheduler and workers.", is_ready(figures))
        yield _gauge("deviance", "Mean deviance of recent rows, before learning them.", status["deviance"])
        yield _gauge("null_deviance", "The same for a constant prediction.", status["null_deviance"])
        yield _gauge(
            "bandwidth", "Bandwidth, as a fraction of the term's axis.", status["bandwidths"], "term"
        )
        yield _gauge("drift_alarm", "1 while recent rows disagree with the term's effect.", alarms, "term")
        if (clock := status["time"]) and clock["newest_step"]:
            newest = datetime.fromisoformat(clock["newest_step"]).timestamp()
            yield _gauge("newest_step_timestamp_seconds", "When the newest step that has rows began.", newest)
            yield _counter("late_rows", "Rows that came after a later step.", clock["late_rows"])
        others = GaugeMetricFamily(
            "ogam_alarm", "1 for each alarm about the data.", labels=["kind", "column"]
        )
        for alarm in status.get("alarms", ()):
            others.add_metric([alarm["kind"], alarm["column"] or ""], 1)
        yield others


def _counter(name: str, meaning: str, values: Any, label: str | None = None) -> Metric:
    return _filled(CounterMetricFamily(f"ogam_{name}", meaning, labels=[label] if label else []), values)


def _gauge(name: str, meaning: str, values: Any, label: str | None = None) -> Metric:
    return _filled(GaugeMetricFamily(f"ogam_{name}", meaning, labels=[label] if label else []), values)


def _filled(
    family: CounterMetricFamily | GaugeMetricFamily, values: Mapping[Any, float] | float | None
) -> Metric:
    if isinstance(values, Mapping):
        for key, value in values.items():
            family.add_metric([str(key)], float(value))
    elif values is not None:
        family.add_metric([], float(values))
    return family
