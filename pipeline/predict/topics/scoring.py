"""The loop of `ogam score`: read, score, write, commit."""

import logging
import math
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
from ..model import Outputs
from .checks import check_route
from .failures import InstanceIdTaken, Refused
from .instance_ids import random_instance_id, stable_instance_id
from .membership import Membership
from .readiness import Readiness
from .replies import Replies, check_kept
from .resuming import StartingPoints
from .route import Route

log = logging.getLogger("ogam.score")

# Readers see a score once it is committed. A commit takes tens of milliseconds, so a backlog gets fewer.
COMMIT_SECONDS = 0.1
BACKLOG_COMMIT_SECONDS = 1.0
RETRY_SECONDS = 2.0
# How often the brokers are asked for the topic's ends, which also shows that they are there.
SURVEY_SECONDS = 10.0
# A refusal is tried again, since a topic's limits may have changed, or a new broker not yet know the users.
MOST_REFUSALS = 3


@dataclass(frozen=True)
class ScoreOptions:
    store: str
    source: Topic
    target: Topic
    outputs: Outputs = field(default_factory=Outputs)
    pinned: str | None = None
    group: str | None = None
    start: Start = "earliest"
    until_end: bool = False
    skip_gaps: bool = False
    registry: SchemaRegistry | None = None
    http: str | None = None


def score_topic(options: ScoreOptions, stop: Stop) -> None:
    """Write a reply to each message of the source topic, until `stop` or --until-end ends it."""
    check_kept(options.outputs)
    if options.until_end and not has_model(options.store):
        raise InputError(
            f"There is no model at {options.store}. Check the name, or make one with `ogam run`."
        )
    group = options.group or f"ogam-score-{options.source.name}-{options.target.name}"
    route = Route(options.source, options.target, group)
    check_route(route)
    follower = Follower(options.store, options.pinned, lambda model: model.prepare(options.outputs))
    loop = _ScoringLoop(options, route, follower, stop)
    with ExitStack() as stack:
        if options.http:
            probes = Probes(loop.readiness.why_not_ready, exposition(follower, loop.metrics))
            url = stack.enter_context(serving_probes(options.http, probes))
            log.info("/metrics, /healthz and /readyz are at %s", url)
        stack.enter_context(follower.following())
        stack.enter_context(threadpool_limits(1))
        calm_collector()
        with stable_instance_id(group) as instance_id, stop.gracefully():
            loop.run(instance_id)
    loop.log_totals()


class _ScoringLoop:
    def __init__(self, options: ScoreOptions, route: Route, follower: Follower, stop: Stop) -> None:
        self._options, self._route, self._follower, self._stop = options, route, follower, stop
        self._surveyor, self._replies = Surveyor(options.source), Replies(options.outputs)
        self.readiness = Readiness()
        self._lag: Mapping[int, int] = {}
        self._uncommitted = self._answered = 0  # replies
        self._refusals = 0  # since a reply was last committed
        self._unusable: Counter[str] = Counter()
        self._started = time.monotonic()

    def run(self, instance_id: str) -> None:
        """Score until it is asked to stop, joining the group again after each failure."""
        options, starts = self._options, None
        while not self._stop.requested:
            try:
                starts = starts or StartingPoints(
                    self._route, self._surveyor, options.start, options.skip_gaps
                )
                if self._follower.model is None:
                    time.sleep(COMMIT_SECONDS)
                    continue
                self.readiness.awaited = "its share of the partitions"
                member = Membership(
                    self._route,
                    instance_id,
                    starts,
                    self._replies.shortened,
                    self._count_commit,
                    self._refusals > 0,
                )
                with closing(member):
                    self._score(member, starts.first_ends)
                    return member.leave()
            except Refused as refusal:
                self._refusals += 1
                if self._refusals == MOST_REFUSALS:
                    raise InputError(str(refusal)) from None
                self.readiness.awaited = "the broker, which has refused it"
                log.warning("%s Trying again.", refusal)
            except Unavailable as error:
                instance_id = random_instance_id() if isinstance(error, InstanceIdTaken) else instance_id
                self.readiness.note_outage(error)
            self._uncommitted = 0
            self._replies.unusable.clear()
            time.sleep(RETRY_SECONDS)

    def _score(self, member: Membership, first_ends: Mapping[int, int]) -> None:
        """Read, answer and commit, until it is asked to stop or --until-end is met."""
        committed = surveyed = -math.inf
        while not self._stop.requested:
            polled = member.read()
            replies = self._replies_to(polled)
            member.answer(polled, replies)
            self._uncommitted += len(replies)
            errors = [self._route.source.redact(each.str()) for each in polled.errors]
            self.readiness.note_poll(bool(polled.reached), errors)
            now, has_backlog = time.monotonic(), len(replies) >= POLL_MESSAGES
            if now - committed < (BACKLOG_COMMIT_SECONDS if has_backlog else COMMIT_SECONDS):
                continue
            member.commit()
            committed = now
            if self._options.until_end and member.has_joined and member.group_has_reached(first_ends):
                return
            if now - surveyed > SURVEY_SECONDS or (self.readiness.awaited and member.has_joined):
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

    def _count_commit(self) -> None:
        if self._uncommitted:
            self._answered, self._uncommitted, self._refusals = self._answered + self._uncommitted, 0, 0
        self._unusable = self._unusable + self._replies.unusable  # a new one, since /metrics reads the old
        self._replies.unusable.clear()

    def _survey(self, member: Membership) -> None:
        """Ask the brokers how many messages wait."""
        try:
            ends = self._surveyor.extent().ends
        except Unavailable as error:  # the consumer finds its own way back
            return self.readiness.note_outage(error)
        self._lag = {each: max(ends.get(each, 0) - at, 0) for each, at in member.positions.items()}
        if member.has_joined:
            self.readiness.note_lag(self._lag)

    def metrics(self) -> Iterator[Metric]:
        unusable = self._unusable.total()
        yield from row_metrics(self._answered - unusable, unusable, self._replies.unfamiliar)
        is_ready = not self.readiness.why_not_ready()
        yield GaugeMetricFamily("ogam_model_ready", "1 while /readyz answers 200.", is_ready)
        lag = GaugeMetricFamily("ogam_score_lag_messages", "Messages not yet scored.", labels=["partition"])
        for partition, messages in self._lag.items():
            lag.add_metric([str(partition)], messages)
        yield lag

    def log_totals(self) -> None:
        if self._unusable:
            reasons = "; ".join(f"{reason} ({count:,})" for reason, count in self._unusable.most_common())
            log.warning(f"{self._unusable.total():,} messages got a null: {reasons}.")
        ending, seconds = "Stopped" if self._stop.requested else "Finished", time.monotonic() - self._started
        log.info(f"{ending} after {seconds:.1f} s: {self._answered:,} messages answered.")
