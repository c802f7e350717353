"""The other ways to fit a logistic GAM. Each is warmed up on a few rows, and then timed on one core."""

import signal
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.reproduce import mgcv
from benchmarks.simulation import Frame, take
from benchmarks.speed import data
from benchmarks.speed.bench import Figures
from benchmarks.speed.timing import ENOUGH_SECONDS, RUNS, best_of
from tests.servers import kafka_version

BASIS = 20  # functions a term, which is pyGAM's default
MARGIN_BASIS = 10  # functions along each margin of an interaction
WARM_ROWS = 2000
ADDITIVE = ("glum", "mgcv", "pyGAM")
PEERS = (*ADDITIVE, "EBM", "LightGBM")
BROKER = "Apache Kafka"
# A fit is stopped after this many seconds. pyGAM would take several minutes to come last.
LIMITS = {"glum": 300, "mgcv": 600, "pyGAM": 100, "EBM": 1500, "LightGBM": 600}

Predict = Callable[[np.ndarray], np.ndarray]


def installed() -> dict[str, str]:
    found = {"mgcv": mgcv.version(), BROKER: kafka_version()}
    packages = {"glum": "glum", "pyGAM": "pygam", "EBM": "interpret-core", "LightGBM": "lightgbm"}
    for name, package in packages.items():
        found[name] = next((each.version for each in metadata.distributions(name=package)), None)
    return {name: version for name, version in found.items() if version}


def matrix(rows: Frame) -> np.ndarray:
    return np.column_stack([column for name, column in rows.items() if name != "y"])


def fit_pygam(x: np.ndarray, y: np.ndarray) -> Predict:
    from pygam import LogisticGAM

    return LogisticGAM(n_splines=BASIS).fit(x, y).predict_proba


def fit_glum(x: np.ndarray, y: np.ndarray) -> Predict:
    from glum import GeneralizedLinearRegressor
    from sklearn.preprocessing import SplineTransformer

    splines = SplineTransformer(n_knots=BASIS - 2, order="F")  # glum is quicker on these than on sparse ones
    # The slight ridge only makes the bases identifiable.
    model = GeneralizedLinearRegressor(family="binomial", alpha=1e-8, l1_ratio=0)
    model.fit(splines.fit_transform(x), y)
    return lambda new: model.predict(splines.transform(new))


def fit_ebm(x: np.ndarray, y: np.ndarray) -> Predict:
    from interpret.glassbox import ExplainableBoostingClassifier

    model = ExplainableBoostingClassifier(outer_bags=2, n_jobs=1).fit(x, y)
    return lambda new: model.predict_proba(new)[:, 1]


def fit_lightgbm(x: np.ndarray, y: np.ndarray) -> Predict:
    return boosted(x, y, "binary").predict


def boosted(x: Any, y: np.ndarray, objective: str, offset: np.ndarray | None = None) -> Any:
    """LightGBM's defaults, with trees added until every tenth row has gained nothing from the last 50."""
    import lightgbm

    checking = np.arange(len(y)) % 10 == 9
    learned, checked = (
        lightgbm.Dataset(x[rows], y[rows], init_score=None if offset is None else offset[rows])
        for rows in (~checking, checking)
    )
    options = {"objective": objective, "num_threads": 1, "verbose": -1}
    return lightgbm.train(
        options, learned, 10_000, [checked], callbacks=[lightgbm.early_stopping(50, verbose=False)]
    )


def timed_fit(peer: str, rows: int, terms: int) -> Figures:
    return timed_on(peer, data.draw(rows, terms), data.held_out(terms), data.true_logit)


def timed_on(
    peer: str, rows: Frame, held_out: Frame, truth: data.Truth, pairs: Sequence[tuple[str, str]] = ()
) -> Figures:
    """Seconds and accuracy, or only the limit, with `stopped`. Only mgcv is told which `pairs` interact."""
    fits = {"glum": fit_glum, "pyGAM": fit_pygam, "EBM": fit_ebm, "LightGBM": fit_lightgbm}
    timed = partial(_in_r, pairs) if peer == "mgcv" else partial(_in_python, fits[peer])
    try:
        seconds, predicted = timed(rows, held_out, LIMITS[peer])
    except TimeoutError:
        return {"seconds": LIMITS[peer], "stopped": True}
    return {"seconds": seconds, **data.accuracy(held_out, predicted, truth)}


def _in_python(
    fit: Callable[[np.ndarray, np.ndarray], Predict], rows: Frame, held_out: Frame, limit: float
) -> tuple[float, np.ndarray]:
    def stop(*_: object) -> None:
        raise TimeoutError

    def limited() -> Predict:
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            return fit(x, rows["y"])
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)

    few, x = take(rows, slice(WARM_ROWS)), matrix(rows)
    fit(matrix(few), few["y"])
    signal.signal(signal.SIGALRM, stop)
    seconds, predict = best_of(limited)
    return seconds, predict(matrix(held_out))


def _in_r(
    pairs: Sequence[tuple[str, str]], rows: Frame, held_out: Frame, limit: float
) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "rows"), Path(folder, "held-out")
        for frame, file in zip((rows, held_out), files, strict=True):
            np.array([*frame.values()]).tofile(file)
        numbers = map(str, (len(rows) - 1, BASIS, limit, RUNS, ENOUGH_SECONDS))
        command = ["Rscript", Path(__file__).with_name("bam.R"), *files, *numbers]
        command += [f'ti({a}, {b}, bs = "cr", k = {MARGIN_BASIS})' for a, b in pairs]
        printed = np.array(subprocess.check_output(command, text=True).split(), float)
    if not len(printed):
        raise TimeoutError
    return float(printed[0]), printed[1:]
