"""A backtest from end to end: read the rows, cut them into steps, walk through them, and score."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ogam_core.backtesting.result import Backtest, Period
from ogam_core.backtesting.scores import Scores
from ogam_core.backtesting.walking import Forecasts, walk
from ogam_core.data.durations import DAY, duration_text, seconds_in
from ogam_core.data.rows import Rows
from ogam_core.data.steps import StepNumbers, Steps, suitable_step
from ogam_core.data.zones import wall_clock
from ogam_core.errors import InputError
from ogam_core.estimator import OnlineGAM
from ogam_core.learning.learner import Learner
from ogam_core.model.reading import Reading
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.scoring.scorer import by_record

# The first fifth of the steps is only learned.
UNSCORED_PART = 5
PERIODS = 10
_DRAWN_POINTS = 400


def backtest(
    model: OnlineGAM,
    rows: Any,
    y: Any = None,
    *,
    ahead: int | Sequence[int] = 1,
    progress: bool | None = None,
) -> Backtest:
    """Predict each step of some rows from the earlier steps alone, as the model would have in use.

    Parameters
    ----------
    model : a model with `time`. Only its options are used, and it is left as it was.
    rows : a data frame, a dict of columns or a list of dicts, in any order.
    y : the response, unless it is a column of the rows.
    ahead : the lead, or a list of them. At a lead of 1, a step is predicted from all steps before it.
    progress : whether to show a progress bar. By default there is one in a terminal or a notebook.

    Returns
    -------
    An object to print, or to `plot`. Its `predictions` has one value for each row, and NaN in the first fifth
    of the steps. Its `deviance`, `long_run_deviance`, `constant_deviance`, `mae`, `auc` and `coverage` are
    those of the first lead, `periods` has the same over time, and `leads` has such an object for each lead.

    Examples
    --------
    >>> import numpy as np
    >>> import ogam
    >>> rng = np.random.default_rng(0)
    >>> t = np.arange("2024-01-01", "2024-03-01", dtype="datetime64[h]")
    >>> rows = {"t": t, "y": rng.normal(size=len(t)).cumsum() + rng.normal(size=len(t))}
    >>> result = ogam.backtest(ogam.OnlineGAM("y ~ s(hour(t))", time="t", step="1d"), rows)
    >>> result.deviance < result.long_run_deviance / 2
    True
    """
    if not isinstance(model, OnlineGAM):
        raise InputError(f"A backtest takes an OnlineGAM, not {type(model).__name__}.")
    return backtest_reading(*model._read_afresh(rows, y), ahead, progress)


def backtest_reading(
    spec: Spec, reading: Reading, ahead: int | Sequence[int], progress: bool | None
) -> Backtest:
    """As `backtest`, for rows that have been read."""
    leads = checked_leads(spec, ahead)
    rejected = {reason: len(at) for reason, at in reading.faults.items()}
    if not len(reading.rows) or reading.rows.time is None:
        raise InputError(f"No row can be used: {'; '.join(rejected) or 'there are none'}.")
    order = np.argsort(reading.rows.time, kind="stable")
    rows, time = reading.rows[order], reading.rows.time[order]
    steps = Steps(
        seconds_in(spec.step) if spec.step else suitable_step(time[: spec.warmup_rows]), spec.timezone
    )
    spec, numbers = (
        replace(spec, step=duration_text(steps.seconds)),
        np.maximum.accumulate(steps.numbers(time)),
    )
    distinct = np.unique(numbers)
    if len(distinct) < UNSCORED_PART or distinct[-1] - distinct[0] < max(leads):
        raise InputError(
            f"The rows fill {len(distinct):,} step(s) of {spec.step}, which is too few to test {max(leads)} "
            "ahead. Give more rows, or a shorter step."
        )
    first = int(numbers.searchsorted(distinct[len(distinct) // UNSCORED_PART]))
    with _progress_bar(progress) as advance:
        forecasts, absurd = walk(Learner(spec), rows, numbers, first, leads, advance)

    is_scored = np.ones(len(rows), bool) if rows.weight is None else rows.weight > 0
    for reason, at in absurd.items():
        rejected[reason], is_scored[at] = len(at), False
    results = {}
    for lead, found in zip(leads, forecasts, strict=True):
        at = np.flatnonzero(is_scored & ~np.isnan(found.mean))
        if not len(at):
            raise InputError(
                f"No row could be scored {lead} step(s) ahead. Give more rows, or a shorter lead."
            )
        results[lead] = Backtest(
            **vars(Scores.of(spec.distribution, rows, found, at)),
            ahead=lead,
            step=duration_text(steps.seconds),
            predictions=by_record(reading, found.mean[np.argsort(order)]),
            periods=_periods(spec, steps, rows, numbers, found, at),
            rejected=rejected,
            _course=_course(steps, rows, numbers, found, at),
        )
    return replace(results[leads[0]], _leads=results)


def checked_leads(spec: Spec, ahead: Any) -> list[int]:
    """The distinct leads of a backtest of this model. It raises if they, or the model, do not allow one."""
    if not spec.time:
        raise InputError("A backtest needs the option time, which names the column of each row's time.")
    leads = list(ahead) if isinstance(ahead, list | tuple | range | np.ndarray) else [ahead]
    if not leads or not all(isinstance(lead, Integral) and int(lead) >= 1 for lead in leads):
        raise InputError(
            f"ahead must be a whole number of steps, 1 or more, or a list of such, not {ahead!r}."
        )
    return list(dict.fromkeys(map(int, leads)))


def _runs(numbers: StepNumbers, at: np.ndarray, count: int) -> list[np.ndarray]:
    """These places, cut into at most `count` runs with about equally many steps."""
    starts = np.flatnonzero(np.diff(numbers[at], prepend=numbers[at[0]] - 1))
    return np.split(at, np.unique(starts[np.arange(count) * len(starts) // count])[1:])


def _local_starts(steps: Steps, numbers: StepNumbers, runs: list[np.ndarray]) -> Floats:
    return wall_clock(steps.starts(numbers[[run[0] for run in runs]]), steps.timezone)


def _periods(
    spec: Spec, steps: Steps, rows: Rows, numbers: StepNumbers, found: Forecasts, at: np.ndarray
) -> list[Period]:
    runs, unit = (
        _runs(numbers, at, PERIODS),
        "s" if steps.seconds % 60 else "m" if steps.seconds % DAY else "D",
    )
    starts = _local_starts(steps, numbers, runs).astype("datetime64[s]").astype(f"datetime64[{unit}]")
    return [
        Period(**vars(Scores.of(spec.distribution, rows, found, run)), start=str(start))
        for run, start in zip(runs, starts, strict=True)
    ]


def _course(steps: Steps, rows: Rows, numbers: StepNumbers, found: Forecasts, at: np.ndarray) -> Floats:
    runs = _runs(numbers, at, _DRAWN_POINTS)
    means = [[each[run].mean() for run in runs] for each in (rows.response, found.mean)]
    return np.array([_local_starts(steps, numbers, runs), *means])


@contextmanager
def _progress_bar(is_wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Gives a function that shows, on standard error, what share of the work is done."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    is_shown = (sys.stderr.isatty() or console.is_jupyter) if is_wanted is None else is_wanted
    with Progress(console=console, transient=console.is_terminal, disable=not is_shown) as bar:
        task = bar.add_task("Backtest", total=1)
        yield lambda share: bar.update(task, completed=share)
