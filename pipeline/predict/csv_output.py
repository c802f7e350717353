"""Write CSV in which users' text stays text when a spreadsheet opens it."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ogam_core.data.columns import Column, Labels

_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# Some spreadsheets split at semicolons or tabs, so what follows one could start a cell.
_SPLIT_FORMULA = re.compile(r'(?<=[;\t])(?=[ "]*[-=+@])')
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def cell(text: str) -> str:
    """The text as a CSV cell, with an apostrophe before a formula. A number such as -5 is left alone."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    if _NEEDS_QUOTES.search(text):
        return '"' + _SPLIT_FORMULA.sub("'", text).replace('"', '""') + '"'
    return text


def header_line(names: Iterable[str]) -> bytes:
    return (",".join(map(cell, names)) + "\n").encode()


def row_lines(columns: Sequence[Column]) -> bytes:
    """One CSV line for each row. A number reads back exactly, and a missing one is written as NaN."""
    rows = pc.binary_join_element_wise(*map(_cells, columns), ",")
    text = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")[0]
    return text.as_buffer().to_pybytes() + b"\n" if len(rows) else b""


def _cells(column: Column) -> pa.Array:
    if isinstance(column, Labels):
        cells = pa.array([*map(cell, column.names), ""], pa.string())
        return cells.take(np.where(column.codes < 0, len(column.names), column.codes))
    return pa.array(column, pa.float64(), mask=np.isnan(column)).cast(pa.string()).fill_null("NaN")
