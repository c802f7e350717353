"""Small real models and stores, for the tests of whatever reads a store."""

import functools
import hashlib
import json
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from ogam_core.data.columns import Labels
from ogam_core.fitting.blocks import LocalBlock
from ogam_core.learning.learner import Learner
from ogam_core.model.reading import read_rows
from ogam_core.model.spec import Spec
from pipeline.store import Checkpoint, Store
from pipeline.store.location import connect
from pipeline.store.root import read_root

BLOCK = 500
SPEC = Spec("y ~ s(x, range=(0, 1)) + C(group)", candidates=2, warmup_rows=BLOCK)
EFFECTS = {"a": -1.0, "b": 0.0, "c": 1.0}


def labels(values):
    names, codes = np.unique(values, return_inverse=True)
    return Labels(codes=codes.astype(np.int32), names=tuple(map(str, names)))


def draw(seed, rows=BLOCK):
    random = np.random.default_rng(seed)
    x, group = random.random(rows), random.choice(list(EFFECTS), rows)
    y = np.sin(2 * np.pi * x) + [EFFECTS[each] for each in group] + random.normal(0, 0.3, rows)
    return {"y": y, "x": x, "group": labels(group)}


def absorb(learner, columns):
    return learner.absorb(LocalBlock(read_rows(learner.spec, columns).rows))


@functools.cache
def after(blocks):
    """The checkpoint after so many blocks of one fixed stream. Its position is that number."""
    learner = absorb(after(blocks - 1).learner, draw(blocks)) if blocks else Learner(SPEC)
    return Checkpoint(learner, {"blocks": blocks}, {"y is missing": blocks})


def rows_of(block):
    """The rows that lead from the checkpoint before to the one after this block, as a commit takes them."""
    return [read_rows(SPEC, draw(block)).rows]


def sharing_writer(url, first, last):
    """Commit a snapshot after `first` blocks, and a segment for each further one up to `last`."""
    store = writer(url, first)
    for block in range(first + 1, last + 1):
        store.commit(after(block), rows_of(block))
    return store


def writer(url, *checkpoints):
    """Claim a store and commit to it. A number stands for the checkpoint after that many blocks."""
    store = Store.open(url)
    store.claim()
    for each in checkpoints:
        store.commit(after(each) if isinstance(each, int) else each)
    return store


def contents(folder):
    """Everything under a folder, to show that it was left untouched."""
    paths = Path(folder).rglob("*")
    return {path: path.is_file() and hashlib.sha256(path.read_bytes()).digest() for path in paths}


def run(source, url, **options):
    """`ogam run` to the end of its source, in this process."""
    from pipeline.process.stopping import Stop
    from pipeline.run import assembly
    from pipeline.run.options import RunOptions

    model = options.pop("model", {})
    return assembly.run(RunOptions([str(source)], str(url), model, until_end=True, **options), Stop())


def command(*arguments):
    """Run an `ogam` command in this process, and return its stdout. Errors are raised."""
    from pipeline.cli.app import app

    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def orphans(url):
    """The groups in a store that none of its checkpoints needs."""
    backend = connect(url)

    def groups(parent):
        return {f"{parent}/{name}" for name in backend.children(parent) if name[0].isdigit()}

    found = groups("checkpoints") | groups("snapshots")
    found |= {each for snapshot in groups("snapshots") for each in groups(snapshot)}
    for entry in read_root(backend)[0].checkpoints:
        segments = json.loads(backend.get(f"{entry.path}/zarr.json"))["attributes"]["segments"]
        found -= {entry.path, entry.snapshot, *(f"{entry.snapshot}/{name}" for name in segments)}
    return found
