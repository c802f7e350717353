"""Files in, predictions out as CSV, a chunk at a time."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ogam_core.data.columns import Column
from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from ogam_core.numerics.arrays import Floats
from ogam_core.results.prediction import Predictor
from pipeline.decoding.screening import gather
from pipeline.predict.csv_output import header_line, row_lines
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.reader import Request
from pipeline.sources.files.source import Files

log = logging.getLogger("ogam.predict")

_CHUNK_ROWS = 100_000


@dataclass(frozen=True)
class Output:
    """The columns wanted besides `prediction`."""

    kept: Sequence[str] = ()
    level: float | None = None  # of the interval
    explain: bool = False


def score(learner: Learner, paths: Sequence[str], options: FileOptions, output: Output) -> Iterator[bytes]:
    """The header, then one line for each row of the files. An unusable row gets NaN, and a warning."""
    predictor, columns = Predictor(learner), learner.spec.columns(training=False)
    names = list(_results(predictor, {name: np.zeros(0) for name in columns}, output))
    for name in set(names).intersection(output.kept):
        raise InputError(f"--keep {name} would give the output two columns of that name.")
    files = Files(paths, Request(columns, options, output.kept, keeps_empty_rows=True))

    header = header_line([*output.kept, *names])  # held back, so that an early error leaves stdout empty
    unusable: Counter[str] = Counter()
    rows = 0
    for chunk in files.chunks(_CHUNK_ROWS):
        decoded = chunk.decode(columns)
        rejections = gather(chunk, columns, decoded.faults, predictor.faults(decoded.columns))
        results = list(_results(predictor, decoded.columns, output).values())
        if len(rejections.indices):
            usable = np.ones(len(chunk), bool)
            usable[rejections.indices] = False
            results = [np.where(usable, each, np.nan) for each in results]
        for reason, example in rejections.examples.items():
            if reason not in unusable:
                log.warning("Writing NaN for unusable rows: %s. The first is %s", reason, example)
        unusable.update(rejections.counts)
        rows += len(chunk)
        kept = chunk.texts(output.kept).values() if output.kept else ()
        yield header + row_lines([*kept, *results])
        header = b""
    if header:
        yield header
    if unusable:
        reasons = "; ".join(f"{reason} ({count:,})" for reason, count in unusable.most_common())
        log.warning(f"{unusable.total():,} of {rows:,} rows have no prediction: {reasons}.")


def _results(predictor: Predictor, columns: Mapping[str, Column], output: Output) -> dict[str, Floats]:
    results = {"prediction": predictor.predict(columns)}
    if output.level:
        results["lower"], results["upper"] = predictor.interval(columns, output.level)
    if output.explain:
        # Prefixed, so that a term's column can be kept beside its effect.
        results |= {f"effect_{name}": share for name, share in predictor.explain(columns).items()}
    return results
