"""Where a run begins: the store's checkpoint, checked against what the command asks for."""

import shlex
from dataclasses import replace
from typing import Any

from ogam_core.data.columns import Kind
from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec

from ..screening.condition import Condition
from ..screening.condition_text import parse_condition
from ..screening.rejections import RowRules
from ..store import Checkpoint
from .options import RunOptions, flag_name


def starting_point(options: RunOptions, stored: Checkpoint | None) -> Checkpoint:
    """The checkpoint that a run begins from: the store's, or a new one.

    A store that has no rows holds only a position, and takes whichever model it is given.
    """
    if stored is None or (not stored.learner.rows and "formula" in options.model):
        if "formula" not in options.model:
            raise InputError(f'There is no model at {options.store} yet, so give one: --formula "y ~ s(x)".')
        learner, where = Learner(Spec(**options.model)), (options.where or "").strip() or None
        first = replace(stored, learner=learner, where=where) if stored else Checkpoint(learner, where=where)
    else:
        first = stored
        _require_same_model(options, stored.learner.spec)
        if options.where is not None and _condition(options.where) != _condition(stored.where):
            raise _differs(options, "where", stored.where, options.where)
    return replace(first, reading=options.files.over(first.reading).remembered())


def rules_of(checkpoint: Checkpoint, from_topic: bool = False) -> RowRules:
    """What a store asks of each record. Only a topic's messages need its columns' former names."""
    condition = _condition(checkpoint.where, checkpoint.learner.spec.timezone)
    rules = RowRules(condition, classes=checkpoint.wrapper.get("classes", ()))
    return replace(rules, former_names=former_names(checkpoint)) if from_topic else rules


def columns_to_read(checkpoint: Checkpoint) -> dict[str, Kind]:
    return rules_of(checkpoint).columns(checkpoint.learner.spec)


def former_names(checkpoint: Checkpoint) -> dict[str, list[str]]:
    """Each renamed column's earlier names, less any that now name another column."""
    used = columns_to_read(checkpoint)
    return {new: [each for each in old if each not in used] for new, old in checkpoint.former_names.items()}


def first_columns(checkpoint: Checkpoint) -> dict[str, Kind]:
    """The model's columns under the names that the store began with."""
    columns = checkpoint.learner.spec.columns()
    return {checkpoint.former_names.get(name, [name])[0]: kind for name, kind in columns.items()}


def _condition(text: str | None, timezone: str | None = None) -> Condition | None:
    return parse_condition(text, timezone) if text and text.strip() else None


def _require_same_model(options: RunOptions, stored: Spec) -> None:
    was = stored.to_dict()
    if options.model.get("family", stored.family) != stored.family:
        was.update(link=None, power=None, shape=None)  # they belong to the old family
    if "formula" in options.model and Spec(options.model["formula"]).formula != stored.formula:
        raise _differs(options, "formula", stored.formula, Spec(options.model["formula"]).formula)
    if "half_life" in options.model:
        was.update(half_life_duration=None)
    asked = Spec.from_dict({**was, **options.model})
    for name in options.model:
        if (old := _option(stored, name)) != (new := _option(asked, name)):
            raise _differs(options, name, old, new)


def _option(spec: Spec, name: str) -> Any:
    """An option's value, in the form in which the command takes it."""
    if name == "half_life":
        return spec.half_life_duration or spec.half_life
    return (",".join(spec.series) or None) if name == "series" else getattr(spec, name)


def _differs(options: RunOptions, name: str, old: Any, new: Any) -> InputError:
    flag = flag_name(name)
    made = f"without {flag}" if old is None else f"with {flag} {old!r}"
    if name == "moving":  # its flag takes no value
        made = f"without {flag}" if old else f"with {flag}"
    other = "give a new --store."
    if name in ("half_life", "where", "extremes"):
        other = f"change it first: ogam alter {shlex.quote(options.store)} {flag} {shlex.quote(str(new))}"
    asked = "" if name == "moving" else f", not with {new!r}"
    return InputError(
        f"The store at {options.store} was made {made}{asked}. "
        f"Leave {flag} out to go on with that model, or {other}"
    )
