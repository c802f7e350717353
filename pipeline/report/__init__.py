"""The model as one self-contained HTML page: it fetches nothing. It may import `store` and before."""

from pathlib import Path

from ..process.saving import write_whole
from ..store import read_model
from ..store.backend import Url


def write_report(url: Url, path: Path, checkpoint: int | str | None = None) -> None:
    from .page import render

    snapshot = read_model(url, checkpoint)
    write_whole(Path(path), render(snapshot.checkpoint, snapshot.history, snapshot.entry.time))
