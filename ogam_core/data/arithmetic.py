"""Arithmetic on columns, such as `log(x + 1)`, as a tree that is walked and never run as code."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ogam_core.numerics.arrays import Floats

# A column's name, a number, or a tuple of an operator or function and then its operands.
Expression: TypeAlias = str | float | tuple[Any, ...]


def _comparison(test: np.ufunc) -> Callable[[Floats, Floats], Floats]:
    return lambda left, right: np.where(np.isnan(left + right), np.nan, test(left, right))


# Each sign, with how tightly it binds.
OPERATORS: dict[str, tuple[int, Callable[[Floats, Floats], Floats]]] = {
    "<": (0, _comparison(np.less)),
    "<=": (0, _comparison(np.less_equal)),
    ">": (0, _comparison(np.greater)),
    ">=": (0, _comparison(np.greater_equal)),
    "==": (0, _comparison(np.equal)),
    "!=": (0, _comparison(np.not_equal)),
    "+": (1, np.add),
    "-": (1, np.subtract),
    "*": (2, np.multiply),
    "/": (2, np.divide),
    "^": (4, np.power),
}
_NEGATION = 3
# These differ from the transforms in that a chart shows the result, and not the column, on its axis.
FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "exp": np.exp,
    "abs": np.abs,
    "log2": np.log2,
    "log10": np.log10,
    "floor": np.floor,
}


def evaluated(
    expression: Expression, column: Callable[[str], Floats], transform: Callable[[str, Floats], Floats]
) -> Any:
    """The expression's value in each row. `transform` applies a function that is not in `FUNCTIONS`."""
    if not isinstance(expression, tuple):
        return column(expression) if isinstance(expression, str) else np.float64(expression)
    name, *parts = expression
    operands = [evaluated(each, column, transform) for each in parts]
    if len(operands) == 2:
        return OPERATORS[name][1](*operands)
    if name == "-":
        return -operands[0]
    return FUNCTIONS[name](operands[0]) if name in FUNCTIONS else transform(name, np.atleast_1d(operands[0]))


def branches(expression: Expression) -> Iterator[Expression]:
    """The expression and every part of it, from left to right."""
    yield expression
    if isinstance(expression, tuple):
        for each in expression[1:]:
            yield from branches(each)


def written(expression: Expression, quoted: Callable[[str], str], context: int = 0) -> str:
    """The expression as text, in brackets if it binds less tightly than `context`."""
    if not isinstance(expression, tuple):
        return quoted(expression) if isinstance(expression, str) else repr(expression).removesuffix(".0")
    name, *parts = expression
    if name not in OPERATORS:
        return f"{name}({written(parts[0], quoted)})"
    if len(parts) == 1:
        strength, text = _NEGATION, "-" + written(parts[0], quoted, _NEGATION + 1)
    else:
        strength = OPERATORS[name][0]
        left = written(parts[0], quoted, strength + (strength in (0, 4)))
        text = left + (name if name == "^" else f" {name} ") + written(parts[1], quoted, strength + 1)
    return f"({text})" if strength < context else text
