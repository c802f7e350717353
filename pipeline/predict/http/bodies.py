"""Finding the rows in a request's body, in whichever of the usual JSON shapes it has."""

import codecs
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress

import msgspec
from msgspec import Raw
from starlette.exceptions import HTTPException

from ogam_core.errors import InputError

# A reply can be far larger than its request, so rows are limited as well as bytes.
MAX_ROWS = 100_000
NO_COLUMNS = "none of the model's columns is among its fields"

# The keys under which TensorFlow Serving, KServe and MLflow put the rows, and how such a value begins.
_WRAPPERS = {"instances": b"[", "inputs": b"{", "dataframe_records": b"[", "dataframe_split": b"{"}
_STRING_OR_CONSTANT = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|NaN|Infinity', re.DOTALL)
# Python writes these bare, though JSON has no such words.
_CONSTANTS = {b"NaN": b"null", b"Infinity": b"1e999"}

Fields = Mapping[str, Collection[str]]  # for each of the model's columns, the keys that may hold it


def rows_in(body: bytes, fields: Fields) -> list[bytes]:
    """Each row as JSON. Raises InputError if the body has no known shape, or could be read in two ways."""
    body = body.removeprefix(codecs.BOM_UTF8).lstrip()
    if b"NaN" in body or b"Infinity" in body:
        body = _STRING_OR_CONSTANT.sub(lambda found: _CONSTANTS.get(found[0], found[0]), body)
    try:
        return _rows(Raw(body), fields, may_be_wrapped=True)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"The body must be one row as a JSON object, or a list of them: {error}.") from None


def misshapen_rows(rows: Sequence[bytes], blank: Iterable[int], fields: Fields) -> list[int]:
    """Those of the `blank` rows, in which no value was found, that probably hold their values elsewhere.

    A model that allows missing values would give them a number. A row is misshapen if it has fields but none
    of the model's, and either one of them is a list or an object, or no row has any of the model's.
    """
    keys, empty, flat, nested = _keys(fields), list[int](), list[int](), list[int]()
    for at in blank:
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):  # the decoder has rejected it
            if keys.isdisjoint(row := _object(rows[at])):
                is_nested = any(_opening(value) in (b"[", b"{") for value in row.values())
                (nested if is_nested else flat if row else empty).append(at)
    return nested + flat if len(empty) + len(flat) + len(nested) == len(rows) else nested


def _rows(value: Raw, fields: Fields, may_be_wrapped: bool = False) -> list[bytes]:
    if _opening(value) != b"{":
        return [*map(bytes, _limited(_list(value)))]
    document, keys = _object(value), _keys(fields)
    if _is_split(document):
        return _split_rows(document, keys)
    columns = {key: each for key, each in document.items() if key in keys}
    wrappers = [
        key
        for key, opening in _WRAPPERS.items()
        if may_be_wrapped and key in document and _opening(document[key]) == opening and key not in keys
    ]
    # A whole row may have other fields of any name.
    is_whole = bool(fields) and not any(columns.keys().isdisjoint(each) for each in fields.values())
    if wrappers and not is_whole:
        if others := [*wrappers[1:], *columns]:
            raise InputError(f"The body has {others[0]!r} beside {wrappers[0]!r}. Put all of a row in it.")
        return _rows(document[wrappers[0]], fields)
    if any(_opening(each) == b"[" for each in columns.values()):
        return _column_rows(columns)
    return [bytes(value)]


def _is_split(document: Mapping[str, Raw]) -> bool:
    """Whether this is what pandas writes for `orient="split"`: names in `columns`, and lists in `data`."""
    if not all(key in document and _opening(document[key]) == b"[" for key in ("columns", "data")):
        return False
    return document.keys() <= {"columns", "data", "index"} and all(
        _opening(row) == b"[" for row in _list(document["data"])[:1]
    )


def _split_rows(document: Mapping[str, Raw], keys: Collection[str]) -> list[bytes]:
    names = [*map(str, msgspec.json.decode(document["columns"], type=list[str | int]))]
    places = {name: at for at, name in enumerate(names) if name in keys}
    for name in places:
        if names.count(name) > 1:
            raise InputError(f"`columns` has {name!r} more than once.")
    if keys and not places:
        raise InputError(f"`columns` has none of the model's columns: {', '.join(sorted(keys))}.")
    rows = []
    for number, row in enumerate(_limited(_list(document["data"]))):
        if len(values := _list(row)) != len(names):
            raise InputError(f"Row {number} of `data` has {len(values)} values for {len(names)} `columns`.")
        rows.append(_encoded({name: values[at] for name, at in places.items()}))
    return rows


def _column_rows(columns: Mapping[str, Raw]) -> list[bytes]:
    lists = {name: _limited(_list(each)) for name, each in columns.items() if _opening(each) == b"["}
    if len(lists) < len(columns) or len({*map(len, lists.values())}) > 1:
        sizes = (
            f"{name} has {len(lists[name]):,}" if name in lists else f"{name} is not a list"
            for name in columns
        )
        raise InputError(f"Columns must all be lists of one length, but {', '.join(sizes)}.")
    return [_encoded(dict(zip(lists, row, strict=True))) for row in zip(*lists.values(), strict=True)]


def _limited(rows: list[Raw]) -> list[Raw]:
    if len(rows) > MAX_ROWS:
        raise HTTPException(413, f"A request may have {MAX_ROWS:,} rows at most.")
    return rows


def _keys(fields: Fields) -> set[str]:
    return {key for keys in fields.values() for key in keys}


def _opening(value: Raw) -> bytes:
    return bytes(memoryview(value)[:1])


_object = msgspec.json.Decoder(dict[str, Raw]).decode
_list = msgspec.json.Decoder(list[Raw]).decode
_encoded = msgspec.json.Encoder().encode
