"""What a store holds of a learner: a snapshot, its scorer, its progress, and segments of its newest rows."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeAlias

from ogam_core.bandwidth.methods import chain_bytes
from ogam_core.data.rows import Rows
from ogam_core.fitting.history import SMALL_CHAIN_BYTES
from ogam_core.learning import following
from ogam_core.learning.learner import Learner
from ogam_core.learning.waiting import WaitingRows
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.saving.codec import Decoder, Encoder, require_known
from ogam_core.saving.migration import from_format_1, with_inferred_units
from ogam_core.scoring.scorer import Scorer
from ogam_core.screening.outliers import OutlierLimits

_WATCHES = ("plausibility", "covariates", "deviance")


# The fields that every block changes, and that cannot be worked out again from the rows that were accepted.
_PROGRESS = ("rows", "blocks", "plausibility")

Encoded: TypeAlias = tuple[dict[str, Any], dict[str, Floats]]  # JSON, and the flat arrays that it refers to


def encode(learner: Learner) -> Encoded:
    """A snapshot of the whole learner, with any rows that wait."""
    writer, fit = Encoder(learner.spec.terms), learner.fit
    # Chains are most of a large model's state. They are made again from the tables at the next block, which
    # gives every earlier row the bandwidth that the chains only approach.
    if fit and chain_bytes(learner.spec, fit.tables.layout) > SMALL_CHAIN_BYTES:
        fit = replace(fit, chains=None)
    meta = {
        "spec": learner.spec.to_dict(),
        "rows": learner.rows,
        "blocks": learner.blocks,
        "buffer": writer.write(learner.buffer, ""),
        "fit": writer.write(fit, ""),
        "kept": writer.write(learner.kept, ""),
        "refitted": learner.refitted,
        **{name: writer.write(getattr(learner, name), "watches") for name in _WATCHES},
    }
    if learner.waiting:
        meta["waiting"] = writer.write(learner.waiting.rows(), "")
    if learner.moving:
        meta["moving"] = writer.write(learner.moving, "moving")
    return meta, writer.arrays()


def decode(meta: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Learner:
    """The learner in a snapshot of any format."""
    require_known(
        meta, ("spec", "rows", "blocks", "buffer", "fit", "kept", "refitted", "waiting", "moving", *_WATCHES)
    )
    spec = Spec.from_dict(meta["spec"])
    reader = Decoder(arrays, spec.terms)
    buffer, fit, kept = (reader.read(meta.get(name)) for name in ("buffer", "fit", "kept"))
    learner = Learner(spec, meta["rows"], meta["blocks"], buffer, fit, kept, meta.get("refitted", 0))
    learner = replace(learner, **{name: reader.read(meta[name]) for name in _WATCHES if name in meta})
    if "waiting" in meta:
        learner = replace(learner, waiting=WaitingRows().plus(reader.read(meta["waiting"])))
    learner = replace(learner, moving=reader.read(meta.get("moving")))
    if fit and "plausibility" not in meta:
        learner = replace(learner, plausibility=OutlierLimits.guessed(fit.tables.totals))
    learner = learner if "kept" in meta else from_format_1(learner)
    return learner if "schema" in meta["spec"] else with_inferred_units(learner)


def encode_scorer(scorer: Scorer) -> Encoded:
    writer = Encoder(scorer.spec.terms)
    names = (each.name for each in fields(scorer) if each.name != "spec")
    meta = {name: writer.write(getattr(scorer, name), "scorer") for name in names}
    return {"spec": scorer.spec.to_dict(), **meta}, writer.arrays()


def decode_scorer(meta: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Scorer:
    require_known(meta, [each.name for each in fields(Scorer)])
    spec = Spec.from_dict(meta["spec"])
    reader = Decoder(arrays, spec.terms)
    return Scorer(spec, **{name: reader.read(node) for name, node in meta.items() if name != "spec"})


def encode_rows(rows: Rows) -> Encoded:
    """A segment: some of the rows that a learner has taken since its last snapshot."""
    writer = Encoder()
    return writer.write(Rows.concatenate([rows]), ""), writer.arrays()  # the copy has no unused levels


def decode_rows(meta: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Rows:
    return Decoder(arrays).read(dict(meta))


def encode_progress(learner: Learner) -> Encoded:
    """What `resume` needs besides a snapshot and the rows taken since."""
    writer = Encoder()
    return {name: writer.write(getattr(learner, name), "progress") for name in _PROGRESS}, writer.arrays()


def resume(
    snapshot: Learner,
    meta: Mapping[str, Any],
    arrays: Mapping[str, Floats],
    segments: Sequence[Rows],
    scorer: Scorer | None = None,
) -> Learner:
    """The learner whose progress this is, from an earlier snapshot of it and all the rows taken since.

    `scorer` is the one that was stored with the progress, which holds any moving effects. No row waits in the
    result. Raises ValueError if the segments hold too few rows, or too many.
    """
    require_known(meta, _PROGRESS)
    reader = Decoder(arrays)
    progress = {name: reader.read(node) for name, node in meta.items()}
    if (held := snapshot.rows + sum(map(len, segments))) != progress["rows"]:
        raise ValueError(f"its snapshot and segments hold {held:,} rows, and not {progress['rows']:,}")
    learner = snapshot.take(Rows.concatenate(segments)) if segments else snapshot
    learner = learner.caught_up()
    if scorer and scorer.moving and (taken := [*snapshot.waiting.pieces, *segments]):
        # The curves are not quite the stored ones, since the rows have gone in as other blocks.
        progress["moving"] = following.rebased(
            scorer.moving, scorer, learner.long_run, Rows.concatenate(taken)
        )
    return replace(learner, **progress)
