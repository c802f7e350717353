"""Turn whole columns of text into numbers or labels, leaving only the unusual values to Python."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ogam_core.data.columns import Column, Kind, Labels
from ogam_core.data.frames import arrow_values
from ogam_core.data.numbers import Conversion
from ogam_core.errors import InputError
from ogam_core.numerics.arrays import Floats

from .notation import LONGEST, Ambiguous, Notation

_PLAIN = r"^[-+]?[0-9]+(?:[{}][0-9]+)?(?:[eE][-+]?[0-9]+)?$"
_WHOLE = r"^[-+]?[0-9]+$"


def read_numbers(
    texts: pa.Array, name: str, notation: Notation, where: Callable[[int], str] | None = None
) -> tuple[Floats, dict[int, str]]:
    """The numbers (NaN where null, missing or unreadable), and the faults by row.

    A file has one author, so its values may settle the notation, and a value that stays ambiguous is an
    error at `where(row)`. Messages (`where` is None) each stand alone, and an ambiguous one is a fault.
    """
    where = where if notation.spreadsheet else None
    if where and notation.decimal is None and notation.content != "dates":
        marked = texts.filter(pc.match_substring_regex(texts, "[.,]"))
        notation = notation.settled(_sample(marked))
    if notation.content == "dates":
        plain, kept = pa.repeat(False, len(texts)), pa.nulls(len(texts))
    elif notation.decimal == ",":
        plain = pc.match_substring_regex(texts, _PLAIN.format(","))
        kept = pc.replace_substring(pc.if_else(plain, texts, None), ",", ".")
    else:
        plain = pc.match_substring_regex(texts, _PLAIN.format(".") if notation.reads_points else _WHOLE)
        kept = pc.if_else(plain, texts, None)
    numbers = np.array(kept.cast(pa.float64()).to_numpy(zero_copy_only=False))
    missing = pc.is_in(texts, pa.array(["", *notation.na]))
    unusual = pc.invert(pc.or_(plain, missing)).fill_null(False)
    rows = np.flatnonzero(unusual.to_numpy(zero_copy_only=False))
    if not len(rows):
        return numbers, {}
    rest = texts.take(rows)
    if notation.content != "amounts" and (moments := _iso_times(rest, notation.conversion)) is not None:
        numbers[rows] = moments
        return numbers, {}

    distinct = read_labels(rest)
    if where and notation.date_order is None:
        notation = notation.settled(distinct.names)
    values = np.full(len(distinct.names), np.nan)
    reasons: dict[int, str] = {}
    for code, text in enumerate(distinct.names):
        try:
            if (number := notation.number(text)) is None:
                reasons[code] = f"{name} is not a {'date' if notation.content == 'dates' else 'number'}"
            else:
                values[code] = number
        except Ambiguous as doubt:
            if where:
                row = int(rows[np.argmax(distinct.codes == code)])
                raise InputError(f"{where(row)}, column {name!r}: {doubt}") from None
            reasons[code] = f"{name} is a number or date that can be read in two ways"
    numbers[rows] = values[distinct.codes]
    faulty = np.isin(distinct.codes, list(reasons))
    pairs = zip(rows[faulty].tolist(), distinct.codes[faulty].tolist(), strict=True)
    return numbers, {row: reasons[code] for row, code in pairs}


def typed_column(
    column: Column, name: str, kind: Kind, notation: Notation, where: Callable[[int], str]
) -> tuple[Column, dict[int, str]]:
    """A column as `kind`, without the values that stand for missing, and the faults by row."""
    faults: dict[int, str] = {}
    if kind == "number" and isinstance(column, Labels):
        # Each row gets a copy of its text, so one that is too long to be a number is cut short.
        names = [each if len(each) <= LONGEST else each.strip()[: LONGEST + 1] for each in column.names]
        texts = pa.array(names, pa.string()).take(pa.array(column.codes, mask=column.codes < 0))
        column, faults = read_numbers(texts, name, notation, where)
    return notation.masked(column), faults


def read_labels(texts: pa.Array) -> Labels:
    """The text as it stands, with nulls missing."""
    encoded = texts.dictionary_encode()
    return Labels(arrow_values(encoded.indices, -1), encoded.dictionary.to_pylist())


def _sample(texts: pa.Array, most: int = 1000) -> list[str]:
    """At most about so many of the texts, evenly spaced."""
    return texts[:: len(texts) // most + 1].to_pylist() if len(texts) else []


def _iso_times(texts: pa.Array, conversion: Conversion) -> Floats | None:
    """The numbers for ISO 8601 times that all have a zone, or all have none. None for any other text."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            kind = pa.timestamp("us", zone)
            texts[:1].cast(kind)  # a cast that fails still reads every value, and slowly
            return conversion.times(texts.cast(kind).cast(pa.int64()).to_numpy() / 1e6, zone is not None)
    return None
