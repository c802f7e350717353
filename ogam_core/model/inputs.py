"""What a model makes of the arguments that Python gives it: frames, responses, weights and points."""

import inspect
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ogam_core.data.columns import Column, Labels, as_labels, as_numbers
from ogam_core.data.frames import Frame, to_column
from ogam_core.data.survey import Survey
from ogam_core.data.variables import Variable
from ogam_core.errors import FitWarning, InputError
from ogam_core.model.reader import Reader
from ogam_core.model.reading import Reading, read_rows, shares_and_trials
from ogam_core.model.spec import Spec
from ogam_core.model.surveying import surveyed, zone_doubts
from ogam_core.terms import KINDS
from ogam_core.terms.factor import MAX_LEVELS, are_thin
from ogam_core.terms.specs import InteractionSpec

# A warning is attributed to the nearest line outside these packages.
_OWN_PACKAGES = ("ogam_core", "ogam")


def default_formula(frame: Frame, *leave_out: str | None) -> str:
    """A curve for each column of numbers or times. Any other is a factor, or if thin a random effect."""
    response = next("y" + "_" * n for n in range(len(frame.names) + 1) if "y" + "_" * n not in frame.names)
    terms = []
    for name in frame.names:
        if not isinstance(name, str) or not re.fullmatch("[^`]+", name):
            raise InputError(f"The column name {name!r} cannot be used in a formula. Rename the column.")
        if name not in leave_out:
            terms.append(f"{_default_function(name, frame.get(name))}(`{name}`)")
    return f"{response} ~ {' + '.join(terms) or 1}"


def _default_function(name: str, values: Any) -> str:
    survey = Survey(values)
    if survey.suits_a_curve():
        if not survey.may_hold_ids():
            return "s"
        said = f"{name} holds whole numbers as text, so they are taken as levels, as ids are."
        _warn([f"{said} For a curve, convert them to numbers, or write s({Variable(name)}) in a formula."])
    _warn(survey.doubts_as_level(name))
    codes = as_labels(to_column(values, "label")).codes
    counts = np.unique(codes[codes >= 0], return_counts=True)[1]
    return "re" if len(counts) > MAX_LEVELS or are_thin(counts) else "C"


def with_schema_from(spec: Spec, frame: Frame, y: Any) -> Spec:
    """The spec with a type for each column that has its first values in this block."""
    if not spec.undecided:
        return spec
    sources = frame.sources(wanted_columns(spec, y))
    values = {name: frame.get(source) for name, source in sources.items() if name in spec.undecided}
    for response, column in zip(spec.parsed.responses, [] if y is None else _columns(y), strict=False):
        values |= {response.columns[0]: column} if len(response.columns) == 1 else {}
    spec, doubts = surveyed(spec, values)
    if not spec.schema.order:
        doubts += _order_doubts(spec, frame, sources)
        order = sorted(sources, key=lambda name: list(frame.names).index(sources[name]))
        spec = replace(spec, schema=replace(spec.schema, order=tuple(order)))
    _warn(doubts)
    return spec


def read_columns(spec: Spec, frame: Frame, names: Collection[str] | None = None) -> dict[str, Column]:
    """These columns of the frame, or those that predicting needs, with a warning if they may be misread."""
    kinds = spec.columns(training=names is not None)
    wanted = kinds if names is None else {name: kinds[name] for name in names}
    columns = frame.columns(wanted, spec.schema)
    times = [name for name in spec.times if name in wanted]
    if times or not frame.is_named:
        sources = frame.sources(list(wanted))
        _warn(zone_doubts(spec, {name: frame.get(sources[name]) for name in times}))
        _warn(_order_doubts(spec, frame, sources))
    return columns


