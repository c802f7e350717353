"""The Zarr store: immutable checkpoints under a root document that is moved by compare-and-swap.

The `writer` commits by `uploading` the groups that `layout` describes, swapping the `root`, and `pruning`.
docs/store.md gives the layout. Importing this package loads neither Zarr nor the estimator.
It may import `sources` and the folders before it.
"""

from .checkpoint import Checkpoint
from .errors import Fenced, StoreError
from .reader import read_checkpoint, read_entry, read_model, read_scorer, read_status
from .writer import Store

__all__ = [
    "Checkpoint",
    "Fenced",
    "Store",
    "StoreError",
    "read_checkpoint",
    "read_entry",
    "read_model",
    "read_scorer",
    "read_status",
]
