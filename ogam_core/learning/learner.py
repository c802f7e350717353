"""A model's whole state, and how it takes in rows. Each step returns a new learner.

A model passes through three stages. In the *warm-up* it holds its rows, and its fit is the batch fit to them.
If it seeks interactions, it then *keeps* its rows for a while beside its tables, and fits them again from
time to time. After that it is *online*: each block is added to the tables, and its rows are dropped.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.diagnostics.alarms import WINDOW, CovariateSample, CovariateWatch, DevianceWatch, watched
from ogam_core.diagnostics.drift import RecentSums
from ogam_core.errors import InputError
from ogam_core.fitting import online
from ogam_core.fitting.batch import fit_batch
from ogam_core.fitting.blocks import Block, CheckedBlock, LocalBlock
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.memory import MemoryBudget, first_layout, machine_budget
from ogam_core.fitting.outcome_tests import refit_outcomes
from ogam_core.fitting.warm_up import warm_up_watch
from ogam_core.learning import following
from ogam_core.learning.waiting import MOST_WAITING, WAITING_SHARE, WaitingRows, most_waiting
from ogam_core.model.spec import Spec
from ogam_core.moving.effects import MovingEffects
from ogam_core.numerics.threads import one_thread
from ogam_core.scoring.scorer import Scorer
from ogam_core.screening.outliers import Faults, OutlierLimits, without
from ogam_core.screening.shifts import Streak
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.new_levels import only_adds_levels
from ogam_core.tables.tabulation import Plan, tabulate
from ogam_core.tables.totals import Totals

# Rows that are all of one class say nothing about where to expand the score. So the warm-up goes on until
# this many responses differ from the commonest, up to this multiple of its usual length.
FEWEST_EVENTS = 10
LONGEST_WARMUP = 20
# The rows of a block are all of one age, so a block is kept short beside the half-life.
BLOCKS_PER_HALF_LIFE = 4
# The rows taken on at once are at most this many times those absorbed. They are tabulated again if they move
# the estimate materially, so the limit only keeps that from happening to very many.
GROWTH = 8
# Rows that are still held are all fitted again when they have grown by this share.
REFIT_SHARE = 0.25


@dataclass(frozen=True)
class Learner:
    spec: Spec
    rows: int = 0  # accepted: those of the warm-up and those that wait are included
    blocks: int = 0
    buffer: Rows | None = None  # the warm-up's rows, until it ends
    fit: Fit | None = None  # once it has ended
    kept: Rows | None = None  # all the rows so far, while interactions are first sought
    refitted: int = 0  # how many rows the last batch fit had, while rows are kept, and in a preview
    plausibility: OutlierLimits = field(default_factory=OutlierLimits)
    covariates: CovariateWatch | None = None
    deviance: DevianceWatch = field(default_factory=DevianceWatch)
    waiting: WaitingRows = field(default_factory=WaitingRows)
    # In the warm-up, the online model that last gave predictions. It is not stored, and nothing is learned
    # from it.
    preview: "Learner | None" = None
    moving: MovingEffects | None = None  # if its effects move, once it has rows

    @classmethod
    def batch(cls, spec: Spec, rows: Rows) -> "Learner":
        """The batch fit to all these rows, from which the stream can go on.

        A model with `time` takes them as a stream instead, since it must be tested on each row's future.
        """
        if spec.is_moving or spec.half_life_duration:
            return cls(spec).take(following.in_order_of_time(rows)).caught_up()
        learner, weighty, budget = cls(spec), _weighty(rows), machine_budget()
        if watched(spec) and len(rows):  # their order means nothing
            sample = np.random.default_rng(0).integers(len(rows), size=min(len(rows), 4 * WINDOW))
            learner = learner.watching(replace(CovariateSample.of(spec, rows[sample]), rows=len(rows)))
        if len(weighty) <= spec.warmup_rows:
            return learner._warm_up(rows, budget)
        budget.require(spec, first_layout(spec, weighty), len(weighty))
        learner = replace(learner, rows=len(rows), blocks=1, fit=cls(spec, len(rows), 1, weighty).fitted)
        return learner._keeping(Rows.concatenate([weighty])) if len(weighty) < _most_kept(spec) else learner

    @property
    def warming(self) -> bool:
        return self.fit is None

    @property
    def is_empty(self) -> bool:
        return self.fit is None and not self.buffer

    @property
    def wants_rows(self) -> bool:
        """Whether the next block must give its rows, and not only its tables."""
        return self.warming or self.kept is not None

    @property
    def half_life_rows(self) -> float | None:
        """Its half-life in rows, or about as many as a half-life in time holds. None if it has neither."""
        return self.fit.half_life_rows(self.spec) if self.fit else self.spec.half_life

    @cached_property
    def fitted(self) -> Fit:
        """The fit to all rows but those that wait. During the warm-up, asking for it makes a batch fit."""
        if self.fit:
            return self.fit
        if not self.buffer:
            raise InputError("The model has seen no row with a weight above zero. Give it some rows first.")
        with one_thread():
            return fit_batch(self.spec, self.buffer)

    @cached_property
    def scorer(self) -> Scorer:
        """What predicts. It is the same object until the curves or the moving effects change."""
        return self.long_run.with_moving(self.moving) if self.moving else self.long_run

    @property
    def long_run(self) -> Scorer:
        """The scorer without the moving effects."""
        return Scorer.of(self.spec, self.scored_fit)

    @property
    def scored_fit(self) -> Fit:
        """The fit from which `scorer` is made."""
        return self.fitted if self.fit or self.spec.is_moving else self._previewed.fitted

    @cached_property
    def deviance_watch(self) -> DevianceWatch:
        """The watch on the deviance. A warm-up of several blocks is first tested on its own later rows."""
        if not (self.buffer and self.blocks > 1):
            return self.deviance
        with one_thread():
            return warm_up_watch(self.spec, self.buffer)

    def room(self) -> int:
        """The most rows to absorb as one block, so that the estimate is never far behind them."""
        if self.warming:
            held = len(self.buffer or ())
            return self.spec.warmup_rows - held if held < self.spec.warmup_rows else max(held // 4, 1)
        room = GROWTH * self.rows
        if self.kept is not None:
            room = min(room, _most_kept(self.spec) - len(self.kept))
        if self.moving:
            room = min(room, following.most_tested(self.moving))
        half_life = self.half_life_rows
        return min(room, int(half_life / BLOCKS_PER_HALF_LIFE) or 1) if half_life else room

    def plan(self) -> Plan:
        """How the next block is to be tabulated."""
        return self.fitted.plan(self.spec)

    def screen(self, rows: Rows) -> "Screening":
        """Find the absurd among these rows, before the others are taken."""
        faults, news = self.plausibility.judge(self.spec, rows)
        if (moved := self.following_shift(news)) is not self:
            faults, news = moved.plausibility.judge(self.spec, rows)
        elif self.rows and self._judges_again(len(rows)):
            return self._screen_warm_up(rows, self.plausibility.streak + news.streak)
        return Screening(moved._with(plausibility=moved.plausibility + news), faults, {})

    def following_shift(self, news: OutlierLimits) -> "Learner":
        """The learner with new limits if the response has moved for good, and otherwise this one.

        `news` is what its present limits made of the next block, which must then be screened again.
        """
        limits = self.plausibility.following_shift(self.spec, news, self.rows)
        return self._with(plausibility=limits) if limits else self

    def may_wait(self, more: int) -> bool:
        """Whether `take` would only hold so many more rows, and leave the tables as they are."""
        return len(self.waiting) + more < self._most_waiting

    def take(self, rows: Rows, budget: MemoryBudget | None = None) -> "Learner":
        """The learner with one more block of screened rows, which wait until enough have gathered."""
        if not len(rows):
            return self
        if not self.spec.time:
            return self._take_piece(rows, budget)
        learner = self
        while len(rows):
            piece, rows = following.next_piece(learner, rows)
            if learner.moving:
                learner = learner._with(moving=following.tested_on(learner.moving, learner.long_run, piece))
            learner = learner._take_piece(piece, budget)
        return learner._with(blocks=self.blocks + 1)

    def caught_up(self, budget: MemoryBudget | None = None) -> "Learner":
        """The learner whose fit and scorer reflect every row that it has accepted."""
        if self.preview:
            return replace(self, preview=None)
        if not self.waiting:
            return self
        before = self._with(rows=self.rows - len(self.waiting), waiting=WaitingRows())
        return before._absorb_rows(self.waiting.rows(), budget)._with(blocks=self.blocks)

    def watching(self, sample: CovariateSample) -> "Learner":
        """The learner that has noted the covariates of a block that it is about to `absorb`."""
        if not sample.values.size:
            return self
        watch = self.covariates or CovariateWatch(np.zeros((len(sample.values), 0)))
        return self._with(covariates=watch.updated(self.spec, sample, self.rows, self.half_life_rows))

    def absorb(
        self, block: Block, ahead: Tables | None = None, budget: MemoryBudget | None = None
    ) -> "Learner":
        """The learner with this block in its tables. `ahead` is the block tabulated with an earlier plan."""
        budget = budget or machine_budget()
        if self.waiting:
            return self.caught_up(budget).absorb(block, ahead, budget)
        if self.fit is None:
            return self._warm_up(block.rows(), budget)
        if self.kept is not None:
            return self._absorb_and_keep(block.rows(), budget)
        with one_thread():
            if ahead is None or not only_adds_levels(self.fit.tables.layout, ahead.layout):
                ahead = block.tabulate(self.plan())
            if not ahead.rows:
                return self
            rows = self.rows + ahead.rows
            budget.require(self.spec, ahead.layout, rows)  # sparse tables fill up
            checked = CheckedBlock(
                block, ahead.layout, lambda layout: budget.require(self.spec, layout, rows)
            )
            fit = online.update(self.spec, self.fit, checked, ahead)
        deviance = self._tested_deviance(fit.latest or ahead.totals, rows)
        return replace(self, rows=rows, blocks=self.blocks + 1, fit=fit, deviance=deviance)

    @property
    def _most_waiting(self) -> int:
        """How many rows may wait. None does in a warm-up, which holds them anyway, unless effects move."""
        absorbed = self.rows - len(self.waiting)
        counted = self.fit.tables.totals.rows if self.fit else absorbed
        if self.moving:
            return max(min(int(following.MOVING_WAITING_SHARE * counted), MOST_WAITING), 1)
        return most_waiting(absorbed, counted) if self.fit else 1

    @cached_property
    def _previewed(self) -> "Learner":
        """An online model of the warm-up's rows, to predict with.

        It is their batch fit, unless the model was asked for predictions only a few rows ago. Then the model
        that gave those takes the new rows, which is many times quicker.
        """
        last, held = self.preview, len(self.buffer or ())
        if last and self.buffer and last.spec is self.spec:
            is_recent = held - last.rows < WAITING_SHARE * last.rows
            if is_recent and held < (1 + REFIT_SHARE) * last.refitted:
                return last.take(self.buffer[last.rows :])
        return Learner(self.spec, held, fit=self.fitted, refitted=held)

    def _with(self, **changes: Any) -> "Learner":
        """A copy with these fields changed, which remembers any fit that this learner has made."""
        preview = vars(self).get("_previewed", self.preview)
        new = replace(self, **{"preview": preview, **changes})
        if "fitted" in vars(self) and changes.keys().isdisjoint(("spec", "buffer", "fit")):
            vars(new)["fitted"] = self.fitted
        return new

    def _screen_warm_up(self, rows: Rows, streak: Streak) -> "Screening":
        """Screen these rows together with those of the warm-up, which may now turn out to be absurd."""
        buffer, held = self.buffer, len(self.buffer or ())
        found, limits = OutlierLimits().judge(self.spec, Rows.concatenate([buffer, rows]) if buffer else rows)
        faults = {reason: at[at >= held] - held for reason, at in found.items() if at.max() >= held}
        earlier = {reason: at[at < held] for reason, at in found.items() if at.min() < held}
        learner = self._with(plausibility=replace(limits, streak=streak if faults else Streak()))
        if not (buffer and earlier):
            return Screening(learner, faults, {})
        left = without(buffer, earlier)
        learner = replace(learner, buffer=left, rows=self.rows - held + len(left), preview=None, moving=None)
        return Screening(learner, faults, {reason: buffer[at] for reason, at in earlier.items()})

    def _judges_again(self, more: int) -> bool:
        """Whether to screen the warm-up's rows afresh: while they are few, as they double, and at its end."""
        if (
            not self.warming
            or self.plausibility.shift
            or (self.spec.extremes == "keep" and not self.spec.time)
        ):
            return False
        held = len(self.buffer or ()) + len(self.waiting)
        has_doubled = (held + more).bit_length() > held.bit_length()
        return has_doubled or held + more >= self.spec.warmup_rows or self.plausibility.is_unsure(self.spec)

    def _take_piece(self, rows: Rows, budget: MemoryBudget | None) -> "Learner":
        if len(rows) >= self._most_waiting and not (self.moving and self.waiting):
            return (self.caught_up(budget) if self.waiting else self)._absorb_rows(rows, budget)
        learner = self._with(
            rows=self.rows + len(rows), blocks=self.blocks + 1, waiting=self.waiting.plus(rows)
        )
        return learner if learner.may_wait(0) else learner.caught_up(budget)

    def _absorb_rows(self, rows: Rows, budget: MemoryBudget | None) -> "Learner":
        """Absorb rows in this process: as one block, or as growing ones if they far outnumber its own."""
        learner, start = self.watching(CovariateSample.of(self.spec, rows)), 0
        while start < len(rows):
            end = start + learner.room()
            if learner.warming and len(rows) - start <= self.spec.warmup_rows:
                end = len(rows)
            learner, start = learner.absorb(LocalBlock(rows[start:end]), budget=budget), end
        if not self.spec.is_moving or learner.is_empty:
            return learner
        return learner._with(moving=following.refitted(self, learner, rows))

    def _tested_deviance(self, tested: Totals, rows: int) -> DevianceWatch:
        """The watch on the deviance, with one more block that the fit had not seen."""
        is_new = not (self.deviance.calm.any() or self.deviance.open.any())
        watch = DevianceWatch.begun(self.fitted.tables) if is_new else self.deviance
        return watch.updated(self.spec, tested, rows, self.half_life_rows)

    def _absorb_and_keep(self, rows: Rows, budget: MemoryBudget) -> "Learner":
        """Absorb a block, and keep its rows.

        The kept rows are fitted in batch after a block that adds much to them, and when they have doubled, so
        that old rows too count towards a new interaction.
        """
        assert self.kept is not None
        assert self.fit
        kept, plain = Rows.concatenate([self.kept, _weighty(rows)]), replace(self, kept=None)
        is_due = len(kept) >= min(
            (1 + REFIT_SHARE) * len(self.kept), 2 * self.refitted, _most_kept(self.spec)
        )
        if not is_due:
            return replace(plain.absorb(LocalBlock(rows), budget=budget), kept=kept, refitted=self.refitted)
        budget.require(self.spec, first_layout(self.spec, kept), len(kept))
        with one_thread():
            tested = tabulate(rows, self.plan())
            recent = RecentSums.updated(self.fit.recent, self.spec, self.fit.tables, tested, tested.totals)
            fit = fit_batch(self.spec, kept)
            fit = replace(fit, outcomes=refit_outcomes(self.spec, self.fit, fit, tested))
        fit = replace(
            fit, recent=recent.restarted(fit.tables.layout), search=fit.search.following(self.fit.search)
        )
        count = self.rows + len(rows)
        budget.require(self.spec, fit.tables.layout, count)
        # With `time`, these rows were tested at a level that they may have left.
        deviance = self.deviance if self.spec.time else self._tested_deviance(tested.totals, count)
        return replace(plain, rows=count, blocks=self.blocks + 1, fit=fit, deviance=deviance)._keeping(kept)

    def _keeping(self, rows: Rows) -> "Learner":
        """The learner that keeps these rows of its last batch fit, unless they are too many."""
        return replace(self, kept=rows, refitted=len(rows)) if may_keep(self.spec, rows) else self

    def _warm_up(self, rows: Rows, budget: MemoryBudget) -> "Learner":
        """Add rows to the warm-up, and end it with a batch fit if they are now enough."""
        if not len(rows):
            return self
        parts = [_weighty(rows)] if self.buffer is None else [self.buffer, _weighty(rows)]
        buffer = Rows.concatenate(parts)
        learner = self._with(rows=self.rows + len(rows), blocks=self.blocks + 1, buffer=buffer)
        has_doubled = len(buffer).bit_length() > len(self.buffer or ()).bit_length()
        if has_doubled or len(buffer) >= self.spec.warmup_rows:
            budget.require(self.spec, first_layout(self.spec, buffer), len(buffer))
        if len(buffer) < self.spec.warmup_rows and following.rows_in_a_half_life(self.spec, buffer) == len(
            buffer
        ):
            return learner
        events = np.count_nonzero(buffer.response != np.median(buffer.response))
        if events < FEWEST_EVENTS and len(buffer) < LONGEST_WARMUP * self.spec.warmup_rows:
            return learner
        following.require_step(self.spec, buffer)
        ended = replace(
            learner, buffer=None, fit=learner.fitted, deviance=learner.deviance_watch, preview=None
        )
        return ended._keeping(buffer)


@dataclass(frozen=True)
class Screening:
    learner: Learner  # having noted the values of the rows that are not absurd
    faults: Faults
    evicted: dict[str, Rows]  # by reason: rows of the warm-up that have now turned out to be absurd


def may_keep(spec: Spec, rows: Rows) -> bool:
    """Whether so many rows may still be kept for the search, and span no more than a half-life."""
    return len(rows) < _most_kept(spec) and following.rows_in_a_half_life(spec, rows) == len(rows)


def _most_kept(spec: Spec) -> int:
    """How many rows may be kept. A batch fit forgets nothing, so it is one half-life's at most."""
    return int(min(spec.search_rows, spec.half_life or spec.search_rows)) if spec.most_found else 0


def _weighty(rows: Rows) -> Rows:
    """The rows whose weight is above zero."""
    return rows if rows.weight is None or rows.weight.all() else rows[rows.weight > 0]
