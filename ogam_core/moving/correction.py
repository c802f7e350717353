"""The correction to the long-run model, as it stands after some step: how it learns, and how it forecasts."""

from dataclasses import dataclass, field, replace

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.steps import Steps
from ogam_core.moving.baseline import Baseline, LongRun, slots_a_step
from ogam_core.moving.errors import RECENT_STEPS, Sample, SlotErrors, StepErrors
from ogam_core.moving.groupings import HALF_LIVES, LEVEL_HALF_LIVES, Groupings
from ogam_core.moving.history import History, worth_keeping
from ogam_core.moving.record import ForecastRecord
from ogam_core.moving.series import KnownSeries
from ogam_core.moving.signals import SignalSums, SignalTable
from ogam_core.moving.sums import FadedSums, Places
from ogam_core.moving.weights import Weights, is_learned_at, overlap
from ogam_core.numerics.arrays import Floats

# Weights are learned for forecasts of so many steps ahead. A lead in between blends its two neighbours.
LEADS = (1, 2, 7, 24, 168, 720)
# A cell's mean is drawn in by this share of one row's information: so little that it keeps its last rows'
# error for ten half-lives. On a log or logit scale it is drawn in by this share of the noise too.
PRIOR_ROWS, PRIOR_NOISE = 0.001, 0.2
# The half-life, in steps, of the figures that describe the stream: its noise and the sizes of the
# corrections.
USUAL_STEPS = 256
# Errors are learned, and rows forecast, so many at a time, which bounds the memory that their cells take.
_SLICE_ENTRIES, _TILE_ROWS = 65_536, 4096


