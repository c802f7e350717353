"""Frozen dataclasses as JSON plus a few flat arrays, and back. Nothing is pickled, so reading runs no code.

The tags in TYPES, the kinds of term, and the field names of all those classes are part of the store's format.
A field may be added if it has a default. Any other change needs a new format version and a migration.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from ogam_core.bandwidth.candidates import Chains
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
from ogam_core.screening.outliers import OutlierLimits, Tail
from ogam_core.screening.shifts import Shift, Streak
from ogam_core.solver.backfitting import Estimate
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves, Moments
from ogam_core.tables.probes import Probes
from ogam_core.tables.second_order import Expansion
from ogam_core.tables.smoothing import Statistics
from ogam_core.tables.step_sums import StepSums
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
    "step_sums": StepSums,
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


def require_known(names: Iterable[str], known: Container[str]) -> None:
    """Raise if a stored name is one that only a later release knows."""
    for name in names:
        if name not in known:
            raise UnknownField(f"it has the field {name!r}")


class Decoder:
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
        require_known([tag], self.types)
        require_known(body, [each.name for each in fields(self.types[tag])])
        return self.types[tag](**{name: self.read(value) for name, value in body.items()})


class Encoder:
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
