"""Everything that defines a model, before it has seen a row."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

from ogam_core.data.columns import Kind
from ogam_core.data.durations import seconds_in
from ogam_core.data.schema import NO_SCHEMA, ColumnType, Schema
from ogam_core.data.variables import Variable
from ogam_core.errors import InputError, UnknownField, unknown
from ogam_core.model.clock import checked_clock
from ogam_core.model.families import Family, family_name, make_family
from ogam_core.model.formula import MAX_TERMS, Formula, parse
from ogam_core.terms import KINDS
from ogam_core.terms.factor import as_factor
from ogam_core.terms.level import LevelSpec
from ogam_core.terms.smooth_spec import SmoothSpec
from ogam_core.terms.specs import TermSpec

METHODS = ("candidates", "tables")
BANDWIDTH_RULES = ("auto", "plug-in")
# `interactions="auto"` adds at most this many.
AUTOMATIC_INTERACTIONS = 10
MISSING = ("reject", "level")
_CHOICES = {
    "method": METHODS,
    "missing": MISSING,
    "bandwidth_rule": BANDWIDTH_RULES,
    "extremes": ("reject", "keep"),
}
_WHOLE_LIMITS = {"candidates": (1, 100), "warmup_rows": (1, 10_000_000), "search_rows": (0, 10_000_000)}
# A shorter memory than this holds too few rows to fit a curve.
_SHORTEST_HALF_LIFE = 100


@dataclass(frozen=True)
class Spec:
    formula: str
    family: str = "gaussian"
    link: str | None = None
    power: float | None = None
    shape: float | None = None
    weights: str | None = None
    missing: str = "reject"
    method: str = "candidates"
    candidates: int = 10  # L
    half_life: float | None = None
    warmup_rows: int = 5000
    curvature_pilot: float = 0.5  # G
    variance_pilot: float = 0.5  # R
    second_order: bool = True
    bandwidth: Callable[[float], Any] | None = None  # h as a function of N, for studies
    bandwidth_rule: str = "auto"
    interactions: int | str = 0  # the most that may be found
    search_rows: int = 200_000
    extremes: str = "reject"  # a response or weight that is absurd beside the others
    time: str | None = None  # the column that says when a row happened
    step: str | None = None  # a duration; None leaves the choice to the learner
    series: tuple[str, ...] = ()  # the columns whose levels each have their own course in time
    timezone: str | None = None
    moving: bool = True  # whether, with `time`, effects follow the stream
    half_life_duration: str | None = None  # a `half_life` that was given as a duration, and not in rows
    schema: Schema = NO_SCHEMA  # what the first rows showed each column to be

    def __post_init__(self) -> None:
        for name, value in checked_clock(vars(self)).items():
            object.__setattr__(self, name, value)
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown(f"{name} option", str(getattr(self, name)), choices)
        for name, (low, high) in _WHOLE_LIMITS.items():
            value = getattr(self, name)
            if not (isinstance(value, Integral) and low <= int(value) <= high):
                raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
            object.__setattr__(self, name, int(value))
        for name in ("power", "shape", "half_life", "curvature_pilot", "variance_pilot"):
            value = getattr(self, name)
            if value is not None or name.endswith("pilot"):
                if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                    raise InputError(f"{name} must be a number above 0, not {value!r}.")
                object.__setattr__(self, name, float(value))
        if self.half_life is not None and self.half_life < _SHORTEST_HALF_LIFE:
            raise InputError(f"half_life is a number of rows, and must be {_SHORTEST_HALF_LIFE} or more.")
        if self.bandwidth is not None and not callable(self.bandwidth):
            raise InputError("bandwidth must be a function of N. To fix one, write s(x, bandwidth=0.1).")
        if self.interactions != "auto":
            given = int(self.interactions) if str(self.interactions).isdecimal() else -1
            if not 0 <= given <= MAX_TERMS:
                raise InputError(
                    f"interactions must be 'auto' or a whole number from 0 to {MAX_TERMS}, not "
                    f"{self.interactions!r}."
                )
            object.__setattr__(self, "interactions", given)
        object.__setattr__(self, "family", family_name(self.family))
        object.__setattr__(self, "second_order", bool(self.second_order))
        object.__setattr__(self, "schema", replace(self.schema, timezone=self.timezone))
        object.__setattr__(self, "formula", str(self._as_written))
        object.__setattr__(self, "link", self.distribution.link_name)
        if self.parsed.failures and not self.distribution.is_share:
            raise InputError("cbind(successes, failures) needs the binomial or the quasibinomial family.")

    @cached_property
    def _as_written(self) -> Formula:
        return parse(self.formula, self.timezone)

    @cached_property
    def parsed(self) -> Formula:
        """The formula, with what it leaves open filled in from the schema."""
        return replace(self._as_written, terms=tuple(map(self._completed, self._as_written.terms)))

    @cached_property
    def terms(self) -> tuple[TermSpec, ...]:
        """The main terms that are fitted: the formula's, and then the level if the model has `time`."""
        if not self.time:
            return self.parsed.terms
        step = seconds_in(self.step) if self.step else None
        level = LevelSpec("level", Variable(self.time), step=step, timezone=self.timezone)
        return (*self.parsed.terms, level)

    @property
    def is_moving(self) -> bool:
        """Whether its effects follow the stream."""
        return bool(self.time and self.moving)

    def _completed(self, term: TermSpec) -> TermSpec:
        if isinstance(term, SmoothSpec) and term.takes_first_cycle:
            return replace(term, range=self.schema[term.variable.column].cycle)
        return as_factor(term.variable) if term.name in self.factors else term

    @property
    def bare(self) -> list[str]:
        """The columns that stand in the formula with no function round them."""
        return [term.name for term in self._as_written.terms if not term.function and term.variable.is_plain]

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """Those of the `bare` columns that hold levels."""
        return tuple(name for name in self.bare if self.schema[name].holds == "level")

    @cached_property
    def times(self) -> tuple[str, ...]:
        """The columns that hold times."""
        return self.schema.holding("time")

    @cached_property
    def calendar_columns(self) -> frozenset[str]:
        """The columns that must hold times: `time`, and those that a calendar function reads."""
        used = (name for each in self._as_written.variables for _, name in each.calendar_uses)
        return frozenset([*used, *filter(None, [self.time])])

    @cached_property
    def undecided(self) -> list[str]:
        """The columns that have had no value yet, and so have no type."""
        return [name for name in self.columns() if name not in self.schema]

    @property
    def most_found(self) -> int:
        """How many interactions may be found, beyond those in the formula."""
        return AUTOMATIC_INTERACTIONS if self.interactions == "auto" else int(self.interactions)

    @property
    def has_interactions(self) -> bool:
        return bool(self.parsed.pairs or self.most_found)

    @property
    def has_learned_terms(self) -> bool:
        """Whether it has, or may gain, terms whose penalties are learned."""
        return self.has_interactions or any(KINDS[term.kind].is_learned for term in self.terms)

    @property
    def smooth_terms(self) -> int:
        return sum(KINDS[term.kind].has_bandwidth for term in self.parsed.terms)

    @cached_property
    def distribution(self) -> Family:
        return make_family(self.family, self.link, power=self.power, shape=self.shape)

    def columns(self, training: bool = True) -> dict[str, Kind]:
        """The input columns that the model reads. Prediction needs neither response nor weights."""
        return dict(self._columns[training])

    @cached_property
    def _columns(self) -> dict[bool, dict[str, Kind]]:
        return {training: self._columns_for(training) for training in (False, True)}

    def _columns_for(self, training: bool) -> dict[str, Kind]:
        formula = self.parsed
        variables = [*formula.responses] if training else []
        variables += [*(term.variable for term in formula.terms), *formula.offsets]
        names = [name for each in variables for name in each.columns]
        names += [self.weights] if training and self.weights else []
        names += [self.time, *self.series] if self.time else []
        factors = [term.variable for term in formula.terms if KINDS[term.kind].reads == "label"]
        labels = {part.column for each in factors for part in each.parts or [each] if part.is_plain}
        return {name: "label" if name in labels or name in self.series else "number" for name in names}

    def to_dict(self) -> dict[str, Any]:
        """The options and the schema, as plain values for JSON."""
        if self.bandwidth is not None:
            raise InputError("A model with a bandwidth function cannot be stored. Use s(x, bandwidth=h).")
        options = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "bandwidth"}
        return options | {"schema": self.schema.to_dict()}

    @classmethod
    def from_dict(cls, options: dict[str, Any]) -> "Spec":
        """The spec that `to_dict` wrote. Formats 1 and 2 had no schema, and at most a list of each type."""
        options = dict(options)
        schema, factors, times = (options.pop(name, ()) for name in ("schema", "factors", "times"))
        for name in options.keys() - {each.name for each in fields(cls)}:
            raise UnknownField(f"it has the option {name!r}")
        spec = cls(**options, schema=Schema.from_dict(schema) if schema else NO_SCHEMA)
        if schema:
            return spec
        entries = {}
        for name, kind in spec.columns().items():
            is_level = kind == "label" or name in factors
            entries[name] = ColumnType("time" if name in times else "level" if is_level else "number")
        return replace(spec, schema=Schema(tuple(entries.items())))
