"""Everything in ogam that does I/O: sources, workers, the store and the command line."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ogam_core import OnlineGAM

__all__ = ["load"]


def load(url: str | os.PathLike[str]) -> "OnlineGAM":
    """The model in the newest whole checkpoint of the store at `url`, a folder or `s3://bucket/prefix`."""
    from ogam_core import OnlineGAM
    from pipeline.store import read_checkpoint

    checkpoint = read_checkpoint(url)
    return OnlineGAM._from_learner(checkpoint.learner, checkpoint.rejected)
