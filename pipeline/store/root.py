"""The root document: the only object of a store that ever changes."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

from ogam_core.errors import InputError, UnknownField

from .backend import ROOT_KEY, Backend
from .errors import NewerFormat

# Every write is of this format. An earlier one only lacks fields that have defaults.
FORMAT = 3
# A swap loses only to another in the same few milliseconds.
SWAP_ATTEMPTS = 50
CHECKPOINTS, SNAPSHOTS = "checkpoints", "snapshots"
DOCUMENT = "zarr.json"  # of a group
# Number, epoch, and a random part so that no name is used twice, even after a commit that failed.
GROUP_NAME = re.compile(r"(?P<number>\d+)-(?P<epoch>\d+)-[0-9a-f]{8}")
_SINCE_FORMAT_1 = {"epoch", "writer", "checkpoints", "status", "notes"}


@dataclass(frozen=True)
class CheckpointEntry:
    """One checkpoint, as the root lists it."""

    number: int
    path: str
    epoch: int
    time: float  # seconds since 1970
    rows: int
    rejected: int
    bytes: int  # with its snapshot and segments, which other checkpoints may share
    checksum: int  # CRC-32 of the group's zarr.json, which holds those of all its other objects
    state: Literal["good", "undone", "damaged"] = "good"
    names: tuple[str, ...] = ()  # given by `ogam keep`
    held: str | None = None  # why the run set it aside as a way back
    snapshot: str | None = None  # the path; a checkpoint of format 1 or 2 holds its own tables
    # The number of the latest checkpoint in its descent that `rollback --skip`, `skip` or `alter` made.
    amended: int = 0


@dataclass(frozen=True)
class Amendment:
    """How to make an amended checkpoint again if it is damaged: it has the model of another."""

    number: int
    base: int  # the number of that other
    changes: dict[str, Any]  # the fields of the Checkpoint that differ, such as its position


@dataclass(frozen=True)
class RunEnding:
    """Why a run stopped."""

    time: float  # seconds since 1970
    reason: str
    failed: bool = False
    advice: str | None = None  # what to type
    records: int | None = None  # if rejected rows stopped it: how many records it had seen, over all runs


@dataclass(frozen=True)
class RootDocument:
    epoch: int = 0  # grows by one with each writer
    writer: str = ""  # random: tells apart two writers that reach for the same epoch
    checkpoints: tuple[CheckpointEntry, ...] = ()  # oldest first
    status: dict[str, Any] = field(default_factory=dict)  # of the current checkpoint
    notes: tuple[str, ...] = ()  # what this writer found wrong with the store
    stopped: RunEnding | None = None  # None while a run goes on, and after it was killed
    amendment: Amendment | None = None  # the latest, for as long as its base is kept
    ogam_format: int = FORMAT  # as it was read

    @property
    def good(self) -> list[CheckpointEntry]:
        return [entry for entry in self.checkpoints if entry.state == "good"]

    @property
    def next_number(self) -> int:
        return self.checkpoints[-1].number + 1 if self.checkpoints else 1

    def to_bytes(self) -> bytes:
        current = self.good[-1].path if self.good else None
        return group_document({**asdict(self), "ogam_format": FORMAT, "current": current})


def group_document(attributes: dict[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, separators=(",", ":")).encode()


def read_root(backend: Backend) -> tuple[RootDocument, str | None]:
    """The root and its version; or an empty root and None, where a store could be created."""
    found = backend.read_root()
    if found is None:
        names = backend.children("")
        if not names:
            return RootDocument(), None
        # The first writer may have come between the two looks.
        found = backend.read_root()
        if found is None and set(names) <= {CHECKPOINTS, SNAPSHOTS}:
            raise _unreadable(backend.url, "is missing")
        if found is None:
            raise _foreign(backend.url, f"it holds {names[0]!r}")
    return _parse(found.content, backend.url), found.version


def swap_root(backend: Backend, root: RootDocument, version: str | None) -> bool:
    """Replace the root if it still has this `version`, and return whether the new one is in place.

    A swap whose reply was lost looks like a failure, or on a retry like a lost race. So it reads back.
    """
    content = root.to_bytes()

    def is_in_place() -> bool:
        found = backend.read_root()
        return found is not None and found.content == content

    try:
        return backend.swap_root(content, version) or is_in_place()
    except OSError:
        if is_in_place():
            return True
        raise


def require_known(url: str, found: Iterable[str], known: Iterable[str]) -> None:
    if strange := sorted(set(found) - set(known)):
        raise newer_format(url, f"a newer format (it has the field {strange[0]!r})")


@contextmanager
def refusing_newer(url: str) -> Iterator[None]:
    """Turn an unknown field in a model's state or a source's position into the error for a newer format."""
    try:
        yield
    except UnknownField as error:
        raise newer_format(url, f"a newer format ({error})") from None


def field_names(kind: Any) -> list[str]:
    return [each.name for each in fields(kind)]


def newer_format(url: str, what: str) -> NewerFormat:
    return NewerFormat(
        f"The store at {url} has {what}, and this ogam reads up to format {FORMAT}. "
        "Upgrade ogam. The store was not changed."
    )


def _parse(content: bytes, url: str) -> RootDocument:
    try:
        attributes = json.loads(content).get("attributes", {})
        version = attributes.get("ogam_format")
    except (ValueError, AttributeError, RecursionError):
        raise _unreadable(url, "is not a Zarr document") from None
    if version is None:
        raise _foreign(url, "it holds other Zarr data")
    if isinstance(version, int) and version > FORMAT:
        raise newer_format(url, f"format {version}")
    import msgspec

    try:
        root = msgspec.convert(attributes, RootDocument)
    except msgspec.ValidationError as error:
        raise _unreadable(url, f"is damaged ({error})") from None
    paths_fit = all(
        re.fullmatch(f"{CHECKPOINTS}/{GROUP_NAME.pattern}", each.path)
        and (each.snapshot is None or re.fullmatch(f"{SNAPSHOTS}/{GROUP_NAME.pattern}", each.snapshot))
        for each in root.checkpoints
    )
    if version < 1 or not paths_fit or not attributes.keys() >= _SINCE_FORMAT_1:
        raise _unreadable(url, "is damaged")
    require_known(url, attributes, [*field_names(RootDocument), "current"])
    require_known(url, attributes.get("stopped") or (), field_names(RunEnding))
    require_known(url, attributes.get("amendment") or (), field_names(Amendment))
    for entry in attributes["checkpoints"]:
        require_known(url, entry, field_names(CheckpointEntry))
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
