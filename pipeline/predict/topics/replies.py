"""The JSON message that answers each message read."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import repeat
from typing import Any

import msgspec

from ogam_core.errors import InputError

from ...decoding.json_records import Unreadable, parse_object
from ...decoding.messages import MessageChunk
from ...screening.rejections import gather
from ..model import Extras, LoadedModel
from ..unfamiliar import UnfamiliarWatch

log = logging.getLogger("ogam.score")

TOMBSTONE = "the message is empty (a tombstone)"
_encode = msgspec.json.Encoder().encode  # which writes NaN as null
_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def check_kept(extras: Extras) -> None:
    own = {*extras.figures, "checkpoint", "reason", *["explain"] * extras.explain}
    for name in own.intersection(extras.kept):
        raise InputError(f"--keep {name} would give the output two fields of that name.")


class Replies:
    def __init__(self, extras: Extras) -> None:
        self._extras, self._explained, self._is_first = extras, set[str](), True
        self.unusable: Counter[str] = Counter()  # by reason, since it was last cleared
        self.unfamiliar, self._watch = 0, UnfamiliarWatch()
        names = ["prediction", "checkpoint", *extras.figures[1:]]
        names += [*["explain"] * extras.explain, *extras.kept]
        # A kept field's name need not be one that Python allows. One that JSON must escape takes a dict.
        self._names = names
        self._reply: Any = lambda *values: dict(zip(names, values, strict=True))
        with suppress(ValueError):
            renamed = {f"f{at}": name for at, name in enumerate(names)}
            self._reply = msgspec.defstruct("Reply", list(renamed), rename=renamed, gc=False)

    def to(self, chunk: MessageChunk, model: LoadedModel) -> list[bytes]:
        scores = model.score(chunk.decode(model.columns), self._extras)
        prediction, *limits = (each.tolist() for each in scores.means.values())
        columns: list[Iterable[Any]] = [prediction, repeat(model.entry.number, len(chunk)), *limits]
        if self._extras.explain:
            rows = zip(*(each.tolist() for each in scores.parts.values()), strict=True)
            parts: list[Any] = [dict(zip(scores.parts, row, strict=True)) for row in rows]
            for at in scores.faults:
                parts[at] = None
            columns.append(parts)
        if self._extras.kept:
            columns += self._kept(chunk)
        replies = list(map(_encode, map(self._reply, *columns)))
        for at, reason in scores.faults.items():
            replies[at] = _with_reason(replies[at], reason)
        self._note(chunk, model, scores.faults)
        self.unfamiliar += sum(scores.unfamiliar.values())
        self._watch.add(len(chunk), scores.unfamiliar)
        return replies

    def to_tombstone(self, model: LoadedModel) -> bytes:
        self.unusable[TOMBSTONE] += 1
        nulls = dict.fromkeys(self._names) | {"checkpoint": model.entry.number}
        return _with_reason(_encode(nulls), TOMBSTONE)

    def _kept(self, chunk: MessageChunk) -> list[list[Any]]:
        documents = [_document(record.text) for record in chunk.records(range(len(chunk)))]
        columns = [[_field(each, name) for each in documents] for name in self._extras.kept]
        if self._is_first and any(documents):
            self._is_first = False
            for name, values in zip(self._extras.kept, columns, strict=True):
                if values.count(None) == len(values):
                    log.warning("None of the first messages has the field %r, which --keep names.", name)
        return columns

    def _note(self, chunk: MessageChunk, model: LoadedModel, faults: Mapping[int, str]) -> None:
        self.unusable.update(faults.values())
        if not self._explained.issuperset(faults.values()):
            for reason, example in gather(chunk, model.columns, faults, {}).examples.items():
                if reason not in self._explained:
                    self._explained.add(reason)
                    log.warning("Writing null for unusable messages: %s. The first is %s", reason, example)


def _with_reason(reply: bytes, reason: str) -> bytes:
    return b'%s,"reason":%s}' % (reply[:-1], _encode(reason))


def _document(text: str) -> dict[str, Any]:
    """The fields as they were written, so that an id of any length or an amount keeps every digit."""
    try:
        return _fields(text)
    except (msgspec.DecodeError, RecursionError):
        try:
            document = parse_object(text.encode())
            _encode(document)  # half a surrogate pair cannot be written
            return document
        except (Unreadable, UnicodeError):
            return {}


def _field(document: dict[str, Any], name: str) -> Any:
    """`a.b` is the field of that name, or else field b of the object a."""
    if name in document or "." not in name:
        return document.get(name)
    outer, _, inner = name.partition(".")
    value = document.get(outer)
    if isinstance(value, msgspec.Raw):
        value = _document(bytes(value).decode())
    return _field(value, inner) if isinstance(value, dict) else None
