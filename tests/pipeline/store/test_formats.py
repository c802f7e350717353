"""A store with anything that this release does not know is refused as newer, and left as it is."""

import json
import zlib

import pytest

from ogam_core.errors import InputError
from pipeline.store import Store, read_checkpoint, read_entry, read_status
from pipeline.store.root import FORMAT
from tests.pipeline.stores import contents, writer


def rewrite(path, change):
    document = json.loads(path.read_text())
    change(document["attributes"])
    path.write_text(json.dumps(document))
    return zlib.crc32(path.read_bytes())


def noting(group, part, change):
    """Change a part of a group, and return the change that gives the group its new checksum."""
    changed = {f"{part}/zarr.json": rewrite(group / part / "zarr.json", change)}
    return lambda attributes: attributes["checksums"].update(changed)


def as_a_later_release(folder, key, change):
    """Change one document, with the checksums that its writer would have given it."""
    if key == "root":
        return rewrite(folder / "zarr.json", change)
    group = folder / read_status(folder)["checkpoints"][-1]["path"]
    if key == "state":
        snapshot = folder / read_entry(folder).snapshot
        whole = rewrite(snapshot / "zarr.json", noting(snapshot, key, change))
        change = lambda attributes: attributes.update(snapshot=whole)  # noqa: E731
    elif key != "group":
        change = noting(group, key, change)
    checksum = rewrite(group / "zarr.json", change)
    return rewrite(folder / "zarr.json", lambda root: root["checkpoints"][-1].update(checksum=checksum))


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("root", lambda root: root.update(ogam_format=FORMAT + 1, checkpoints=7)),
        ("root", lambda root: root.update(novelty=1)),
        ("root", lambda root: root["checkpoints"][0].update(novelty=1)),
        ("root", lambda root: root.update(stopped={"time": 0, "reason": "", "novelty": 1})),
        ("group", lambda group: group.update(novelty=1)),
        ("group", lambda group: group["checksums"].update({"novelty/zarr.json": 0})),
        ("state", lambda state: state.update(novelty=1)),
        ("state", lambda state: state["spec"].update(novelty=1)),
        ("state", lambda state: state["fit"]["fit"].update(novelty=1)),
        ("progress", lambda progress: progress.update(novelty=1)),
        ("history", lambda history: history.update(novelty=1)),
        ("history", lambda history: history["points"][0].update(novelty=1)),
    ],
)
def test_an_unknown_field_gets_the_message_for_a_newer_format(folder, key, change):
    writer(folder, 1, 2)
    as_a_later_release(folder, key, change)
    before = contents(folder)
    for use in (Store.open, read_checkpoint, lambda url: Store.roll_back(url, 2, skip=True)):
        with pytest.raises(InputError, match=f"reads up to format {FORMAT}. Upgrade ogam"):
            use(folder)
    assert contents(folder) == before
