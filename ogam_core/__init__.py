"""Generalized additive models that learn from a stream. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ogam_core.errors import FitWarning, InputError, PredictionWarning

if TYPE_CHECKING:
    from ogam_core.backtesting.running import backtest
    from ogam_core.estimator import OnlineGAM
    from ogam_core.scikit import GAMClassifier, GAMRegressor

__all__ = [
    "FitWarning",
    "GAMClassifier",
    "GAMRegressor",
    "InputError",
    "OnlineGAM",
    "PredictionWarning",
    "backtest",
]

# Imported on first use: workers and the command line have no need of scikit-learn, which is slow to load.
_LATE = {
    "OnlineGAM": "estimator",
    "GAMClassifier": "scikit",
    "GAMRegressor": "scikit",
    "backtest": "backtesting.running",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LATE[name]}"), name)
