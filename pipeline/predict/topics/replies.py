"""The JSON message that answers each message read."""

import json
import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import repeat
from typing import Any

import msgspec

from ogam_core.errors import InputError

from ...decoding.messages import MessageChunk
from ...screening.rejections import gather
from ..model import LoadedModel, Outputs
from ..unfamiliar import UnfamiliarWatch

log = logging.getLogger("ogam.score")

TOMBSTONE = "the message is empty (a tombstone)"
TOO_LARGE = "the reply, with its key and headers, is larger than the topic allows"
_encode = msgspec.json.Encoder().encode  # which writes NaN as null
_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def check_kept(outputs: Outputs) -> None:
    """Raise InputError if a kept field has the name of one of the reply's own."""
    own = {*outputs.figures, "checkpoint", "reason", *["explain"] * outputs.explain}
    for name in own.intersection(outputs.kept):
        raise InputError(f"--keep {name} would give the output two fields of that name.")


class Replies:
    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._logged_reasons, self._is_first = outputs, set[str](), True
        self.unusable: Counter[str] = Counter()  # by reason, since it was last cleared
        self.unfamiliar, self._watch = 0, UnfamiliarWatch()
        names = ["prediction", "checkpoint", *outputs.figures[1:]]
        names += [*["explain"] * outputs.explain, *outputs.kept]
        # A kept field's name need not be one that Python allows. One that JSON must escape takes a dict.
        self._names = names
        self._reply: Any = lambda *values: dict(zip(names, values, strict=True))
        with suppress(ValueError):
            renamed = {f"f{at}": name for at, name in enumerate(names)}
            self._reply = msgspec.defstruct("Reply", list(renamed), rename=renamed, gc=False)

    def to(self, chunk: MessageChunk, model: LoadedModel) -> list[bytes]:
        """One reply for each message of the chunk."""
        scores = model.score(model.decode(chunk), self._outputs)
        prediction, *limits = (each.tolist() for each in scores.means.values())
        columns: list[Iterable[Any]] = [prediction, repeat(model.entry.number, len(chunk)), *limits]
        if self._outputs.explain:
            rows = zip(*(each.tolist() for each in scores.parts.values()), strict=True)
            parts: list[Any] = [dict(zip(scores.parts, row, strict=True)) for row in rows]
            for at in scores.faults:
                parts[at] = None
            columns.append(parts)
        if self._outputs.kept:
            columns += self._kept(chunk)
        replies = list(map(_encode, map(self._reply, *columns)))
        for at, reason in scores.faults.items():
            replies[at] = _with_reason(replies[at], reason)
        self._count_faults(chunk, model, scores.faults)
        self.unfamiliar += sum(scores.unfamiliar.values())
        self._watch.add(len(chunk), scores.unfamiliar)
        return replies

    def to_tombstone(self, model: LoadedModel) -> bytes:
        self.unusable[TOMBSTONE] += 1
        nulls = dict.fromkeys(self._names) | {"checkpoint": model.entry.number}
        return _with_reason(_encode(nulls), TOMBSTONE)

    def shortened(self, reply: bytes, position: str) -> bytes:
        """What replaces a reply that the topic would refuse: nulls, and where its message is."""
        fields = _fields(reply)
        if "reason" in fields:  # it has been counted under that one
            self.unusable -= Counter([msgspec.json.decode(fields["reason"])])
        self.unusable[TOO_LARGE] += 1
        self._log_once(TOO_LARGE, position)
        nulls = dict.fromkeys(self._names) | {"checkpoint": fields["checkpoint"]}
        return _with_reason(_encode(nulls), f"{TOO_LARGE}: {position}")

    def _kept(self, chunk: MessageChunk) -> list[list[Any]]:
        documents = [_document(record.text) for record in chunk.records(range(len(chunk)))]
        columns = [[_field(each, name) for each in documents] for name in self._outputs.kept]
        if self._is_first and any(documents):
            self._is_first = False
            for name, values in zip(self._outputs.kept, columns, strict=True):
                if values.count(None) == len(values):
                    log.warning("None of the first messages has the field %r, which --keep names.", name)
        return columns

    def _count_faults(self, chunk: MessageChunk, model: LoadedModel, faults: Mapping[int, str]) -> None:
        self.unusable.update(faults.values())
        if not self._logged_reasons.issuperset(faults.values()):
            for reason, example in gather(chunk, model.columns, faults, {}).examples.items():
                self._log_once(reason, example)

    def _log_once(self, reason: str, example: str) -> None:
        if reason not in self._logged_reasons:
            self._logged_reasons.add(reason)
            log.warning("Writing null for unusable messages: %s. The first is %s", reason, example)


def _with_reason(reply: bytes, reason: str) -> bytes:
    return b'%s,"reason":%s}' % (reply[:-1], _encode(reason))


def _document(text: str) -> dict[str, msgspec.Raw]:
    """The fields as they were written, so that an id of any length or an amount keeps every digit."""
    try:
        return _fields(text)
    except (msgspec.DecodeError, RecursionError):
        pass
    try:  # this parser also takes a byte-order mark, and bare NaN or Infinity, which become null
        document = json.loads(
            text.encode(), parse_int=msgspec.Raw, parse_float=msgspec.Raw, parse_constant=lambda word: None
        )
    except (ValueError, RecursionError):
        return {}
    fields = {}
    for name, value in document.items() if isinstance(document, dict) else ():
        with suppress(UnicodeError, RecursionError):  # half a surrogate pair cannot be written
            fields[name] = msgspec.Raw(_encode(value))
    return fields


def _field(document: dict[str, msgspec.Raw], name: str) -> msgspec.Raw | None:
    """The field's value, or None. `a.b` is the field of that name, or else field b of the object a."""
    if name in document or "." not in name:
        return document.get(name)
    outer, _, inner = name.partition(".")
    return _field(_document(bytes(document[outer]).decode()), inner) if outer in document else None
