"""Simulated streams in time, whose right forecasts are known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from ogam_core import OnlineGAM


def shops(days, count=3, a_day=8, seed=0):
    """`base` is the mean while nothing moves, and `noise` has a standard deviation of 1."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2023-01-02", periods=a_day * days, freq=pd.Timedelta(days=1) / a_day)
    rows = pd.DataFrame({"t": times.repeat(count), "k": np.tile(np.arange(count), len(times))})
    rows["shop"], rows["day"] = "shop " + rows.k.astype(str), np.arange(len(rows)) // (a_day * count)
    rows["x"], rows["noise"] = rng.random(len(rows)), rng.normal(size=len(rows))
    return rows.assign(base=2 * np.sin(5 * rows.x))


def wander(length, keep, seed=1):
    """An autoregressive series with a standard deviation of 1."""
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], np.random.default_rng(seed).normal(size=length))


def wandering(days, keep=0.95, **options):
    rows = shops(days, **options)
    rows["mean"] = rows.base + 3 * wander(days, keep)[rows.day]
    return rows.assign(y=rows["mean"] + rows.noise)


def daily(formula="y ~ s(x)", family="gaussian", **options):
    return OnlineGAM(formula, family, **{"time": "t", "step": "1d"} | options)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
