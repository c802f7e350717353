"""Files in, predictions out as CSV, a chunk at a time."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from ogam_core.data.survey import pooled
from ogam_core.errors import InputError
from ogam_core.model.surveying import zone_doubts
from ogam_core.numerics.arrays import Floats

from ..decoding.chunks import Decoded
from ..screening.rejections import gather
from ..sources.files.formats.request import ColumnRequest
from ..sources.files.options import FileOptions
from ..sources.files.parts import Files
from .csv_output import header_line, row_lines
from .model import LoadedModel, Outputs, Scores
from .unfamiliar import WARNING_SHARE, describe, warn

log = logging.getLogger("ogam.predict")

_CHUNK_ROWS = 100_000


def score_files(
    model: LoadedModel, paths: Sequence[str], options: FileOptions, outputs: Outputs
) -> Iterator[bytes]:
    """Yield a header, then a line for each row of the files. An unusable row gets NaN and a warning."""
    columns, spec = model.columns, model.scorer.spec
    names = list(_output_columns(model.score(Decoded({name: np.zeros(0) for name in columns}, {}), outputs)))
    for name in set(names).intersection(outputs.kept):
        raise InputError(f"--keep {name} would give the output two columns of that name.")
    options = options.over(model.reading)
    files = Files(
        paths,
        ColumnRequest(columns, options, outputs.kept, keeps_empty_rows=True, former_names=model.former_names),
    )
    if not spec.timezone:
        times = files.first_values([name for name in spec.times if name in columns])
        for doubt in zone_doubts(spec, {name: pooled(samples) for name, samples in times.items()}):
            log.warning("%s", doubt)

    header = header_line([*outputs.kept, *names])  # held back, so that an early error leaves stdout empty
    unusable: Counter[str] = Counter()
    unfamiliar: Counter[str] = Counter()
    lookalikes: list[str] = []
    rows = 0
    for chunk in files.chunks(_CHUNK_ROWS):
        decoded = chunk.decode(columns, spec.schema)
        scores = model.score(decoded, outputs)
        if scores.unfamiliar and not lookalikes:
            lookalikes = model.scorer.lookalikes(decoded.columns)
        rejections = gather(chunk, columns, scores.faults, {})
        for reason, example in rejections.examples.items():
            if reason not in unusable:
                log.warning("Writing NaN for unusable rows: %s. The first is %s", reason, example)
        unusable.update(rejections.counts)
        unfamiliar.update(scores.unfamiliar)
        rows += len(chunk)
        kept = chunk.texts(outputs.kept).values() if outputs.kept else ()
        yield header + row_lines([*kept, *_output_columns(scores).values()])
        header = b""
    if header:
        yield header
    for kind, count in unfamiliar.most_common():
        if count >= WARNING_SHARE * rows:
            warn(kind, count, rows)
        else:
            log.info("%s", describe(kind, count, rows))
    for sentence in lookalikes:
        log.warning("%s", sentence)
    if unusable:
        reasons = "; ".join(f"{reason} ({count:,})" for reason, count in unusable.most_common())
        log.warning(f"{unusable.total():,} of {rows:,} rows have no prediction: {reasons}.")


def _output_columns(scores: Scores) -> dict[str, Floats]:
    """The output's columns. An effect has a prefix, so that its term's own column can be kept beside it."""
    return scores.means | {f"effect_{name}": part for name, part in scores.parts.items()}
