"""Signals: the guesses at a row's error from which its correction is mixed. There are about a hundred.

Most are the faded mean error of one of the row's cells, less that of a wider cell. So a series' signal says
how it differs from the level, and a new series follows the level. Each term adds three more kinds: its own
effect, that effect's recent mean, and the recent change in its strength.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ogam_core.moving.baseline import TERM_CELLS, Baseline, LongRun, grouped_terms, moving_terms
from ogam_core.moving.errors import TermErrors
from ogam_core.moving.groupings import HALF_LIVES, Groupings
from ogam_core.moving.sums import FadedSums, Fading, Places
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Indices

# In steps: of the errors in a term's cells, of its effect's mean, and of its strength.
CELL_HALF_LIVES, MEAN_HALF_LIVES, STRENGTH_HALF_LIVES = (0.5, 4.0, 32.0, 256.0), (0.2, 4.0), (2.0, 16.0)
# A cell without any event would have a mean of −∞ on a log or logit scale. It gets this share of the usual.
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class SignalSums:
    """The faded sums of the terms. The first of `cells` is for all rows, and is the others' parent."""

    cells: FadedSums
    effects: FadedSums

    @classmethod
    def zeros(cls, long_run: LongRun) -> "SignalSums":
        return cls(
            FadedSums.zeros(1 + TERM_CELLS * len(grouped_terms(long_run.spec)), len(CELL_HALF_LIVES)),
            FadedSums.zeros(2 * len(moving_terms(long_run.spec)), len(MEAN_HALF_LIVES)),
        )

    def walk(
        self, long_run: LongRun, priors: tuple[float, float], added: TermErrors | None, asked: Baseline
    ) -> tuple["SignalSums", Floats]:
        """The sums with these errors in them, and the terms' signals for the asked rows.

        The priors are the information that draws in a mean, and a change in an effect's strength.
        """
        rows, grouped, moving = len(asked), asked.cells.shape[1], asked.effects.shape[1]
        (by_cell, by_effect), firsts = _fadings(grouped, moving), 1 + TERM_CELLS * np.arange(grouped)
        cells = np.column_stack([np.zeros(rows, np.intp), asked.cells + firsts])
        in_cells = Places(asked.steps, _middles(asked.steps), np.ascontiguousarray(cells))
        of_effects = np.repeat(priors, moving)
        in_effects = _in_every_cell(asked.steps, 2 * moving)
        if added is None:
            sums = self
            means = self.cells.means(by_cell, priors[0], in_cells)
            recent = self.effects.means(by_effect, of_effects, in_effects)
        else:
            new_cells, means = self.cells.walk(by_cell, priors[0], *_cell_entries(added), in_cells)
            entries = added.effects.reshape(len(added.steps), 2 * moving, 2)
            every = _in_every_cell(added.steps, 2 * moving)
            new_effects, recent = self.effects.walk(by_effect, of_effects, every, entries, in_effects)
            sums = SignalSums(new_cells, new_effects)
        errors = on_link_scale(long_run, means[0])
        kinds = (
            errors[:, 1:] - errors[:, :1],
            asked.effects[:, :, None],
            recent[0, :, :moving],
            recent[0, :, moving:] * asked.shapes[:, :, None],
        )
        return sums, np.hstack([_flat(each) for each in kinds])

    def rewound(self, position: float) -> "SignalSums":
        return SignalSums(self.cells.rewound(position), self.effects.rewound(position))


