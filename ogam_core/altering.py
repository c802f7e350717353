"""Changing a model that has learned: how fast it forgets, what it rejects, and its columns' names."""

import re
from collections.abc import Mapping
from dataclasses import replace

from ogam_core.data.variables import NAME, Variable
from ogam_core.errors import InputError, unknown
from ogam_core.learning.learner import Learner, may_keep
from ogam_core.model.spec import Spec
from ogam_core.saving import state

# A name in a formula is a column's, unless it is in quotes, a function's, an option's or part of a number.
_COLUMN = re.compile(
    rf"""'[^']*'|"[^"]*"|`(?P<quoted>[^`]+)`|(?<![\w.])(?P<plain>(?>{NAME.pattern}))(?!\s*(?:\(|=(?!=)))"""
)


def with_half_life(learner: Learner, half_life: float | str | None) -> Learner:
    """The same model with another half-life. Its rows keep their present weights, and fade from there."""
    learner = learner.caught_up()
    spec = replace(learner.spec, half_life=half_life, half_life_duration=None)  # type: ignore[arg-type]
    # Rows are kept for one half-life at most, since fitting them again would forget nothing.
    too_many = learner.kept is not None and not may_keep(spec, learner.kept)
    return replace(learner, spec=spec, kept=None if too_many else learner.kept)


def with_extremes(learner: Learner, extremes: str) -> Learner:
    """The same model, which from now on rejects or keeps absurd responses."""
    return replace(learner, spec=replace(learner.spec, extremes=extremes))


def with_columns_renamed(learner: Learner, names: Mapping[str, str]) -> Learner:
    """The same model, reading each column in `names` under its new name."""
    meta, arrays = state.encode(learner)  # which refers to terms by their places, and not by name
    return state.decode(meta | {"spec": _renamed(learner.spec, names).to_dict()}, arrays)


def _renamed(spec: Spec, names: Mapping[str, str]) -> Spec:
    columns = spec.columns()
    for old, new in names.items():
        if old not in columns:
            raise unknown("column", old, columns)
        if new in columns or list(names.values()).count(new) > 1:
            raise InputError(f"The model would have two columns called {new!r}. Choose another name.")

    def respelled(match: re.Match[str]) -> str:
        name = match["quoted"] or match["plain"]
        return str(Variable(names[name])) if name in names else match[0]

    options = spec.to_dict()
    options["formula"] = _COLUMN.sub(respelled, spec.formula)
    options["weights"] = spec.weights and names.get(spec.weights, spec.weights)
    options["time"] = spec.time and names.get(spec.time, spec.time)
    options["series"] = tuple(names.get(name, name) for name in spec.series)
    options["schema"] = spec.schema.renamed(names).to_dict()
    renamed = Spec.from_dict(options)
    if list(renamed.columns().items()) != [(names.get(name, name), kind) for name, kind in columns.items()]:
        raise InputError(f"The formula {spec.formula} cannot take these names. Choose others.")
    return renamed
