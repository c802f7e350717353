"""The loop of `ogam score`: read, score, write, commit."""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

from prometheus_client.core import GaugeMetricFamily, Metric
from threadpoolctl import threadpool_limits

from ogam_core.errors import InputError

from ...decoding.registry import SchemaRegistry
from ...process.probes import Probes, serving_probes
from ...process.stopping import Stop
from ...sources.kafka.client import Topic, Unavailable
from ...sources.kafka.extent import Surveyor
from ...sources.kafka.fetching import POLL_MESSAGES, Polled
from ...sources.kafka.start import Start
from ...workers.tasks import calm_collector
from ..following import Follower, has_model
from ..metrics import exposition, row_metrics
from ..model import Extras
from .instance_ids import random_instance_id, stable_instance_id
from .membership import InstanceIdTaken, Membership, Route
from .replies import Replies, check_kept
from .routing import check_route, first_positions

log = logging.getLogger("ogam.score")

# Readers see a score once it is committed. A commit takes tens of milliseconds, so a backlog gets fewer.
COMMIT_SECONDS = 0.1
BACKLOG_COMMIT_SECONDS = 1.0
RETRY_SECONDS = 2.0
# How often the brokers are asked for the topic's ends, which also shows that they are there.
SURVEY_SECONDS = 10.0
# A turn of the loop that takes this long is waiting for the brokers, though they have not yet been given up.
STUCK_SECONDS = 5.0


@dataclass(frozen=True)
class ScoreOptions:
    store: str
    source: Topic
    target: Topic
    extras: Extras = field(default_factory=Extras)
    pinned: str | None = None
    group: str | None = None
    start: Start = "earliest"
    until_end: bool = False
    skip_gaps: bool = False
    registry: SchemaRegistry | None = None
    http: str | None = None


def score_topic(options: ScoreOptions, stop: Stop) -> None:
    check_kept(options.extras)
    if options.until_end and not has_model(options.store):
        raise InputError(
            f"There is no model at {options.store}. Check the name, or make one with `ogam run`."
        )
    group = options.group or f"ogam-score-{options.source.name}-{options.target.name}"
    check_route(options.source, options.target, group)
    follower = Follower(options.store, options.pinned, options.extras)
    scorer = _Scorer(options, group, follower, stop)
    with ExitStack() as stack:
        if options.http:
            probes = Probes(scorer.why_not_ready, exposition(follower, scorer.metrics))
            url = stack.enter_context(serving_probes(options.http, probes))
            log.info("/metrics, /healthz and /readyz are at %s", url)
        stack.enter_context(follower.following())
        stack.enter_context(threadpool_limits(1))
        calm_collector()
        with stable_instance_id(group) as instance_id, stop.gracefully():
            scorer.run(instance_id)
    scorer.conclude()


class _Scorer:
    def __init__(self, options: ScoreOptions, group: str, follower: Follower, stop: Stop) -> None:
        self._options, self._group, self._follower, self._stop = options, group, follower, stop
        self._surveyor, self._replies = Surveyor(options.source), Replies(options.extras)
        self._awaited = "a model"
        self._route: Route | None = None
        self._ends: Mapping[int, int] = {}  # where --until-end stops
        self._lag: Mapping[int, int] = {}
        self._pending = self._answered = 0
        self._unusable: Counter[str] = Counter()
        self._started = self._last_turn = time.monotonic()
        self._trouble = ""

    def why_not_ready(self) -> str:
        """Empty while it is ready."""
        awaited = self._awaited or "the broker" * (time.monotonic() - self._last_turn > STUCK_SECONDS)
        return awaited and f"waiting for {awaited}"

    def run(self, instance_id: str) -> None:
        while not self._stop.requested:
            try:
                route = self._route or self._plan()
                if self._follower.model is None:
                    time.sleep(COMMIT_SECONDS)
                    continue
                self._awaited = "its share of the partitions"
                with closing(Membership(route, instance_id, self._surveyor, self._committed)) as member:
                    self._score(member)
                    return member.leave()
            except Unavailable as error:
                instance_id = random_instance_id() if isinstance(error, InstanceIdTaken) else instance_id
                self._wait_for(error)
                self._pending = 0
                self._replies.unusable.clear()
                time.sleep(RETRY_SECONDS)

    def _plan(self) -> Route:
        options, extent = self._options, self._surveyor.extent()
        firsts = first_positions(options.source, self._group, options.start, self._surveyor, extent)
        self._ends = extent.ends
        self._route = Route(options.source, options.target, self._group, options.skip_gaps, firsts)
        return self._route

    def _score(self, member: Membership) -> None:
        committed = surveyed = 0.0
        while not self._stop.requested:
            polled = member.read()
            replies = self._replies_to(polled)
            member.answer(polled, replies)
            self._pending += len(replies)
            now, has_backlog = time.monotonic(), len(replies) >= POLL_MESSAGES
            self._last_turn = now
            if now - committed < (BACKLOG_COMMIT_SECONDS if has_backlog else COMMIT_SECONDS):
                continue
            member.commit()
            committed = now
            if self._options.until_end and member.has_joined and member.group_has_reached(self._ends):
                return
            if now - surveyed > SURVEY_SECONDS or (self._awaited and member.has_joined):
                self._survey(member)
                surveyed = now
        member.commit()

    def _replies_to(self, polled: Polled) -> list[bytes]:
        model, options = self._follower.model, self._options
        assert model is not None
        if not polled.runs:
            return []
        chunk = polled.chunk(options.source.name, options.registry, model.notation)
        replies = self._replies.to(chunk, model) if len(chunk) else []
        if len(replies) == sum(len(run.messages) for run in polled.runs):
            return replies
        others, messages = iter(replies), (each for run in polled.runs for each in run.messages)
        return [self._replies.to_tombstone(model) if m.value() is None else next(others) for m in messages]

    def _committed(self) -> None:
        self._answered, self._pending = self._answered + self._pending, 0
        self._unusable = self._unusable + self._replies.unusable  # a new one, since /metrics reads the old
        self._replies.unusable.clear()

    def _survey(self, member: Membership) -> None:
        try:
            ends = self._surveyor.extent().ends
        except Unavailable as error:  # the consumer finds its own way back
            return self._wait_for(error)
        self._lag = {each: max(ends.get(each, 0) - at, 0) for each, at in member.positions.items()}
        if member.has_joined:
            self._awaited = self._trouble = ""

    def _wait_for(self, error: Unavailable) -> None:
        self._awaited = f"the {error.service}"
        if str(error) != self._trouble:
            log.warning("Waiting for the %s: %s", error.service, error)
        self._trouble = str(error)

    def metrics(self) -> Iterator[Metric]:
        unusable = self._unusable.total()
        yield from row_metrics(self._answered - unusable, unusable, self._replies.unfamiliar)
        yield GaugeMetricFamily("ogam_model_ready", "1 while /readyz answers 200.", not self.why_not_ready())
        lag = GaugeMetricFamily("ogam_score_lag_messages", "Messages not yet scored.", labels=["partition"])
        for partition, messages in self._lag.items():
            lag.add_metric([str(partition)], messages)
        yield lag

    def conclude(self) -> None:
        if self._unusable:
            reasons = "; ".join(f"{reason} ({count:,})" for reason, count in self._unusable.most_common())
            log.warning(f"{self._unusable.total():,} messages got a null: {reasons}.")
        ending, seconds = "Stopped" if self._stop.requested else "Finished", time.monotonic() - self._started
        log.info(f"{ending} after {seconds:.1f} s: {self._answered:,} messages answered.")