@dataclass(frozen=True, eq=False)
class SignalTable:
    """What each column of the signals is. Those of the groupings come first, and then those of the terms."""

    groupings: Groupings
    grouped: tuple[str, ...]  # the names of the terms that are groupings
    moving: tuple[str, ...]  # and of all that move

    @staticmethod
    def of(groupings: Groupings, long_run: LongRun) -> "SignalTable":
        names = moving_terms(long_run.spec)
        return _table(groupings, tuple(names[j] for j in grouped_terms(long_run.spec)), (*names.values(),))

    @cached_property
    def parts(self) -> list[str]:
        """For each column, the part of an explanation that it belongs to."""
        own = [self.groupings.all[at].part or "" for at in self._shown for _ in range(HALF_LIVES)]
        counts = (1, len(MEAN_HALF_LIVES), len(STRENGTH_HALF_LIVES))
        terms = [name for name in self.grouped for _ in CELL_HALF_LIVES]
        terms += [name for count in counts for name in self.moving for _ in range(count)]
        return own + [f"effect of {name}" for name in terms]

    @cached_property
    def names(self) -> list[str]:
        """The parts, each once."""
        shown = dict.fromkeys(each.part for each in self.groupings.all if each.part)
        return [*shown, *(f"effect of {name}" for name in self.moving)]

    def by_part(self, lead: int, weights: Floats) -> Floats:
        """(signals, parts): the weights of this lead, each in the column of its signal's part."""
        return _membership(self, lead) * weights[:, None]

    def of_groupings(self, long_run: LongRun, means: Floats) -> Floats:
        """The groupings' signals, from the first half of `FadedSums.means`."""
        errors, parents = on_link_scale(long_run, means), self.groupings.fading.parents[self._shown]
        return _flat(errors[:, self._shown] - errors[:, parents] * (parents >= 0)[:, None])

    @cached_property
    def levels(self) -> Indices:
        """The columns of the level and of each series' own level, the quickest first in each."""
        is_level = [self.groupings.all[at].cycle is None for at in self._shown]
        return np.flatnonzero(np.repeat(is_level, HALF_LIVES))

    def lasting(self, lead: int) -> list[int]:
        """The groupings whose cells take no row in the last `lead` steps before one of their own."""
        step = self.groupings.steps.seconds
        cycles = {at: each.cycle for at, each in enumerate(self.groupings.all) if each.cycle}
        return [at for at, cycle in cycles.items() if cycle.width <= step and cycle.seconds >= lead * step]

    def far(self, long_run: LongRun, lead: int, levels: Floats, cycles: Floats, effects: Floats) -> Floats:
        """The signals that are known `lead` steps ahead.

        They are the `levels` as they stood then, the lasting ones among the `cycles` (the second half of
        `FadedSums.means`), and the terms' own `effects`.
        """
        return np.hstack([levels, _flat(on_link_scale(long_run, cycles[:, self.lasting(lead)])), effects])

    def far_parts(self, lead: int) -> list[str]:
        cycles = [self.groupings.all[at].part or "" for at in self.lasting(lead) for _ in range(HALF_LIVES)]
        return [
            *(self.parts[at] for at in self.levels),
            *cycles,
            *(f"effect of {name}" for name in self.moving),
        ]

    @cached_property
    def _shown(self) -> list[int]:
        return [at for at, each in enumerate(self.groupings.all) if each.part]


_table = cache(SignalTable)


@cache
def _membership(table: SignalTable, lead: int) -> Floats:
    parts = table.parts if lead == 1 else table.far_parts(lead)
    return np.eye(len(table.names))[[table.names.index(part) for part in parts]]


def on_link_scale(long_run: LongRun, steps: Floats) -> Floats:
    """Newton steps S / W, as the change in η that would give a typical row their change in the mean.

    Under a log link that is log(1 + S / W), the log of the ratio of observed to expected.
    """
    link, null = long_run.family.link, np.array(long_run.null if long_run.family.is_share else 0.0)
    if not link.unitless:
        return steps
    usual = link.mean(null)
    most = 1 - (1 - usual) * _LEAST_SHARE if long_run.family.is_share else np.inf
    return link.eta((usual + steps * link.slopes(null, usual)[0]).clip(usual * _LEAST_SHARE, most)) - null


@cache
def _fadings(grouped: int, moving: int) -> tuple[Fading, Fading]:
    by_effect = np.repeat([MEAN_HALF_LIVES, STRENGTH_HALF_LIVES], moving, axis=0)
    return (
        Fading(np.tile(CELL_HALF_LIVES, (1 + grouped, 1)), np.array([-1] + [0] * grouped)),
        Fading(by_effect, np.full(2 * moving, -1)),
    )


def _cell_entries(errors: TermErrors) -> tuple[Places, Floats]:
    """For each step, TERM_CELLS entries: the k-th holds every term's k-th cell."""
    count, grouped = errors.cells.shape[:2]
    amounts = np.zeros((count, TERM_CELLS, 1 + grouped, 2))
    amounts[:, :, 1:] = errors.cells.transpose(0, 2, 1, 3)
    amounts[:, 0, 0] = errors.cells[:, :1].sum(axis=(1, 2))
    cells = np.zeros((count, TERM_CELLS, 1 + grouped), np.intp)
    cells[:, :, 1:] = 1 + np.arange(TERM_CELLS)[:, None] + TERM_CELLS * np.arange(grouped)
    steps = errors.steps.repeat(TERM_CELLS)
    return Places(steps, _middles(steps), cells.reshape(-1, 1 + grouped)), amounts.reshape(-1, 1 + grouped, 2)


def _in_every_cell(steps: np.ndarray, cells: int) -> Places:
    return Places(steps, _middles(steps), np.arange(cells)[None].repeat(len(steps), axis=0))


def _middles(steps: np.ndarray) -> Floats:
    """The terms' sums keep time only by the step."""
    return steps + 0.5


def _flat(values: Floats) -> Floats:
    return values.reshape(len(values), values.shape[1] * values.shape[2])
