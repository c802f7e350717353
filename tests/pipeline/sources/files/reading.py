"""Read files as a run does, and give plain Python values to compare."""

import io
import math
import pickle
import sys

from ogam_core.data.columns import Labels, as_labels
from ogam_core.data.schema import NO_SCHEMA
from pipeline.sources.base import chunks_of
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.source import FileSource


def save(frame, path):
    """Write a pandas frame in the format that the path names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    frame = frame.reset_index(drop=True)
    if path.suffix in (".parquet", ".feather"):
        getattr(frame, f"to_{path.suffix[1:]}")(path)
    elif path.suffix in (".jsonl", ".json"):
        frame.to_json(path, orient="records", lines=True, date_format="iso")
    else:
        frame.to_csv(path, index=False, sep="\t" if path.suffix == ".tsv" else ",")
    return path


def pipe(monkeypatch, path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    return "-"


def plain(column):
    """A column as a list, with None where it is missing."""
    if isinstance(column, Labels):
        labels = as_labels(column)
        return [labels.names[code] if code >= 0 else None for code in labels.codes]
    return [None if math.isnan(value) else value for value in column.tolist()]


def rows_of(chunk, columns, schema=NO_SCHEMA):
    """A tuple for each record that was read, and the reason for each that was not."""
    decoded = pickle.loads(pickle.dumps(chunk, 5)).decode(columns, schema)
    rows = list(zip(*(plain(decoded.columns[name]) for name in columns), strict=True))
    assert len(rows) == len(chunk)
    return [decoded.faults.get(index, row) for index, row in enumerate(rows)]


def chunks(batch):
    return list(chunks_of(batch.splits, []))


def read(paths, columns, position=None, block=100_000, blocks=math.inf, time=None, **options):
    """The rows of up to `blocks` blocks, and the position after them."""
    paths = [str(path) for path in (paths if isinstance(paths, list) else [paths])]
    position = position or {}
    source = FileSource(paths, columns, position, FileOptions(**options), time=time)
    rows = []
    try:
        while blocks and (batch := source.read(block)) is not None:
            receipts = []
            rows += [row for chunk in chunks_of(batch.splits, receipts) for row in rows_of(chunk, columns)]
            position, blocks = batch.locate(receipts), blocks - 1
    finally:
        source.close()
    return rows, position
