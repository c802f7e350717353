"""Formulas such as `y ~ s(x1) + x2 + C(carrier) + offset(log(pop))`. They are parsed, never evaluated."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any

from ogam_core.data.variables import NAME, TRANSFORMS, Variable
from ogam_core.errors import InputError, unknown
from ogam_core.terms import FUNCTIONS
from ogam_core.terms.specs import Call, TermSpec

# The statistics grow with the square of the number of terms: 64 smooth terms take about 8 GB.
MAX_TERMS = 64
MAX_LENGTH = 20_000
_EXAMPLE = "Write it like: y ~ s(x1) + x2 + C(x3)"
# Names are swapped for placeholders before Python parses the text, so that keywords can name columns.
_TOKEN = re.compile(rf"`(?P<quoted>[^`]+)`|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?P<name>{NAME.pattern})")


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

    def _argument(self, node: ast.expr) -> ast.expr:
        assert isinstance(node, ast.Call)
        if len(node.args) != 1 or node.keywords:
            raise InputError(f"{self._shown(node)} must hold one column and nothing else.")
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
        if function is None or function in TRANSFORMS:
            call = Call("", (self._variable(node),))
        elif function in FUNCTIONS:
            assert isinstance(node, ast.Call)
            options = {self.names.get(each.arg or "", "**"): self._literal(each) for each in node.keywords}
            call = Call(function, tuple(map(self._variable, node.args)), options, self._shown(node))
        else:
            raise unknown("formula function", function, [*filter(None, FUNCTIONS), "offset", *TRANSFORMS])
        return FUNCTIONS[call.function].specified(call)

    def _literal(self, option: ast.keyword) -> Any:
        try:
            return ast.literal_eval(option.value)
        except (ValueError, TypeError):
            raise InputError(f"{self._shown(option)} must be given in plain numbers.") from None
