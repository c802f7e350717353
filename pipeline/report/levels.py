"""A factor's chart and table. However many levels it has, only a few are drawn, and the rest are searched."""

import base64
import gzip
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ogam_core.data.variables import Variable
from ogam_core.numerics.arrays import Floats
from ogam_core.results.effects import Effect

from .charts import spanning, with_recent, worth_showing
from .scales import CALENDAR_NAMES, MONTHS, WEEKDAYS, Scale

# More would make one factor longer than the rest of the page. Ordered levels, such as days, may be more.
LEVELS_DRAWN, ORDERED_LEVELS_DRAWN = 16, 31
# A longer table gives way to a search.
LEVELS_LISTED = 50


@dataclass(frozen=True)
class Level:
    name: str
    effect: float
    lower: float
    upper: float
    share: float  # of the rows
    recent: float | None  # its effect on recent rows, if the factor is drifting and the level has enough


@dataclass(frozen=True)
class LevelChart:
    reach: Scale  # what its own axis must cover
    span: Scale  # and a shared one
    count: int
    drawn: list[Level]
    listed: list[Level]
    packed: str  # every level, for search.js; empty if all are listed


def level_chart(effect: Effect, variable: Variable, recent: Floats | None = None) -> LevelChart:
    names, shares = level_names(effect.x, variable), effect.density / (np.sum(effect.density) or 1.0)
    # A rare level's estimate can be far out by chance, so a level is as strong as its band is far from 0.
    reach = np.nan_to_num((effect.upper - effect.lower) / 2, nan=np.inf)
    lately = np.full(len(names), np.nan) if recent is None else recent
    strongest = np.argsort(reach - np.fmax(np.abs(effect.y), np.abs(lately)), kind="stable")
    if (in_order := natural_order(names)) is not None:
        drawn = listed = in_order
    else:
        drawn, listed = (
            sorted(strongest[:most], key=lambda at: -effect.y[at]) for most in (LEVELS_DRAWN, LEVELS_LISTED)
        )

    def levels(places: Sequence[int]) -> list[Level]:
        y, lower, upper, known = effect.y, effect.lower, effect.upper, ~np.isnan(lately)
        return [
            Level(names[at], y[at], lower[at], upper[at], shares[at], lately[at] if known[at] else None)
            for at in places
        ]

    packed = ""
    if len(listed) < len(names):
        packed = _packed(
            [names[at] for at in strongest], *(each[strongest] for each in (effect.y, reach, shares))
        )
    shown = with_recent(effect.y[drawn], lately[drawn]), effect.lower[drawn], effect.upper[drawn]
    return LevelChart(
        worth_showing(*shown), spanning(*shown), len(names), levels(drawn), levels(listed), packed
    )


def level_names(levels: Sequence[str], variable: Variable) -> list[str]:
    """The levels as a reader knows them: Monday for weekday 0, and January for month 1."""
    names = {str(value): name for value, name in CALENDAR_NAMES.get(variable.transform or "", {}).items()}
    return [names.get(each, each) for each in levels]


def natural_order(names: Sequence[str]) -> list[int] | None:
    """The places of a few weekdays, months or numbers, in their order; otherwise None."""
    if len(names) > ORDERED_LEVELS_DRAWN:
        return None
    last = [at for at, name in enumerate(names) if name in ("(missing)", "(other)")]
    own = {at: name.casefold().rstrip(".") for at, name in enumerate(names) if at not in last}
    for calendar in (WEEKDAYS, MONTHS):
        ranks = {name.casefold()[:size]: at for at, name in enumerate(calendar) for size in range(3, 10)}
        if all(name in ranks for name in own.values()):
            return sorted(own, key=lambda at: ranks[own[at]]) + last
    try:
        return sorted(own, key=lambda at: float(own[at])) + last
    except ValueError:
        return None


def _packed(names: list[str], *columns: np.ndarray) -> str:
    """Gzipped JSON, with as many digits as the table shows: about ten bytes a level."""
    numbers = [[float(f"{v:.3g}") if math.isfinite(v) else None for v in each.tolist()] for each in columns]
    text = json.dumps([names, *numbers], separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
