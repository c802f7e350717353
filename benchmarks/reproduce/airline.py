"""The airline delays, one block a day."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.reproduce.page import BLUE, ORANGE, Claim, Picture, Section, panels, prose, table
from benchmarks.simulation import Frame, as_in_paper, cut, take
from ogam_core import OnlineGAM

TITLE = "Airline delays"
COLUMNS = ("date", "dep_time", "delay_rate", "delayed")
COVARIATES = {"dep_time": "departure time", "delay_rate": "past delay rate"}
FORMULA = "delayed ~ s(dep_time, range=(0, 1)) + s(delay_rate, range=(0, 1))"
GRID = np.linspace(0, 1, 101)
# The paper's error rates, online and batch, after K days.
THEIRS = {
    10: (0.361, 0.385),
    30: (0.239, 0.239),
    50: (0.239, 0.239),
    100: (0.239, 0.238),
    3283: (0.238, 0.238),
}
SHOWN = 4  # the last days of those measured, in the figure


@dataclass(frozen=True)
class Day:
    """Each array is for the online fit and then the batch fit."""

    days: int
    rows: int
    error_rate: np.ndarray  # (2,)
    deviance: np.ndarray  # (2,)
    curves: np.ndarray  # (2, covariates, GRID)


@dataclass(frozen=True)
class Airline:
    days: list[Day]
    held_out: int
    late_share: float


def read(path: Path) -> Frame:
    """Raises ValueError or OSError if this is not the airline file."""
    header = [name.strip('"') for name in np.loadtxt(path, str, delimiter=",", max_rows=1, ndmin=1)]
    if missing := [name for name in COLUMNS if name not in header]:
        raise ValueError(f"it has no column {', '.join(missing)}")
    columns = np.loadtxt(path, delimiter=",", skiprows=1, usecols=list(map(header.index, COLUMNS)), ndmin=2)
    return dict(zip(COLUMNS, columns.T, strict=True))


def _model() -> OnlineGAM:
    return as_in_paper(FORMULA, "binomial", candidates=10, curvature_pilot=1, variance_pilot=1)


def measure(flights: Frame) -> Airline:
    held = np.arange(len(flights["date"])) % 5 == 4
    test, train = take(flights, held), take(flights, ~held)
    train = take(train, np.argsort(train["date"], kind="stable"))
    sizes, late = np.unique(train["date"], return_counts=True)[1], test["delayed"] == 1
    online, found = _model(), []
    for days, block in enumerate(cut(train, sizes), 1):
        online.partial_fit(block).catch_up()
        if days in THEIRS or days == len(sizes):
            models = online, _model().fit(take(train, slice(online.n_samples_seen_)))
            chance = np.array([model.predict(test) for model in models])
            error_rate = np.mean((chance > 0.5) != late, axis=1)
            deviance = -2 * np.log(np.where(late, chance, 1 - chance)).mean(axis=1)
            curves = np.array([[model.component(name, GRID) for name in COVARIATES] for model in models])
            found.append(Day(days, online.n_samples_seen_, error_rate, deviance, curves))
    return Airline(found, len(late), float(late.mean()))


def section(found: Airline | None) -> Section:
    if found is None:
        return Section(TITLE, ["Not run: it needs the airline file, given by `--airline`."])
    last = found.days[-1]
    rows = [
        [
            day.days,
            f"{day.rows:,}",
            "{:.4f} / {:.4f}".format(*day.error_rate),
            "{:.4f} / {:.4f}".format(*day.deviance),
            "{:.3f} / {:.3f}".format(*THEIRS[day.days]) if day.days in THEIRS else "",
        ]
        for day in found.days
    ]
    gap = float(np.ptp(last.error_rate))
    return Section(
        TITLE,
        [
            prose(f"""The ASA Data Expo 2009 flights (US Bureau of Transportation Statistics), as prepared by
                Yang and Yao: {last.days} days, taken in order of date, with L = 10 and G = R = 1. Every fifth
                row ({found.held_out:,} in all) is held out. Each cell is online / batch. The first 5,000 rows
                are the warm-up, in which the two are one fit."""),
            table(["Days", "Rows", "Error rate", "Mean deviance", "Paper's error rate"], rows),
            prose(f"""The paper trains on 3,283 days and tests on another year, so its rates, which end at
                0.238, are not comparable in level. Always predicting "on time" scores {found.late_share:.4f}
                here, so the deviance is the more telling figure."""),
            Picture(
                "airline", "Online and batch curves as the days accumulate", _figure(found.days[-SHOWN:])
            ),
        ],
        [Claim("Online and batch error rates end within 0.002", f"{gap:.5f} apart", gap < 0.002)],
    )


def _figure(days: list[Day]):
    figure, axes = panels(2, SHOWN, height=2.3, sharey="row")
    for column, day in zip(axes.T, days, strict=False):
        column[0].set_title(f"{day.days} days")
        for panel, online, batch, label in zip(column, *day.curves, COVARIATES.values(), strict=True):
            panel.plot(GRID, online, color=BLUE, label="online")
            panel.plot(GRID, batch, "--", color=ORANGE, label="batch")
            panel.set_xlabel(label)
    for panel in axes[:, 0]:
        panel.set_ylabel("log odds")
    axes[0, 0].legend(frameon=False)
    return figure