@dataclass(frozen=True)
class Correction:
    steps: Steps
    sums: FadedSums  # of the groupings
    terms: SignalSums
    weights: tuple[Weights, ...]  # for each of LEADS
    # (leads, 2): Σ (the correction at that lead − the one at a lead of 1)², and the rows in that sum, faded.
    lead_errors: Floats
    sizes: Floats  # (parts + 1,): the faded Σ of each part's squared correction, and the rows in those sums
    totals: Floats = field(default_factory=lambda: np.zeros(3))  # the faded Σ w, Σ s² and rows
    series: KnownSeries = field(default_factory=KnownSeries)
    history: History = field(default_factory=History.empty)
    record: ForecastRecord = field(default_factory=ForecastRecord)
    last: int | None = None  # the newest step that it has learned

    @classmethod
    def begun(cls, long_run: LongRun, steps: Steps) -> "Correction":
        groupings = Groupings.of(steps, bool(long_run.spec.series))
        table = SignalTable.of(groupings, long_run)
        counts = [len(table.parts), *(len(table.far_parts(lead)) for lead in LEADS[1:])]
        return cls(
            steps,
            FadedSums.zeros(groupings.shared_cells, HALF_LIVES),
            SignalSums.zeros(long_run),
            tuple(map(Weights.zeros, counts)),
            np.zeros((len(LEADS), 2)),
            np.zeros(len(table.names) + 1),
        )

    def table(self, long_run: LongRun) -> SignalTable:
        return SignalTable.of(Groupings.of(self.steps, bool(long_run.spec.series)), long_run)

    def learned(self, long_run: LongRun, errors: StepErrors) -> "Correction":
        """With these steps in it. Rows of steps that it already holds join the sums, and test nothing."""
        correction = self
        for part in errors.slices(_SLICE_ENTRIES):
            correction = correction._learned_slice(long_run, part)
        return correction

    def _learned_slice(self, long_run: LongRun, errors: StepErrors) -> "Correction":
        table, fresh = self.table(long_run), errors if self.last is None else errors.since(self.last + 1)
        steps, sample = fresh.steps, fresh.sample
        # 1. Make room for new series, and choose those whose history is kept.
        new = self._admitting(table.groupings, errors.by_slot, len(steps))
        # 2. Add the errors in order of time, reading each sampled row's signals just before its step.
        sums, means, history = new._walked(long_run, errors.by_slot, sample.baseline, steps)
        terms, of_terms = self.terms.walk(long_run, new._priors(long_run), errors.by_term, sample.baseline)
        last = int(steps[-1]) if len(steps) else self.last
        new = replace(new, sums=sums, terms=terms, history=history, last=last)
        # 3. Forecast the sampled rows, step by step, and learn the weights from how that went.
        if len(sample.steps):
            new = new._tested(
                long_run, sample, np.hstack([table.of_groupings(long_run, means[0]), of_terms]), means[1]
            )
        return replace(new, history=history.thinned())

    def forecast(self, long_run: LongRun, rows: Baseline) -> Floats:
        """(rows, parts): what each part adds to the η of rows that come after the `last` step."""
        table = self.table(long_run)
        found = np.zeros((len(rows), len(table.names)))
        if self.last is not None:
            for start in range(0, len(rows), _TILE_ROWS):
                tile = slice(start, start + _TILE_ROWS)
                found[tile] = self._forecast(long_run, table, rows[tile], self.last)
        return found

    def lead_variance(self, steps: np.ndarray) -> Floats:
        """What the η of rows in these steps may be out by, beyond that of the next step, as a variance."""
        ready = self._ready_leads()
        errors = self.lead_errors[:ready, 0] / np.maximum(self.lead_errors[:ready, 1], 1e-300)
        leads = np.maximum(steps - (self.last or 0), 1)
        return np.interp(np.log(leads), np.log(LEADS[:ready]), np.maximum.accumulate(errors))

    def rewound(self, step: int) -> "Correction":
        """With its clock put back to the end of this step, after it has followed a wrong one."""
        sums, terms = self.sums.rewound(step + 1), self.terms.rewound(step + 1)
        return replace(self, sums=sums, terms=terms, history=self.history.until(step), last=step)

    def _priors(self, long_run: LongRun) -> tuple[float, float]:
        """The information that draws in a mean, and that which draws in a change in an effect's strength."""
        information, squares, rows = np.maximum(self.totals, 1e-300)
        of_noise = PRIOR_NOISE * squares / information * long_run.family.link.unitless
        return PRIOR_ROWS * information / rows + of_noise, information / rows + of_noise

    def _ready_leads(self) -> int:
        """How many of LEADS have weights that rest on twice as many steps as they look ahead."""
        is_ready = [
            each.steps[-1] >= 2 * overlap(lead) for lead, each in zip(LEADS, self.weights, strict=True)
        ]
        return [True, *is_ready[1:], False].index(False)

    def _admitting(self, groupings: Groupings, errors: SlotErrors, steps: int) -> "Correction":
        totals = self.totals * 0.5 ** (steps / USUAL_STEPS) + errors.amounts[:, 1:].sum(axis=0)
        series, sums = self.series.admitting(errors.series, self.sums, groupings)
        history = self.history
        if (numbers := series.numbers(errors.series)) is not None:
            information = series.information(sums, groupings, float(errors.steps[-1]))
            information += np.bincount(numbers + 1, errors.amounts[:, 1], len(series.names) + 1)[1:]
            held = series.numbers(Labels(np.arange(len(history.followed)), history.followed))
            history = history.following(series.names, held, information)  # type: ignore[arg-type]
        return replace(self, totals=totals, series=series, sums=sums, history=history)

    def _places(self, groupings: Groupings, slots: np.ndarray, series: Labels | None) -> Places:
        return groupings.places(slots, self.series.numbers(series), self.series.width)

    def _walked(
        self, long_run: LongRun, errors: SlotErrors, asked: Baseline, steps: np.ndarray
    ) -> tuple[FadedSums, Floats, History]:
        """The groupings' sums with these errors, the asked rows' means, and the history of the new steps."""
        table, followed = self.table(long_run), self.history.followed
        if len(steps) > RECENT_STEPS:
            steps = steps[worth_keeping(steps) | (steps >= steps[-RECENT_STEPS])]
        # The history reads each followed series, or the level alone, at the start of the step after.
        each = max(len(followed), 1)
        slots = np.r_[asked.slots, ((steps + 1) * slots_a_step(self.steps)).repeat(each)]
        numbers = self.series.numbers(asked.series)
        if numbers is not None:
            numbers = np.r_[
                numbers, self.series.numbers(Labels(np.tile(np.arange(each), len(steps)), followed))
            ]
        order = np.argsort(slots, kind="stable")
        sums, means = self.sums.walk(
            table.groupings.fading,
            self._priors(long_run)[0],
            self._places(table.groupings, errors.slots, errors.series),
            errors.amounts[:, None, :2],
            table.groupings.places(
                slots[order], None if numbers is None else numbers[order], self.series.width
            ),
        )
        means = means[:, np.argsort(order)]
        levels = table.of_groupings(long_run, means[0, len(asked) :])[:, table.levels]
        levels = levels.reshape(len(steps), each, 1 + bool(followed), len(LEVEL_HALF_LIVES))
        values = np.concatenate([levels[:, :1, 0], levels[:, : len(followed), -1]], axis=1)
        return sums, means[:, : len(asked)], self.history.extended(steps, values)

    def _tested(self, long_run: LongRun, sample: Sample, signals: Floats, cycles: Floats) -> "Correction":
        """With the weights of every lead, and the record, after these rows."""
        table, rows, family = self.table(long_run), sample.baseline, long_run.family
        found = family.derivatives(sample.response, rows.eta, family.link.mean(rows.eta))
        errors = sample.counts * sample.weight * found.score**2 / np.maximum(found.information, 1e-300)
        nearest, corrections = self.weights[0].learned(long_run, sample, signals, errors, 1)
        weights, fading = [nearest], 0.5 ** (len(np.unique(sample.steps)) / USUAL_STEPS)
        lead_errors = self.lead_errors.copy()
        for at, lead in enumerate(LEADS[1:], 1):
            known, levels = self._known_at(sample, lead)
            weights.append(self.weights[at])
            if len(known):
                few = sample.only(known)
                far = table.far(long_run, lead, levels, cycles[known], few.baseline.effects)
                weights[at], later = weights[at].learned(long_run, few, far, errors[known], lead)
                lead_errors[at] *= fading ** (1 / overlap(lead))
                lead_errors[at] += few.counts @ (later - corrections[known]) ** 2, few.counts.sum()
        squares = (signals @ table.by_part(1, nearest.used)) ** 2
        return replace(
            self,
            weights=tuple(weights),
            lead_errors=lead_errors,
            sizes=self.sizes * fading + np.r_[sample.counts @ squares, sample.counts.sum()],
            record=self.record.plus(long_run, sample, (rows.eta + corrections).clip(*long_run.bounds)),
        )

    def _known_at(self, sample: Sample, lead: int) -> tuple[np.ndarray, Floats]:
        """The sampled rows that this lead learns from, and their levels' signals that long before."""
        at, columns = np.flatnonzero(is_learned_at(sample.steps, lead)), None
        if not len(at):
            return at, np.zeros((0, 0))
        if sample.baseline.series is not None:
            columns = self.history.columns(sample.baseline.series[at])
            at, columns = at[columns > 0], columns[columns > 0]
        levels = self.history.as_of(sample.steps[at] - lead, columns)
        is_known = np.isfinite(levels[:, -1])
        return at[is_known], levels[is_known]

    def _forecast(self, long_run: LongRun, table: SignalTable, rows: Baseline, last: int) -> Floats:
        groupings, priors, ready = table.groupings, self._priors(long_run), self._ready_leads()
        means = self.sums.means(groupings.fading, priors[0], self._places(groupings, rows.slots, rows.series))
        # Each row's place among LEADS, which is fractional between two of them.
        places = np.interp(np.log(np.maximum(rows.steps - last, 1)), np.log(LEADS[:ready]), np.arange(ready))
        found = np.zeros((len(rows), len(table.names)))
        if places.min() < 1:
            of_terms = self.terms.walk(long_run, priors, None, rows)[1]
            signals = np.hstack([table.of_groupings(long_run, means[0]), of_terms])
            found += (1 - places).clip(0)[:, None] * (signals @ table.by_part(1, self.weights[0].used))
        if places.max() > 0:
            now = self._places(
                groupings, np.full(len(rows), (last + 1) * slots_a_step(self.steps)), rows.series
            )
            levels = table.of_groupings(long_run, self.sums.means(groupings.fading, priors[0], now)[0])
            for at in range(max(int(places.min()), 1), int(np.ceil(places.max())) + 1):
                signals = table.far(long_run, LEADS[at], levels[:, table.levels], means[1], rows.effects)
                share = (1 - np.abs(places - at)).clip(0)
                found += share[:, None] * (signals @ table.by_part(LEADS[at], self.weights[at].used))
        return found
