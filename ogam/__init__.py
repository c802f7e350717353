"""Generalized additive models that learn from a stream.

This package holds the public names and nothing else: those of `ogam_core`, and `load` and `save`.
It may import `ogam_core` and `pipeline`.

>>> import numpy as np
>>> import ogam
>>> x = np.linspace(0, 1, 1000)
>>> model = ogam.OnlineGAM("y ~ s(x)").fit({"x": x, "y": np.sin(3 * x)})
>>> model.predict({"x": [0.5]}).round(2)
array([1.])
"""

import os
from typing import TYPE_CHECKING, Any

import ogam_core
from ogam_core import FitWarning, InputError, PredictionWarning

if TYPE_CHECKING:
    from ogam_core import GAMClassifier, GAMRegressor, OnlineGAM, backtest

__all__ = [
    "FitWarning",
    "GAMClassifier",
    "GAMRegressor",
    "InputError",
    "OnlineGAM",
    "PredictionWarning",
    "backtest",
    "load",
    "save",
]


def load(store: str | os.PathLike[str], checkpoint: int | str | None = None) -> "OnlineGAM":
    """Read a model from a store. A run may be writing to it meanwhile.

    Parameters
    ----------
    store : a folder, or ``s3://bucket/prefix``.
    checkpoint : a number or name, as ``ogam status`` lists them. By default, the newest that is whole.

    Returns
    -------
    An `OnlineGAM`, or the `GAMRegressor` or `GAMClassifier` that was saved. It can predict and go on
    learning. It remembers which files and messages the store had read, for `save`.

    Raises
    ------
    InputError : if there is no such store or checkpoint, or a newer ogam wrote it.

    Examples
    --------
    >>> import ogam
    >>> rows = {"x": [0, 1, 2, 3] * 50, "y": [1, 3, 5, 7] * 50}
    >>> ogam.save(ogam.OnlineGAM("y ~ x").fit(rows), "line.zarr")
    >>> ogam.load("line.zarr").predict({"x": [2]}).round(1)
    array([5.])
    """
    from ogam._pipeline.store.estimators import load_estimator

    return load_estimator(store, checkpoint)


def save(model: "OnlineGAM", store: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a model to a store, which ``ogam run``, ``predict``, ``serve`` and ``report`` can then use.

    In an existing store the model becomes the newest checkpoint, so ``ogam rollback`` can undo the save.
    A run that is writing to the store is fenced off.

    A model that came from `load` takes its positions in files and topics along, unless `fit` has started it
    afresh. Rows that were given in Python have no position: ``ogam run`` would learn them a second time.

    Parameters
    ----------
    model : a fitted `OnlineGAM`, `GAMRegressor` or `GAMClassifier`.
    store : a folder, or ``s3://bucket/prefix``.
    overwrite : save even if the store has learned from files or a topic that the model was not loaded with.

    Returns
    -------
    None, once the checkpoint is durable.

    Raises
    ------
    InputError : if the model cannot be stored, or saving would drop rows that the store has read.

    Examples
    --------
    >>> import ogam
    >>> rows = {"x": [0, 1, 2, 3] * 50, "y": [1, 3, 5, 7] * 50}
    >>> ogam.save(ogam.OnlineGAM("y ~ x").fit(rows), "model.zarr")
    >>> ogam.save(ogam.load("model.zarr").partial_fit(rows), "model.zarr")
    >>> ogam.load("model.zarr").n_samples_seen_
    400
    """
    from ogam._pipeline.store.estimators import save_estimator

    save_estimator(model, store, overwrite)


def __getattr__(name: str) -> Any:
    # The estimators are imported on first use, because scikit-learn is slow to load.
    if name in ogam_core.__all__:
        return getattr(ogam_core, name)
    if name == "__version__":
        from importlib.metadata import version

        return version("ogam")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
