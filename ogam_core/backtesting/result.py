"""What a backtest gives back: its predictions and scores, as values, as a table and as a picture."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ogam_core.backtesting.scores import Scores
from ogam_core.numerics.arrays import Floats
from ogam_core.results.plotting import as_dates, figure_of

_HEADINGS = {
    "rows": "rows",
    "deviance": "deviance",
    "long_run_deviance": "long-run",
    "constant_deviance": "constant",
    "mae": "MAE",
    "auc": "AUC",
    "coverage": "90 % range",
}


@dataclass(frozen=True)
class Period(Scores):
    start: str  # its first step's, on the model's clock


@dataclass(frozen=True, repr=False)
class Backtest(Scores):
    """The scores at one lead. See `ogam.backtest`."""

    ahead: int
    step: str
    predictions: Floats
    periods: list[Period]
    rejected: dict[str, int]
    # For the picture, (3, points): times on the model's clock, and the mean outcome and forecast near each.
    _course: Floats
    _leads: dict[int, "Backtest"] = field(default_factory=dict)

    @property
    def leads(self) -> dict[int, "Backtest"]:
        """The result at each lead that was asked for."""
        return self._leads or {self.ahead: self}

    def to_dict(self) -> dict[str, Any]:
        """The scores as plain values: the first lead's, and under "leads" a list with those of each."""
        leads = [
            {
                "ahead": each.ahead,
                **{name: getattr(each, name) for name in _HEADINGS},
                "periods": [asdict(period) for period in each.periods],
            }
            for each in self.leads.values()
        ]
        return {"step": self.step, **leads[0], "rejected": self.rejected, "leads": leads}

    def plot(self) -> Any:
        """Draw outcomes and forecasts over time, and each period's deviance. It needs the `plot` extra."""
        with figure_of(2, 1, (9, 6), sharex=True) as (figure, (above, below)):
            above.plot(as_dates(self._course[0]), self._course[1], color="0.6", label="observed")
            starts = np.array([period.start for period in self.periods], "datetime64[s]")
            for each in self.leads.values():
                label = f"{each.ahead} × {self.step} ahead"
                above.plot(as_dates(each._course[0]), each._course[2], linewidth=1, label=label)
                their_starts = np.array([period.start for period in each.periods], "datetime64[s]")
                below.plot(their_starts, [period.deviance for period in each.periods], "o-", label=label)
            for name, style in (("long_run_deviance", "--"), ("constant_deviance", ":")):
                values = [getattr(period, name) for period in self.periods]
                below.plot(starts, values, style, color="0.4", label=_HEADINGS[name])
            above.set_ylabel("mean response")
            below.set(ylabel="deviance in the period from here", ylim=(0, None))
            for axes in (above, below):
                axes.legend(frameon=False, fontsize=8)
        return figure

    def __repr__(self) -> str:
        by_lead = {f"{each.ahead} × {self.step}": each for each in self.leads.values()}
        lines = [*_table("Ahead", by_lead), "", *_table("From", {each.start: each for each in self.periods})]
        if self.rejected:
            lines += ["", "Not scored: " + "; ".join(f"{why} ({n:,})" for why, n in self.rejected.items())]
        return "\n".join(lines)


def _table(first: str, scores: dict[str, Any]) -> list[str]:
    names = [name for name in _HEADINGS if any(getattr(each, name) is not None for each in scores.values())]
    cells = [[first, *(_HEADINGS[name] for name in names)]]
    cells += [
        [label, *(_cell(name, getattr(each, name)) for name in names)] for label, each in scores.items()
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]


def _cell(name: str, value: float | None) -> str:
    return (
        ""
        if value is None
        else format(value, {"rows": ",", "coverage": ".1%", "auc": ".3f"}.get(name, ".5g"))
    )
