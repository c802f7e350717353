"""Effects in the response's own terms. Only the labels change: an effect stays where the link puts it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ogam_core.results.fit_results import FitResults

from .scales import MAX_TICKS, Scale, Ticks, figure, number

LINK_SCALES = {
    "identity": ("Units", "in the response's own units"),
    "log": ("Log scale", "on the log scale: +0.1 is about 10% more"),
    "logit": ("Log-odds", "in log-odds: +0.7 about doubles the odds"),
}
# The round ratios in each power of ten, from the closest to the sparsest.
_RATIO_STEPS: tuple[tuple[float, ...], ...] = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))
# On a narrower axis, evenly spaced ratios are nearly evenly placed.
_NARROW = 0.8
_WIDEST = 30.0


@dataclass(frozen=True)
class Units:
    name: str  # for the switch
    meaning: str  # completes "Each chart shows ..."
    text: Callable[[float], str] = figure
    recipe: str = "plain"  # how search.js is to write an effect

    def ticks(self, scale: Scale, most: int = MAX_TICKS) -> Ticks:
        if self.recipe == "plain":
            return scale.ticks(most)
        if self.recipe in ("ratio", "percentage") and max(-scale.low, scale.high) < _WIDEST:
            effects = _round_ratios(scale, most)
        else:
            effects = [scale.low + (scale.high - scale.low) * at / 100 for at, _ in scale.ticks(most)]
        return [(round(float(scale.percent(each)), 2), self.text(each)) for each in effects]


def units_for(results: FitResults) -> list[Units]:
    """The link's scale, and then the response's own terms if those differ."""
    spec, response = results.spec, results.spec.parsed.response
    link = str(spec.link)
    scale = "log" if link == "identity" and response.transform == "log" else link
    name, where = LINK_SCALES.get(scale, ("Link scale", f"on the {link} scale"))
    if link == "identity" and response.transform and scale != "log":
        where = f"in units of {response.name}"
    plain = Units(name, f"what a term adds to the prediction, {where}")
    if scale == "identity":
        return [plain]
    if scale == "log":
        meaning = (
            f"the percentage by which a term changes {response.column if link != 'log' else response.name}"
        )
        return [plain, Units("Percentage change", meaning, _percentage, "percentage")]
    if scale == "logit":
        return [plain, Units("Odds ratio", "the factor by which a term multiplies the odds", _ratio, "ratio")]

    def mean(effect: float) -> str:
        eta = np.clip(results.intercept + np.array([effect]), *results.bounds)
        return figure(float(spec.distribution.link.mean(eta)[0]))

    # Under these links an effect is no fixed ratio or difference.
    rest = "every other term at its average" + ", and no offset" * bool(spec.parsed.offsets)
    return [plain, Units(f"Mean {response.name}", f"the mean of {response.name}, with {rest}", mean, "mean")]


def _change(effect: float) -> float:
    return math.expm1(min(effect, 700))


def _ratio(effect: float) -> str:
    # Enough digits to tell it from 1.
    digits = 2 - math.floor(math.log10(abs(effect))) if 1e-9 < abs(effect) < 0.01 else 3
    ratio = math.exp(min(effect, 700))
    return "×" + number(ratio, ",.0f" if 99.5 < ratio < 1e7 else f".{digits}g")


def _percentage(effect: float) -> str:
    change = 100 * _change(effect)
    if abs(change) < 1e-9:
        return "0%"
    return number(change, "+,.0f" if 99.5 < change < 1e7 else "+.6g" if change < -99.5 else "+.3g") + "%"


def _round_ratios(scale: Scale, most: int) -> list[float]:
    """The logarithms of at most `most` round ratios on this scale."""
    if scale.high - scale.low < _NARROW:
        changes = Scale(math.expm1(scale.low), math.expm1(scale.high))
        return [math.log1p(each) for each in changes.round_values(most)]
    options = [(steps, 1) for steps in _RATIO_STEPS] + [((1,), every) for every in (1, 2, 3, 6, 12)]
    for steps, every in options:
        effects = [math.log(step * 10.0**power) for power in range(-12, 13, every) for step in steps]
        if len(shown := [each for each in effects if scale.low <= each <= scale.high]) <= most:
            break
    return shown
