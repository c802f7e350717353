"""The root document: the only object of a store that ever changes."""

import json
import re
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from ogam_core.errors import InputError
from pipeline.store.backend import ROOT_KEY, Backend

FORMAT = 1
CHECKPOINTS = "checkpoints"
# Number, epoch, and a random part so that no name is used twice, even after a commit that failed.
GROUP_NAME = re.compile(r"\d+-(?P<epoch>\d+)-[0-9a-f]{8}")


@dataclass(frozen=True)
class Entry:
    """One checkpoint, as the root lists it."""

    number: int
    path: str
    epoch: int
    time: float  # seconds since 1970
    rows: int
    rejected: int
    bytes: int
    checksum: int  # CRC-32 of the group's zarr.json, which holds those of all its other objects
    state: Literal["good", "undone", "damaged"] = "good"


@dataclass(frozen=True)
class Root:
    epoch: int = 0  # grows by one with each writer
    writer: str = ""  # random: tells apart two writers that reach for the same epoch
    checkpoints: tuple[Entry, ...] = ()  # oldest first
    status: dict[str, Any] = field(default_factory=dict)  # of the current checkpoint
    notes: tuple[str, ...] = ()  # what this writer found wrong with the store

    @property
    def good(self) -> list[Entry]:
        return [entry for entry in self.checkpoints if entry.state == "good"]

    @property
    def next_number(self) -> int:
        return self.checkpoints[-1].number + 1 if self.checkpoints else 1

    def to_bytes(self) -> bytes:
        current = self.good[-1].path if self.good else None
        return group_document({"ogam_format": FORMAT, "current": current, **asdict(self)})


def group_document(attributes: dict[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, separators=(",", ":")).encode()


def read_root(backend: Backend) -> tuple[Root, str | None]:
    """The root and its version; or an empty root and None, where a store could be created."""
    found = backend.read_root()
    if found is None:
        names = backend.children("")
        if not names:
            return Root(), None
        # The first writer may have come between the two looks.
        found = backend.read_root()
        if found is None and names == [CHECKPOINTS]:
            raise _unreadable(backend.url, "is missing")
        if found is None:
            raise _foreign(backend.url, f"it holds {names[0]!r}")
    return _parse(found.content, backend.url), found.version


def _parse(content: bytes, url: str) -> Root:
    try:
        attributes = json.loads(content).get("attributes", {})
        version = attributes.get("ogam_format")
    except (ValueError, AttributeError, RecursionError):
        raise _unreadable(url, "is not a Zarr document") from None
    if version is None:
        raise _foreign(url, "it holds other Zarr data")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"The store at {url} has format {version}, and this ogam reads up to format {FORMAT}. "
            "Upgrade ogam. The store was not changed."
        )
    import msgspec

    try:
        root = msgspec.convert(attributes, Root)
    except msgspec.ValidationError as error:
        raise _unreadable(url, f"is damaged ({error})") from None
    paths_fit = all(
        re.fullmatch(f"{CHECKPOINTS}/{GROUP_NAME.pattern}", each.path) for each in root.checkpoints
    )
    if version != FORMAT or not paths_fit or not asdict(Root()).keys() <= attributes.keys():
        raise _unreadable(url, "is damaged")
    return root


def _foreign(url: str, reason: str) -> InputError:
    return InputError(
        f"{url} is not an ogam store: {reason}. Name a store, or a new or empty folder for one."
    )


def _unreadable(url: str, fault: str) -> InputError:
    return InputError(
        f"{url} is not a usable ogam store: its {ROOT_KEY} {fault}. "
        "If it was a store, restore it from a backup. Nothing was changed."
    )
