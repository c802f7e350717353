"""What `ogam serve` and `ogam score` tell Prometheus. docs/serving.md lists the metrics."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from .following import Follower


def exposition(follower: Follower, more: Callable[[], Iterable[Metric]]) -> Callable[[], bytes]:
    """A function that gives the text of /metrics."""
    registry = CollectorRegistry()
    registry.register(_ModelCollector(follower, more))
    ProcessCollector(registry=registry)
    return lambda: generate_latest(registry)


def row_metrics(scored: float, unusable: float, unfamiliar: float) -> Iterator[Metric]:
    yield CounterMetricFamily("ogam_predictions", "Rows that were given a prediction.", scored)
    yield CounterMetricFamily("ogam_unusable", "Rows that were given a null.", unusable)
    yield CounterMetricFamily("ogam_unfamiliar", "Unseen levels, and values far out of range.", unfamiliar)


@dataclass(eq=False)
class _ModelCollector(Collector):
    follower: Follower
    more: Callable[[], Iterable[Metric]]

    def collect(self) -> Iterator[Metric]:
        readable = not self.follower.failure
        yield GaugeMetricFamily("ogam_store_readable", "1 if the last look at the store worked.", readable)
        if model := self.follower.model:
            entry, age = model.entry, time.time() - model.entry.time
            yield GaugeMetricFamily("ogam_model_checkpoint", "The checkpoint in use.", entry.number)
            yield GaugeMetricFamily("ogam_model_rows", "The rows that it has learned from.", entry.rows)
            yield GaugeMetricFamily("ogam_model_age_seconds", "Time since it was written.", age)
        yield from self.more()
