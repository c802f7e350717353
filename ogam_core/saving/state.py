"""A learner as JSON plus a few flat arrays, and back. Nothing is pickled, so reading runs no code.

The tags in TYPES, the kinds of term, and the field names of all those classes are part of the store's format.
A field may be added if it has a default. Any other change needs a new format version and a migration here.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeAlias

import numpy as np

from ogam_core.bandwidth.candidates import Chains
from ogam_core.bandwidth.methods import chain_bytes
from ogam_core.bandwidth.schedule import BandwidthChoice
from ogam_core.data.columns import Labels
from ogam_core.data.rows import Rows
from ogam_core.data.steps import Steps
from ogam_core.diagnostics.alarms import CovariateWatch, DevianceWatch
from ogam_core.diagnostics.drift import RecentSums
from ogam_core.diagnostics.outcomes import Outcomes
from ogam_core.errors import UnknownField
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.search import Finding, SearchState
from ogam_core.learning import following
from ogam_core.learning.learner import Learner
from ogam_core.learning.waiting import WaitingRows
from ogam_core.model.spec import Spec
from ogam_core.moving.baseline import Baseline
from ogam_core.moving.correction import Correction
from ogam_core.moving.effects import MovingEffects
from ogam_core.moving.errors import Sample, SlotErrors, StepErrors, TermErrors
from ogam_core.moving.history import History
from ogam_core.moving.record import ForecastRecord
from ogam_core.moving.series import KnownSeries
from ogam_core.moving.signals import SignalSums
from ogam_core.moving.sums import FadedSums
from ogam_core.moving.weights import Weights
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.pair_tables import SparseTable
from ogam_core.saving.migration import from_format_1, with_inferred_units
from ogam_core.scoring.scorer import Scorer
from ogam_core.screening.outliers import OutlierLimits, Tail
from ogam_core.screening.shifts import Shift, Streak
from ogam_core.solver.backfitting import Estimate
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves, Moments
from ogam_core.tables.probes import Probes
from ogam_core.tables.second_order import Expansion
from ogam_core.tables.smoothing import Statistics
from ogam_core.tables.totals import Totals
from ogam_core.terms import KINDS
from ogam_core.terms.axes import Axis, Points
from ogam_core.terms.cells import Coverage
from ogam_core.terms.components import TermFit
from ogam_core.terms.smoothers import TermSums, Tuning
from ogam_core.terms.specs import InteractionSpec, TermSpec

TYPES: dict[str, Any] = {
    "axis": Axis,
    "covariate_watch": CovariateWatch,
    "deviance_watch": DevianceWatch,
    "plausibility": OutlierLimits,
    "tail": Tail,
    "chains": Chains,
    "choice": BandwidthChoice,
    "coverage": Coverage,
    "curves": Curves,
    "estimate": Estimate,
    "expansion": Expansion,
    "finding": Finding,
    "fit": Fit,
    "outcomes": Outcomes,
    "pair": InteractionSpec,
    "probes": Probes,
    "search": SearchState,
    "labels": Labels,
    "moments": Moments,
    "points": Points,
    "recent": RecentSums,
    "rows": Rows,
    "shift": Shift,
    "streak": Streak,
    "sparse": SparseTable,
    "statistics": Statistics,
    "tables": Tables,
    "term_fit": TermFit,
    "term_sums": TermSums,
    "totals": Totals,
    "tuning": Tuning,
    # The moving effects.
    "baseline": Baseline,
    "correction": Correction,
    "faded_sums": FadedSums,
    "forecast_record": ForecastRecord,
    "history": History,
    "known_series": KnownSeries,
    "moving": MovingEffects,
    "sample": Sample,
    "signal_sums": SignalSums,
    "slot_errors": SlotErrors,
    "step_errors": StepErrors,
    "steps": Steps,
    "term_errors": TermErrors,
    "weights": Weights,
}
# The flat array that holds the numbers of each large part; the rest go with their parent.
_HOMES = {Rows: "warmup", Fit: "estimate", Tables: "tables", Chains: "candidates", MovingEffects: "moving"}
# Arrays that are not of floats, by their tags. Steps and slots may be numbered beyond 32 bits.
_WHOLE_KINDS = {"codes": np.int32, "wholes": np.int64, "flags": bool}
_WATCHES = ("plausibility", "covariates", "deviance")
# Chains are most of a large model's state. Beyond this size they are made again from the tables at the next
# block, which gives every earlier row the bandwidth that the chains only approach.
MOST_STORED_CHAIN_BYTES = 5_000_000


# The fields that every block changes, and that cannot be worked out again from the rows that were accepted.
_PROGRESS = ("rows", "blocks", "plausibility")

Encoded: TypeAlias = tuple[dict[str, Any], dict[str, Floats]]  # JSON, and the flat arrays that it refers to


def encode(learner: Learner) -> Encoded:
    """A snapshot of the whole learner, with any rows that wait."""
    writer, fit = _Writer(learner.spec.terms), learner.fit
    if fit and chain_bytes(learner.spec, fit.tables.layout) > MOST_STORED_CHAIN_BYTES:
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
    _require_known(
        meta, ("spec", "rows", "blocks", "buffer", "fit", "kept", "refitted", "waiting", "moving", *_WATCHES)
    )
    spec = Spec.from_dict(meta["spec"])
    reader = _Reader(arrays, spec.terms)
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
    writer = _Writer(scorer.spec.terms)
    names = (each.name for each in fields(scorer) if each.name != "spec")
    meta = {name: writer.write(getattr(scorer, name), "scorer") for name in names}
    return {"spec": scorer.spec.to_dict(), **meta}, writer.arrays()


def decode_scorer(meta: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Scorer:
    _require_known(meta, [each.name for each in fields(Scorer)])
    spec = Spec.from_dict(meta["spec"])
    reader = _Reader(arrays, spec.terms)
    return Scorer(spec, **{name: reader.read(node) for name, node in meta.items() if name != "spec"})


def encode_rows(rows: Rows) -> Encoded:
    """A segment: some of the rows that a learner has taken since its last snapshot."""
    writer = _Writer()
    return writer.write(Rows.concatenate([rows]), ""), writer.arrays()  # the copy has no unused levels


def decode_rows(meta: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Rows:
    return _Reader(arrays).read(dict(meta))


def encode_progress(learner: Learner) -> Encoded:
    """What `resume` needs besides a snapshot and the rows taken since."""
    writer = _Writer()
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
    _require_known(meta, _PROGRESS)
    reader = _Reader(arrays)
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


def _require_known(names: Iterable[str], known: Container[str]) -> None:
    for name in names:
        if name not in known:
            raise UnknownField(f"it has the field {name!r}")


class _Reader:
    def __init__(self, arrays: Mapping[str, Floats], terms: Sequence[TermSpec] = ()) -> None:
        self.terms, self.arrays, self.types = terms, arrays, TYPES | KINDS
        self.views: dict[tuple[Any, ...], Floats] = {}  # arrays that were shared are shared again

    def read(self, node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(self.read, node))
        if not isinstance(node, dict):
            return node
        ((tag, body),) = node.items()
        if tag == "floats" or tag in _WHOLE_KINDS:
            home, start, shape = body
            values = self.arrays[home][start : start + math.prod(shape)].reshape(shape)
            return (
                values.astype(_WHOLE_KINDS[tag])
                if tag in _WHOLE_KINDS
                else self.views.setdefault((home, start, *shape), values)
            )
        if tag == "keyed":
            return {tuple(key): self.read(value) for key, value in body}
        if tag == "infinite":
            return math.copysign(math.inf, body)
        if tag == "term":
            return self.terms[body]
        _require_known([tag], self.types)
        _require_known(body, [each.name for each in fields(self.types[tag])])
        return self.types[tag](**{name: self.read(value) for name, value in body.items()})


class _Writer:
    def __init__(self, terms: Sequence[TermSpec] = ()) -> None:
        self.terms, self.tags = terms, {kind: tag for tag, kind in (TYPES | KINDS).items()}
        self.parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self.sizes: dict[str, int] = defaultdict(int)
        # Chains with equal bandwidths share their arrays. Each is held here, so that its id stays its own.
        self.written: dict[int, tuple[np.ndarray, dict[str, Any]]] = {}

    def arrays(self) -> dict[str, Floats]:
        """The numbers written so far, as one flat array for each home."""
        return {home: np.concatenate(parts, dtype=np.float64) for home, parts in self.parts.items()}

    def write(self, value: Any, home: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, np.ndarray):
            if id(value) not in self.written:
                tag = {"f": "floats", "b": "flags"}.get(
                    value.dtype.kind, "wholes" if home == "moving" else "codes"
                )
                self.written[id(value)] = value, {tag: [home, self.sizes[home], list(value.shape)]}
                self.parts[home].append(value.ravel())
                self.sizes[home] += value.size
            return self.written[id(value)][1]
        if isinstance(value, tuple | list) and value and isinstance(value[0], str):
            return list(value)  # levels, of which there may be very many
        if isinstance(value, tuple | list):
            return [self.write(each, home) for each in value]
        if isinstance(value, dict):
            return {
                "keyed": [
                    [list(key), self.write(np.asarray(each) if np.isscalar(each) else each, home)]
                    for key, each in value.items()
                ]
            }
        if isinstance(value, float) and math.isinf(value):
            return {"infinite": math.copysign(1, value)}
        if isinstance(value, TermSpec):
            return {"term": self.terms.index(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        home = _HOMES.get(type(value), home)
        return {
            self.tags[type(value)]: {
                each.name: self.write(getattr(value, each.name), home) for each in fields(value)
            }
        }