def read_block(spec: Spec, frame: Frame, y: Any, sample_weight: Any) -> Reading:
    """The usable rows of a block to learn from."""
    formula = spec.parsed
    weights = None if sample_weight is None else as_numbers(to_column(_columns(sample_weight)[0], "number"))
    if weights is not None and spec.weights:
        raise InputError("Give weights by sample_weight or by the weights column, not both.")
    columns = read_columns(spec, frame, wanted_columns(spec, y))
    if y is None:
        return read_rows(spec, columns, weights=weights)
    responses = [frame.missing.masked(to_column(each, "number")) for each in _columns(y)]
    if len(responses) != len(formula.responses) and not (len(responses) == 2 and spec.distribution.is_share):
        raise InputError(
            f"y has {len(responses)} column(s), and the model has {len(formula.responses)}. Two columns are "
            "successes and failures, for the binomial family."
        )
    if len(responses) > len(formula.responses):
        shares, trials = shares_and_trials(*map(as_numbers, responses))
        given = as_numbers(columns[spec.weights]) if spec.weights else weights
        if given is not None and len(given) != len(trials):
            raise InputError(f"y has {len(trials)} rows, and the weights have {len(given)}.")
        responses, weights = [shares], trials if given is None else given * trials
    return read_rows(spec, columns, weights=weights, responses=responses)


def wanted_columns(spec: Spec, y: Any) -> list[str]:
    """The columns that X must have to be learned from, given this y or None."""
    needed = {*spec.columns(training=False), spec.weights}
    return [name for name in spec.columns() if y is None or name in needed]


def _order_doubts(spec: Spec, frame: Frame, sources: dict[str, str]) -> list[str]:
    """A warning if a matrix's columns were named by their places, and nothing shows that to be right."""
    names = list(sources)
    if frame.is_named or len(names) < 2 or all(sources[name] in (name, f"x{name}") for name in names):
        return []
    known = [name for name in spec.schema.order if name in names]
    is_numbered = all(name[-1].isdigit() for name in names) and names == sorted(
        names, key=lambda n: (len(n), n)
    )
    if known == names or (is_numbered and not known):
        return []
    learned = f" The model learned from a table with the order {', '.join(known)}." if known else ""
    return [
        f"The columns have no names, so they are taken in the formula's order: {', '.join(names)}.{learned} "
        "To match them by name, pass a data frame; in a Pipeline, call set_output(transform='pandas'). Or "
        "write the formula with x0, x1 and so on."
    ]


def _warn(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
            frame, level = frame.f_back, level + 1
        warnings.warn(doubt, FitWarning, level)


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
    """Values for main term j, and which of them cannot be used.

    Under the term's own name they are already transformed. A term of several columns also takes a table.
    """
    term = spec.parsed.terms[j]
    variable, kind = term.variable, KINDS[term.kind].reads
    if len(variable.columns) > 1 and (isinstance(points, Mapping) or hasattr(points, "columns")):
        columns = read_columns(spec, Frame.of(points), variable.columns)
    elif name == term.name and not variable.is_plain:
        if variable.period and kind == "label":
            points = np.floor(as_numbers(to_column(points, "number")))
        term, columns = replace(term, variable=Variable(name)), {name: to_column(points, kind)}
    else:
        columns = read_columns(spec, Frame.of({name: points}), [name])
    reader = Reader(spec.schema, columns, max(map(len, columns.values())))
    column = reader.covariate(term, spec.missing == "level")
    return column if isinstance(column, Labels) else np.where(reader.usable, column, 0.0), ~reader.usable


def read_pairs(
    spec: Spec, interaction: InteractionSpec, points: Any
) -> tuple[tuple[Column, Column], np.ndarray]:
    """As `read_points`, from a frame or a dict with a column for each side. A single value is repeated."""
    frame, sides = Frame.of(points), []
    for j, term in zip(interaction.parents, interaction.margins, strict=True):
        name = term.name if term.name in frame.names else term.variable.columns[0]
        is_table = name != term.name and len(term.variable.columns) > 1
        sides.append(read_points(spec, j, name, points if is_table else frame.get(name)))
    lengths = [len(column) for column, _ in sides]
    if lengths[0] != lengths[1] and 1 not in lengths:
        raise InputError(f"The two columns for {interaction.name} must have one length, but have {lengths}.")
    first, second = np.broadcast_arrays(*map(np.arange, lengths))
    return (sides[0][0][first], sides[1][0][second]), sides[0][1][first] | sides[1][1][second]
