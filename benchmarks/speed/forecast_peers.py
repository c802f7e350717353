"""LightGBM and River as forecasters. Both get the same features, which use earlier steps alone."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

LAG_DAYS = (1, 2, 7, 14)
WINDOW_STEPS = (1, 4, 16, 64)
OBJECTIVES = {"gaussian": "regression", "quasipoisson": "poisson", "binomial": "binary"}
LINEAR_MODELS = ("linear with SGD", "linear with AdaGrad")
RIVER_MODELS = (*LINEAR_MODELS, "Hoeffding tree")


def features(rows: pd.DataFrame, response: str, series: str | None, step: pd.Series) -> pd.DataFrame:
    """The rows' other columns, the calendar, the stream's age, and lags and recent means of the response."""
    time, y, key = rows.time, rows[response], rows[series] if series else pd.Series(0, rows.index)
    found = rows.drop(columns=["time", response])
    found = found.astype(dict.fromkeys(found.select_dtypes(exclude="number"), "category")).assign(
        hour=time.dt.hour + time.dt.minute / 60,
        weekday=time.dt.day_of_week,
        day_of_year=time.dt.day_of_year,
        age=(time - time.min()) / pd.Timedelta(days=1),
    )
    # Where rows are events, and not one reading at each time, a lag is the mean of a whole step.
    slot = step if pd.concat([key, time], axis=1).duplicated().mean() > 0.01 else time
    by_slot = y.groupby([key, slot]).mean()
    for days in LAG_DAYS:
        found[f"lag_{days}"] = by_slot.reindex(
            pd.MultiIndex.from_arrays([key, slot - pd.Timedelta(days=days)])
        ).to_numpy()
    totals = y.groupby([key, step]).agg(["sum", "count"]).groupby(level=0).cumsum()
    for steps in WINDOW_STEPS:
        window = totals.groupby(level=0).shift(1) - totals.groupby(level=0).shift(1 + steps).fillna(0)
        means = window["sum"] / window["count"]
        found[f"mean_{steps}"] = means.reindex(pd.MultiIndex.from_arrays([key, step])).to_numpy()
    return found


def lightgbm_forecasts(
    x: pd.DataFrame, y: np.ndarray, family: str, step: pd.Series, first: int
) -> np.ndarray:
    """Forecasts of the rows from `first` on, by a model that is refitted each week on all earlier rows."""
    import lightgbm

    week = ((step - step.iloc[first]) // pd.Timedelta(weeks=1)).to_numpy()
    edges = [*np.unique(np.searchsorted(week, np.arange(week[-1] + 1))), len(y)]
    settings, means = (
        {"objective": OBJECTIVES[family], "verbose": -1, "num_threads": 1},
        np.full(len(y), np.nan),
    )
    for start, end in pairwise(edges):
        means[start:end] = lightgbm.train(settings, lightgbm.Dataset(x[:start], y[:start])).predict(
            x[start:end]
        )
    return means


def river_forecasts(
    name: str, x: pd.DataFrame, y: np.ndarray, family: str, step: pd.Series, first: int
) -> np.ndarray:
    """Forecasts of the rows from `first` on. A step's rows are all predicted before any is learned."""
    is_binary = family == "binomial"
    model = _river_model(name, is_binary, list(x.select_dtypes("category")))
    table = pd.get_dummies(x, dtype=float) if name in LINEAR_MODELS else x
    edges = [*np.unique(step.to_numpy(), return_index=True)[1], len(y)]
    records, means = table.itertuples(index=False, name=None), np.full(len(y), np.nan)
    for start, end in pairwise(edges):
        rows = [
            {
                column: value
                for column, value in zip(table.columns, next(records), strict=True)
                if value == value
            }
            for _ in range(start, end)
        ]
        if start >= first:
            means[start:end] = [
                model.predict_proba_one(row).get(True, 0.0) if is_binary else model.predict_one(row)
                for row in rows
            ]
        for row, outcome in zip(rows, y[start:end].tolist(), strict=True):
            model.learn_one(row, bool(outcome) if is_binary else outcome)
    # River has no family, so its forecasts are held where their deviance is finite.
    return means.clip(
        *{"binomial": (0.01, 0.99), "quasipoisson": (1, math.inf)}.get(family, (-math.inf, None))
    )


def _river_model(name: str, is_binary: bool, categories: list[str]):
    from river import linear_model, optim, preprocessing, tree

    if name in LINEAR_MODELS:
        kind = linear_model.LogisticRegression if is_binary else linear_model.LinearRegression
        line = kind(optim.SGD(0.001) if name == "linear with SGD" else optim.AdaGrad())
        scaled = line if is_binary else preprocessing.TargetStandardScaler(line)
        return preprocessing.StandardScaler() | scaled
    # The other kinds of leaf need scaled numbers, or assume that the features are independent.
    if is_binary:
        return tree.HoeffdingTreeClassifier(nominal_attributes=categories, leaf_prediction="mc")
    return tree.HoeffdingTreeRegressor(nominal_attributes=categories, leaf_prediction="mean")
