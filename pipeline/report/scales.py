"""Axes: where a value falls, and which round values to label."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from ogam_core.data.zones import DAY
from ogam_core.numerics.arrays import Floats

Ticks = list[tuple[float, str]]  # each label, after its place in percent

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
# The name of each value of a calendar function.
CALENDAR_NAMES = {"weekday": dict(enumerate(WEEKDAYS)), "month": dict(enumerate(MONTHS, 1))}
# As many labels as fit under a chart on a phone.
MAX_TICKS = 6
MAX_TIME_TICKS = 4
YEAR = 365.25 * DAY
CLOCK_STEPS = (1, 5, 15, 60, 300, 900, 1800, 3600, 10_800, 21_600, 43_200, DAY, 2 * DAY, 7 * DAY, 14 * DAY)
MONTH_STEPS = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200, 2400, 6000, 12_000, 60_000)
# What datetime can hold, in seconds since 1970, with a margin.
EARLIEST, LATEST = -6e10, 2.5e11


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    is_time: bool = False
    is_empty: bool = False  # it was made around a single value, so its width means nothing

    @classmethod
    def around(cls, values: ArrayLike, margin: float = 0.0, is_time: bool = False) -> "Scale":
        array = np.asarray(values, float)
        finite = array[np.isfinite(array)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        flat = high - low <= 1e-12 * abs(high)
        room = (abs(high) / 10 or 1.0) if flat else margin * (high - low)
        return cls(low - room, high + room, is_time and low - room > EARLIEST and high + room < LATEST, flat)

    def percent(self, values: ArrayLike) -> Floats:
        return 100 * (np.asarray(values, float) - self.low) / (self.high - self.low)

    def ticks(self, most: int = MAX_TICKS) -> Ticks:
        if self.is_time and self.high - self.low > MAX_TIME_TICKS:
            ticks = _time_ticks(self.low, self.high)
        else:
            ticks = _number_ticks(self.low, self.high, most)
        return [(round(float(self.percent(value)), 2), label) for value, label in ticks]

    def round_values(self, most: int) -> list[float]:
        return [value for value, _ in _number_ticks(self.low, self.high, most)]


@dataclass(frozen=True)
class LogScale(Scale):
    def percent(self, values: ArrayLike) -> Floats:
        return 100 * np.log(np.asarray(values, float) / self.low) / math.log(self.high / self.low)

    def ticks(self, most: int = MAX_TICKS) -> Ticks:
        low, high = math.log10(self.low), math.log10(self.high)
        values = [10.0**power for power in _multiples(math.ceil((high - low) / most), low, high)]
        return [(round(float(self.percent(each)), 2), _labels([each], each)[0]) for each in values]


@dataclass(frozen=True)
class CalendarScale(Scale):
    """An axis of weekdays or of months, labelled with their names."""

    part: str = "weekday"

    def ticks(self, most: int = MAX_TICKS) -> Ticks:
        shown = [each for each in CALENDAR_NAMES[self.part].items() if self.low <= each[0] <= self.high]
        every = math.ceil(len(shown) / len(WEEKDAYS)) or 1  # seven short names fit under any chart
        return [(round(float(self.percent(at)), 2), name[:3]) for at, name in shown[::every]]


def number(value: float | None, style: str = ",.0f") -> str:
    return "–" if value is None or not np.isfinite(value) else format(value, style).replace("-", "−")


def figure(value: float) -> str:
    """Three significant digits or more, with no exponent for a quantity of everyday size."""
    return number(value, ",.0f" if 99.95 <= abs(value) < 1e12 else "#.3g")


def _number_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(each * power for each in (1, 2, 5, 10, 20) if (high - low) / (each * power) < most)
    values = _multiples(step, low, high)
    labels = _labels(values, step)
    every = 2 if sum(map(len, labels)) > 32 else 1
    return list(zip(values, labels, strict=True))[::every]


def _labels(values: Sequence[float], step: float) -> list[str]:
    largest = max(map(abs, values))
    if largest >= 1e15 or largest < 1e-4:
        digits = max(1, math.floor(math.log10(max(largest, step))) - math.floor(math.log10(step)) + 1)
        return [f"{value:.{digits}g}".replace("-", "−") for value in values]
    units = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))
    unit, suffix = next(
        (each for each in units if largest >= max(each[0], 1e4) and step >= each[0] / 10), (1, "")
    )
    decimals = max(0, -math.floor(math.log10(step / unit) + 1e-9))
    return [f"{value / unit:.{decimals}f}{suffix}".replace("-", "−") if value else "0" for value in values]


def _time_ticks(low: float, high: float) -> list[tuple[float, str]]:
    least = (high - low) / MAX_TIME_TICKS
    if least <= CLOCK_STEPS[-1]:
        step = next(each for each in CLOCK_STEPS if each >= least)
        style = (
            "%H:%M:%S" if step < 60 else "%H:%M" if step < 21_600 else "%d %b %Hh" if step < DAY else "%d %b"
        )
        return [
            (each, datetime.fromtimestamp(each, UTC).strftime(style)) for each in _multiples(step, low, high)
        ]
    months = next(each for each in MONTH_STEPS if each * YEAR / 12 >= least)
    first, last = (datetime.fromtimestamp(each, UTC).year for each in (low, high))
    counts = _multiples(months, 12 * first, 12 * last + 11)
    starts = [datetime(int(count // 12), int(count % 12) + 1, 1, tzinfo=UTC) for count in counts]
    style = "%Y" if months >= 12 else "%b %Y"
    return [(each.timestamp(), each.strftime(style)) for each in starts if low <= each.timestamp() <= high]


def _multiples(step: float, low: float, high: float) -> list[float]:
    return [count * step for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
