"""Everything in ogam that does I/O: sources, workers, the store and the command line.

A folder imports only from those before it here: process, decoding, screening, sources, store, workers,
report, monitoring, predict, run, demo, cli. All may import `ogam_core`.

Imports within this package are relative, because ogam loads it as `ogam._pipeline`.
"""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ogam_core import OnlineGAM

__all__ = ["load"]


def load(url: str | os.PathLike[str]) -> "OnlineGAM":
    """The model in the newest whole checkpoint of the store at `url`, as `ogam.load` gives it."""
    from .store.estimators import load_estimator

    return load_estimator(url)
