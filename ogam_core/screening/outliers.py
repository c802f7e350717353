"""Which responses, weights and times are absurd beside all the others. A model cannot unlearn them.

A heavy tail thins out by steps, where a sentinel or a corrupt value stands beyond an empty gap. So a value
is absurd if it is some hundreds of times as far out as the tenth furthest of those accepted. Under a Pareto
tail of index α, row n is that far out by chance with a probability of about 10 GAP^−α / n.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.rows import Rows
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.screening.shifts import Shift, Streak
from ogam_core.screening.times import NO_TIMES, joined_spans, judge_times, nearest_outside
from ogam_core.tables.totals import Totals

# Weights have the wider gap, since those that undo sampling differ by thousands between classes.
GAP, WEIGHT_GAP = 500.0, 10_000.0
# The gap is measured from this rank, so that a few doubtful values cannot lead the way to worse ones.
RANK = 10
# With fewer values than this the gap is wider, and a warm-up judges all its rows again as more come.
ENOUGH = 30
# With no history, fewer values than this are all accepted, and of more, all but the furthest tenth.
FEWEST, DOUBTED_SHARE = 10, 0.1
# Nothing is absurd within this many times the usual value, however alike the others are.
NEAR = 10
_SAMPLE_ROWS = 4096

Faults = dict[str, NDArray[np.intp]]  # reason -> rows


@dataclass(frozen=True)
class Tail:
    """The furthest of the values accepted. Zeros about a centre of zero say nothing, and do not count."""

    centre: float = 0.0
    count: int = 0
    furthest: Floats = field(default_factory=lambda: np.zeros(0))  # up to RANK distances, ascending

    def __add__(self, other: "Tail") -> "Tail":
        if not (self.count and other.count):
            return self if self.count else other
        if (
            self.centre == other.centre
            and len(self.furthest) == RANK
            and other.furthest[-1] <= self.furthest[0]
        ):
            return Tail(self.centre, self.count + other.count, self.furthest)
        theirs = other.furthest + abs(other.centre - self.centre)  # shards have their own centres
        furthest = np.sort(np.concatenate([self.furthest, theirs]))[-RANK:]
        return Tail(self.centre, self.count + other.count, furthest)

    @property
    def size(self) -> float:
        """About the largest size that the values often have."""
        return abs(self.centre) + float(self.furthest[0]) if self.count else 0.0

    def reach(self, gap: float) -> float:
        """How far from the centre a value may be."""
        if not self.count:
            return np.inf
        rank = min(1 + self.count // 10, len(self.furthest))
        usual = (float(self.furthest[-rank]) or abs(self.centre) or 1.0) * gap  # most may equal the centre
        return max(usual, NEAR * abs(self.centre)) * max(ENOUGH / self.count, 1) ** 2

    def overreaches(self, gap: float) -> bool:
        """Whether it would now refuse the furthest value that it accepted."""
        return bool(self.furthest.max(initial=0) > self.reach(gap))

    def judge(
        self, values: Floats, gap: float, centred: bool = False, climbs: bool = True
    ) -> tuple[NDArray[np.intp], "Tail"]:
        """The places of the absurd values, and the tail of the others alone.

        If it `climbs`, the values that it accepts extend its reach to further ones among the same.
        """
        centre, floor = self.centre, 0.0
        if self.count >= RANK * RANK:
            floor = float(self.furthest[0])
        elif climbs and not self.count and len(values):
            centre, floor = _first_look(values, centred)
        count = len(values) if centre else int(np.count_nonzero(values))
        places = np.flatnonzero((values > centre + floor) | (values < centre - floor))
        # Those within the floor are accepted, and known only by their number.
        within = count - len(places)
        news = Tail(centre, within, np.full(min(within, RANK), floor))
        while len(places):
            known, distances = self + news if climbs else self, np.abs(values[places] - centre)
            near = distances <= known.reach(gap)
            if near.any():
                news += Tail(centre, int(near.sum()), np.sort(distances[near])[-RANK:])
                places = places[~near]
            if not (climbs and near.any()):
                break
        return places, news


_NO_TAIL = Tail()


def _first_look(values: Floats, centred: bool) -> tuple[float, float]:
    """The median, and how far from it values are taken on trust."""
    sample = values
    if len(values) > _SAMPLE_ROWS:
        sample = values[np.random.default_rng(0).integers(len(values), size=_SAMPLE_ROWS)]
    centre = float(np.sort(sample)[len(sample) // 2]) if centred else 0.0
    if not centre and np.count_nonzero(sample) < ENOUGH:
        sample = values
    distances = np.sort(np.abs(sample - centre) if centre else np.abs(sample[sample != 0]))
    if len(distances) < FEWEST:
        return centre, float(distances.max(initial=0))
    return centre, float(distances[-1 - max(int(DOUBTED_SHARE * len(distances)), 2)])


@dataclass(frozen=True)
class OutlierLimits:
    """How far out a response or a weight may be. Those of two stretches of rows add, the earlier first."""

    response: Tail = field(default_factory=Tail)
    # The response times its weight, over its exposure. Either can explain one that is far out by itself.
    rate: Tail = field(default_factory=Tail)
    weight: Tail = field(default_factory=Tail)
    times: tuple[float, float] = NO_TIMES  # the earliest and the latest that were accepted
    streak: Streak = field(default_factory=Streak)
    shift: Shift | None = None  # the last time that the response moved beyond the limits for good

    def __add__(self, other: "OutlierLimits") -> "OutlierLimits":
        return OutlierLimits(
            self.response + other.response,
            self.rate + other.rate,
            self.weight + other.weight,
            joined_spans(self.times, other.times),
            self.streak + other.streak,
            self.shift,
        )

    def following_shift(self, spec: Spec, news: "OutlierLimits", rows: int) -> "OutlierLimits | None":
        """Limits around the response's new values, if it has moved for good.

        `news` is what `judge` gave for the latest block, and `rows` is the number accepted before that.
        """
        if not news.streak.excess or (sample := (self.streak + news.streak).lasting()) is None:
            return None
        old, new = self.response + news.response, OutlierLimits().judge(spec, sample)[1]
        shift = Shift(rows + news.response.count, old.size, new.response.size)
        return OutlierLimits(new.response, new.rate, self.weight, self.times, shift=shift)

    def is_unsure(self, spec: Spec) -> bool:
        """Whether it has seen too few values to be sure of those that it accepted, or now doubts one."""
        tail = self.weight if spec.distribution.is_share else self.response
        return tail.count < ENOUGH or self.response.overreaches(GAP) or self.weight.overreaches(WEIGHT_GAP)

    def judge(self, spec: Spec, rows: Rows, climbs: bool = True) -> tuple[Faults, "OutlierLimits"]:
        """The absurd rows by reason, and what is to be added for the others."""
        heavy = wild = np.zeros(0, np.intp)
        response = rate = _NO_TAIL
        keeps = spec.extremes == "keep"
        if rows.weight is not None:
            heavy, weight = self.weight.judge(rows.weight, np.inf if keeps else WEIGHT_GAP, climbs=climbs)
        else:  # the next call may bring weights
            weight = Tail(0.0, len(rows), np.ones(min(len(rows), RANK)))
        if not spec.distribution.is_share:
            gap = np.inf if keeps else GAP
            wild, response = self.response.judge(_responses(spec, rows), gap, True, climbs)
            if (rates := _rates(spec, rows)) is not None:
                unexplained, rate = self.rate.judge(rates, gap, climbs=climbs)
                if self.rate.count or not self.response.count:
                    wild = np.intersect1d(wild, unexplained) if len(wild) else wild
        faults: Faults = {}
        times = self.times
        if rows.time is not None:
            misdated, times = judge_times(self.times, rows.time, climbs)
            if len(misdated):
                faults[f"{spec.time} is far from the other times"] = misdated
                heavy, wild = np.setdiff1d(heavy, misdated), np.setdiff1d(wild, misdated)
        if len(heavy):
            faults[_reason("the weight")] = heavy
            wild = np.setdiff1d(wild, heavy)
        if len(wild):
            faults[_reason(spec.parsed.response.name)] = wild
        return faults, OutlierLimits(
            response, rate, weight, times, Streak.of(rows, wild, not response.centre)
        )

    def least_absurd(self, spec: Spec, absurd: Rows) -> Rows:
        """The rows with the least extreme response, rate, weight and time, without their covariates.

        Wider limits accept some of `absurd` only if they accept one of these, so the others need not be kept.
        """
        absurd = replace(absurd, covariates=())
        sizes = (_responses(spec, absurd) - self.response.centre, _rates(spec, absurd), absurd.weight)
        nearest = [] if absurd.time is None else nearest_outside(self.times, absurd.time)
        return absurd[np.unique([*nearest, *(np.abs(each).argmin() for each in sizes if each is not None)])]

    @classmethod
    def guessed(cls, totals: Totals) -> "OutlierLimits":
        """Limits for a model from a store of format 1, from the row that its totals say it fitted worst."""
        mean, weight, rows = totals.response / totals.weight, totals.weight / totals.rows, int(totals.rows)
        spread = max(abs(totals.worst[1] - mean), abs(mean))
        response = Tail(mean, rows, np.full(RANK, spread)) if spread else Tail()
        return cls(response, Tail(), Tail(0.0, rows, np.full(RANK, weight)))


def without(rows: Rows, faults: Faults) -> Rows:
    """The rows that have no fault."""
    if not faults:
        return rows
    usable = np.ones(len(rows), bool)
    usable[np.concatenate(list(faults.values()))] = False
    return rows[usable]


def _responses(spec: Spec, rows: Rows) -> Floats:
    """The values that are judged: the responses, less any offset under the identity link."""
    return rows.response if rows.offset is None or spec.link != "identity" else rows.response - rows.offset


def _rates(spec: Spec, rows: Rows) -> Floats | None:
    """Each response times its weight, over its exposure. None if the rows have neither."""
    rates = None if rows.weight is None else _responses(spec, rows) * rows.weight
    if rows.offset is not None and spec.link == "log":
        rates = (rows.response if rates is None else rates) * np.exp(-rows.offset)
    return rates


def _reason(what: str) -> str:
    return f"{what} is absurd beside the others (set extremes to keep if it is real)"
