"""Formulas such as `y ~ s(x1) + x2 + C(carrier) + offset(log(pop))`. They are parsed, never evaluated."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any, Literal

from ogam_core.data.variables import NAME, TRANSFORMS, Variable
from ogam_core.errors import InputError, unknown

DEFAULT_GRID = 65
GRID_LIMITS = (17, 257)
# The narrowest bandwidth, in grid steps. Below it a bin would reach too few nodes for the trapezoid rule.
NARROWEST = 1.5
# The statistics grow with the square of the number of terms: 64 smooth terms take about 8 GB.
MAX_TERMS = 64
MAX_LENGTH = 20_000
_EXAMPLE = "Write it like: y ~ s(x1) + x2 + C(x3)"
# Names are swapped for placeholders before Python parses the text, so that keywords can name columns.
_TOKEN = re.compile(rf"`(?P<quoted>[^`]+)`|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?P<name>{NAME.pattern})")


@dataclass(frozen=True)
class TermSpec:
    """One term, as the formula states it."""

    kind: Literal["smooth", "linear", "factor"]
    variable: Variable
    range: tuple[float, float] | None = None
    cyclic: bool = False
    bandwidth: float | None = None
    grid: int = DEFAULT_GRID

    @property
    def name(self) -> str:
        return self.variable.name

    def __str__(self) -> str:
        if self.kind != "smooth":
            return f"C({self.variable})" if self.kind == "factor" else str(self.variable)
        parts = [str(self.variable)]
        if self.range and not (self.cyclic and self.range == self.variable.period):
            low, high = (repr(float(end)).removesuffix(".0") for end in self.range)
            parts.append(f"{'cyclic' if self.cyclic else 'range'}=({low}, {high})")
        if self.bandwidth is not None:
            parts.append(f"bandwidth={self.bandwidth!r}")
        if self.grid != DEFAULT_GRID:
            parts.append(f"grid={self.grid}")
        return f"s({', '.join(parts)})"


@dataclass(frozen=True)
class Formula:
    response: Variable
    terms: tuple[TermSpec, ...]
    offsets: tuple[Variable, ...] = ()

    def __post_init__(self) -> None:
        names = [term.name for term in self.terms]
        if len(names) > MAX_TERMS:
            raise InputError(f"The formula has {len(names)} terms, and the limit is {MAX_TERMS}. Use fewer.")
        if repeated := next((name for name in names if names.count(name) > 1), None):
            raise InputError(f"{repeated!r} is in two terms of the formula. Keep one of them.")
        if any(term.variable.column == self.response.column for term in self.terms):
            raise InputError(f"{self.response.column!r} is on both sides of the formula. Remove that term.")

    def __str__(self) -> str:
        parts = [*map(str, self.terms), *(f"offset({offset})" for offset in self.offsets)]
        return f"{self.response} ~ {' + '.join(parts) or 1}"

    def index(self, name: str) -> int:
        """The place of the term with this name, or of the only term that reads this column."""
        for names in ([term.name for term in self.terms], [term.variable.column for term in self.terms]):
            if names.count(name) == 1:
                return names.index(name)
        raise unknown("term", name, [term.name for term in self.terms])


def parse(text: str) -> Formula:
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise InputError(f"A formula is text of at most {MAX_LENGTH:,} characters. {_EXAMPLE}")
    try:
        return _Parser(text).formula()
    except (SyntaxError, RecursionError, MemoryError, UnicodeError):
        raise InputError(
            f"Cannot read the formula {text[:200]!r}. {_EXAMPLE}, with back-quotes round a name that holds "
            "spaces or signs."
        ) from None


class _Parser:
    def __init__(self, text: str) -> None:
        self.names: dict[str, str] = {}
        self.code = " ".join(_TOKEN.sub(self._placeholder, text).split())

    def _placeholder(self, token: re.Match[str]) -> str:
        if token.lastgroup is None:
            return token[0]
        placeholder = f"_{len(self.names)}_"
        self.names[placeholder] = token[token.lastgroup]
        return f" {placeholder} "

    def _shown(self, node: ast.AST) -> str:
        return re.sub(r"_\d+_", lambda found: self.names[found[0]], ast.unparse(node))

    def formula(self) -> Formula:
        if self.code.count("~") != 1:
            raise InputError(f"A formula needs one '~', between the response and the terms. {_EXAMPLE}")
        if not re.fullmatch(r"[ -~]*", self.code) or re.search(r"[#'\"\\]", self.code):
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            left, right = (ast.parse(side.strip(), mode="eval").body for side in self.code.split("~"))
        summands = []
        while isinstance(right, ast.BinOp) and isinstance(right.op, ast.Add):
            summands.append(right.right)
            right = right.left
        terms, offsets = [], []
        for node in reversed([*summands, right]):
            if self._function(node) == "offset":
                offsets.append(self._variable(self._argument(node)))
            elif not (isinstance(node, ast.Constant) and node.value == 1):
                terms.append(self._term(node))
        return Formula(self._variable(left), tuple(terms), tuple(offsets))

    def _function(self, node: ast.expr) -> str | None:
        is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        return self.names[node.func.id] if is_call else None  # type: ignore[attr-defined]

    def _argument(self, node: ast.expr, options: bool = False) -> ast.expr:
        assert isinstance(node, ast.Call)
        if len(node.args) != 1 or (node.keywords and not options):
            rest = "named options, as in s(x, range=(0, 1))" if options else "nothing else"
            raise InputError(f"{self._shown(node)} must hold one column and {rest}.")
        return node.args[0]

    def _variable(self, node: ast.expr) -> Variable:
        transform, inner = self._function(node), node
        if transform is not None:
            if transform not in TRANSFORMS:
                raise unknown("function of a column", transform, TRANSFORMS)
            inner = self._argument(node)
        if not isinstance(inner, ast.Name):
            raise InputError(
                f"{self._shown(node)!r} is not a column, or one function of a column. Terms are joined by "
                "'+' alone: compute anything else in the data, and put back-quotes round an unusual name."
            )
        return Variable(self.names[inner.id], transform)

    def _term(self, node: ast.expr) -> TermSpec:
        function = self._function(node)
        if function == "C":
            return TermSpec("factor", self._variable(self._argument(node)))
        if function == "s":
            assert isinstance(node, ast.Call)
            variable = self._variable(self._argument(node, options=True))
            options = {self.names.get(each.arg or "", "**"): self._literal(each) for each in node.keywords}
            return smooth_term(variable, options)
        if function is not None and function not in TRANSFORMS:
            raise unknown("formula function", function, ["s", "C", "offset", *TRANSFORMS])
        return TermSpec("linear", self._variable(node))

    def _literal(self, option: ast.keyword) -> Any:
        try:
            return ast.literal_eval(option.value)
        except (ValueError, TypeError):
            raise InputError(f"{self._shown(option)} must be given in plain numbers.") from None


def smooth_term(variable: Variable, options: dict[str, Any]) -> TermSpec:
    """The term s(variable, **options), with its options checked."""
    known = ("range", "cyclic", "bandwidth", "grid")
    for name in options:
        if name not in known:
            raise unknown("option of s() called", name, known)
    where = f"In s({variable}), "
    if "range" in options and "cyclic" in options:
        raise InputError(where + "give range or cyclic, not both.")
    ends = options.get("range", options.get("cyclic", variable.period))
    if ends is not None:
        is_pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(map(_is_number, ends))
        if not (is_pair and float(ends[0]) < float(ends[1])):
            raise InputError(where + "the ends must be two numbers, the lower first, as in (0, 24).")
        ends = (float(ends[0]), float(ends[1]))
    grid = options.get("grid", DEFAULT_GRID)
    if not (isinstance(grid, int) and GRID_LIMITS[0] <= grid <= GRID_LIMITS[1]):
        raise InputError(where + "grid must be a whole number from {} to {}.".format(*GRID_LIMITS))
    bandwidth = options.get("bandwidth")
    if bandwidth is not None and not (_is_number(bandwidth) and 0 < bandwidth <= 1):
        raise InputError(where + "the bandwidth is a fraction of the axis: above 0 and at most 1.")
    if bandwidth is not None and bandwidth < NARROWEST / (grid - 1):
        raise InputError(where + f"a bandwidth below {NARROWEST / (grid - 1):.4f} needs a larger grid=.")
    cyclic = ends is not None and "range" not in options
    return TermSpec("smooth", variable, ends, cyclic, bandwidth and float(bandwidth), grid)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e30
