"""ogam in this process."""

from typing import Any

from benchmarks.speed import data
from benchmarks.speed.bench import FEWEST_ROWS
from ogam_core import OnlineGAM


def new_model(terms: int, levels: int = 0, **options: Any) -> OnlineGAM:
    return OnlineGAM(data.formula(terms, levels), "binomial", **options)


def warm_up() -> None:
    """Finish the late imports and load the compiled loops, as the peers' first fit does for them."""
    rows = data.draw(FEWEST_ROWS, 2)
    new_model(2).fit(rows).partial_fit(rows).predict(rows)
