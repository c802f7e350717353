"""What a model makes of the arguments that Python gives it: frames, responses, weights and points."""

from dataclasses import replace
from typing import Any

import numpy as np

from ogam_core.data.columns import Column, Labels, as_labels, as_numbers
from ogam_core.data.frames import Frame, is_factor, is_time, to_column
from ogam_core.data.times import in_seconds
from ogam_core.errors import InputError
from ogam_core.model.reading import Reading, read_rows, shares_and_trials
from ogam_core.model.spec import Spec
from ogam_core.terms import KINDS
from ogam_core.terms.factor import MAX_LEVELS, are_thin
from ogam_core.terms.specs import InteractionSpec


def default_formula(frame: Frame, weights: str | None) -> str:
    """A curve for each column of numbers. Any other is a factor, or a random effect if it is thin."""
    response = next("y" + "_" * n for n in range(len(frame.names) + 1) if "y" + "_" * n not in frame.names)
    terms = frame.default_terms(weights)
    for name in frame.names:
        if f"C(`{name}`)" in terms:
            codes = as_labels(to_column(frame.get(name), "label")).codes
            counts = np.unique(codes[codes >= 0], return_counts=True)[1]
            if len(counts) > MAX_LEVELS or are_thin(counts):
                terms = terms.replace(f"C(`{name}`)", f"re(`{name}`)")
    return f"{response} ~ {terms or 1}"


def suited(spec: Spec, frame: Frame, has_response: bool) -> Spec:
    """The spec with what the first rows tell: which bare columns are factors, and which hold times."""
    wanted = spec.columns()
    if has_response:
        given = {each.column for each in spec.parsed.responses}
        wanted = {name: kind for name, kind in wanted.items() if name not in given}
    raw = {name: frame.get(source) for name, source in frame.sources(list(wanted)).items()}
    factors = tuple(name for name in spec.bare if is_factor(raw[name]))
    times = tuple(
        name
        for name, kind in wanted.items()
        if kind == "number" and name not in factors and is_time(raw[name])
    )
    return replace(spec, factors=factors, times=times) if factors or times else spec


def read_block(spec: Spec, frame: Frame, y: Any, sample_weight: Any) -> Reading:
    wanted, formula = spec.columns(), spec.parsed
    weights = None if sample_weight is None else as_numbers(to_column(_columns(sample_weight)[0], "number"))
    if weights is not None and spec.weights:
        raise InputError("Give weights by sample_weight or by the weights column, not both.")
    if y is None:
        return read_rows(spec, frame.columns(wanted), weights=weights)
    responses = [frame.missing.masked(to_column(each, "number")) for each in _columns(y)]
    if len(responses) != len(formula.responses) and not (len(responses) == 2 and spec.distribution.is_share):
        raise InputError(
            f"y has {len(responses)} column(s), and the model has {len(formula.responses)}. Two columns are "
            "successes and failures, for the binomial family."
        )
    for each in formula.responses:
        wanted.pop(each.column, None)
    columns = frame.columns(wanted)
    if len(responses) > len(formula.responses):
        shares, trials = shares_and_trials(*map(as_numbers, responses))
        given = as_numbers(columns[spec.weights]) if spec.weights else weights
        if given is not None and len(given) != len(trials):
            raise InputError(f"y has {len(trials)} rows, and the weights have {len(given)}.")
        responses, weights = [shares], trials if given is None else given * trials
    named = {each.column: column for each, column in zip(formula.responses, responses, strict=True)}
    return read_rows(spec, columns | named, weights=weights)


def _columns(values: Any) -> list[Any]:
    """The columns of anything that holds one or more."""
    shape: tuple[int, ...] = getattr(values, "shape", ())
    if isinstance(values, list) and values and isinstance(values[0], list | tuple):
        shape = (len(values), len(values[0]))
    if len(shape) != 2:
        return [values]
    frame = Frame.of(values)
    return [frame.get(name) for name in frame.names]


def read_points(spec: Spec, j: int, name: str, points: Any) -> tuple[Column, np.ndarray]:
    """Values for main term j, and which cannot be used.

    Under the term's own name they are already transformed.
    """
    term, may_be_missing = spec.parsed.terms[j], spec.missing == "level"
    variable, has_levels = term.variable, KINDS[term.kind].reads == "label"
    if has_levels and not variable.transform:
        labels: Labels = as_labels(to_column(points, "label"))
        return labels, (labels.codes < 0) & (not may_be_missing)
    given = as_numbers(to_column(points, "number"))
    if name == variable.column and name in spec.times:
        given = in_seconds(given)
    x = np.array(given if name == term.name else variable.apply(given))
    unusable = ~np.isfinite(x) & ~(np.isnan(given) & may_be_missing)
    x[unusable] = 0.0
    return as_labels(np.floor(x) if variable.period else x) if has_levels else x, unusable


def read_pairs(
    spec: Spec, interaction: InteractionSpec, points: Any
) -> tuple[tuple[Column, Column], np.ndarray]:
    """As `read_points`, from a frame or a dict with a column for each side. A single value is repeated."""
    frame, sides = Frame.of(points), []
    for j, term in zip(interaction.parents, interaction.margins, strict=True):
        name = term.name if term.name in frame.names else term.variable.column
        sides.append(read_points(spec, j, name, frame.get(name)))
    lengths = [len(column) for column, _ in sides]
    if lengths[0] != lengths[1] and 1 not in lengths:
        raise InputError(f"The two columns for {interaction.name} must have one length, but have {lengths}.")
    first, second = np.broadcast_arrays(*map(np.arange, lengths))
    return (sides[0][0][first], sides[1][0][second]), sides[0][1][first] | sides[1][1][second]
