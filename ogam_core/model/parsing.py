"""From the text of a formula to plain calls and their products. It is parsed, never evaluated."""

import ast
import re
import warnings
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias

from ogam_core.data.variables import NAME, TRANSFORMS, Variable
from ogam_core.errors import InputError, unknown
from ogam_core.terms import FUNCTIONS
from ogam_core.terms.specs import Call

MAX_LENGTH = 20_000
MOST_PRODUCTS = 1000
EXAMPLE = "Write it like: y ~ s(x1) + x2 + C(x3)"
# Names are swapped for placeholders before Python parses the text, so that keywords can name columns.
_TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]+)`|(?P<mark>['"])(?P<word>\w*)(?P=mark)|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"""
    rf"|(?P<name>{NAME.pattern})"
)
# Other packages' ways to write a curve.
_OTHER_CURVES = ("poly", "bs", "ns", "cr", "lo", "pspline", "rcs")

Product: TypeAlias = tuple[Call, ...]  # one call for a main effect, and two for an interaction


@dataclass(frozen=True)
class Parsed:
    responses: tuple[Variable, ...]  # one; or successes and failures
    products: tuple[Product, ...]
    written_alone: tuple[Call, ...]  # the main effects that stand between plus signs
    offsets: tuple[Variable, ...]


def parsed(text: str) -> Parsed:
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise InputError(f"A formula is text of at most {MAX_LENGTH:,} characters. {EXAMPLE}")
    try:
        return _Parser(text).formula()
    except (SyntaxError, RecursionError, MemoryError, UnicodeError):
        raise InputError(
            f"Cannot read the formula {text[:200]!r}. {EXAMPLE}, with back-quotes round a name that holds "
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
        return re.sub(r"_\d+_", lambda found: self.names[found[0]], ast.unparse(node).replace(" @ ", ":"))

    def formula(self) -> Parsed:
        if self.code.count("~") != 1:
            raise InputError(f"A formula needs one '~', between the response and the terms. {EXAMPLE}")
        if re.search(r"[~+] ?\. ?($|[-+^])", self.code):
            raise InputError(
                "A formula cannot have '.' for all other columns. Name each, as in y ~ s(x1) + C(x2). In "
                "Python, OnlineGAM().fit(X, y), with no formula, uses every column."
            )
        if not re.fullmatch(r"[ -~]*", self.code) or re.search(r"[#'\"\\@]", self.code):
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            sides = self.code.replace(":", "@").split("~")
            left, right = (ast.parse(side.strip(), mode="eval").body for side in sides)
        products: list[Product] = []
        alone: list[Call] = []
        offsets = []
        for node in _summands(right):
            if self._function(node) == "offset":
                offsets.append(self._variable(self._argument(node)))
            elif not (isinstance(node, ast.Constant) and node.value == 1):
                products += (found := self._products(node))
                alone += found[0] if len(found) == len(found[0]) == 1 else ()
        return Parsed(self._responses(left), tuple(products), tuple(alone), tuple(offsets))

    def _responses(self, node: ast.expr) -> tuple[Variable, ...]:
        if self._function(node) != "cbind":
            return (self._variable(node),)
        assert isinstance(node, ast.Call)
        if len(node.args) != 2 or node.keywords or not all(isinstance(each, ast.Name) for each in node.args):
            raise InputError(f"{self._shown(node)} must hold two columns: cbind(successes, failures).")
        return tuple(map(self._variable, node.args))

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
                "'+', ':' and '*' alone: compute anything else in the data, and put back-quotes round an "
                "unusual name."
            )
        return Variable(self.names[inner.id], transform)

    def _products(self, node: ast.expr) -> list[Product]:
        match node:
            case ast.BinOp(op=ast.Add()):
                return [each for summand in _summands(node) for each in self._products(summand)]
            case ast.BinOp(left, ast.MatMult() | ast.Mult(), right):
                return self._crossed(node, self._products(left), self._products(right))
            case ast.BinOp(ast.Constant(1), ast.BitOr(), group):  # as lme4 writes it
                return [(Call("re", (self._variable(group),)),)]
        function = self._function(node)
        if function is None or function in TRANSFORMS:
            return [(Call("", (self._variable(node),)),)]
        assert isinstance(node, ast.Call)
        if function in _OTHER_CURVES and node.args:
            raise InputError(f"For {self._shown(node)}, write s({self._shown(node.args[0])}).")
        if function not in (*FUNCTIONS, "te", "ti"):
            raise unknown(
                "formula function", function, [*filter(None, FUNCTIONS), "te", "ti", "offset", *TRANSFORMS]
            )
        keywords = {self.names.get(each.arg or "", "**"): each for each in node.keywords}
        by = keywords.pop("by", None)
        options = {name: self._literal(each) for name, each in keywords.items()}
        found = self._spelled(
            node, Call(function, tuple(map(self._variable, node.args)), options, self._shown(node))
        )
        return self._crossed(node, found, self._products(by.value)) if by else found

    def _spelled(self, node: ast.expr, call: Call) -> list[Product]:
        """mgcv's ways to write a random effect and a surface."""
        if call.function == "s" and call.options == {"bs": "re"}:
            return [(replace(call, function="re", options={}),)]
        if call.function not in ("s", "te", "ti") or not call.variables:
            if call.function not in FUNCTIONS:
                raise InputError(f"{call.text} must hold two columns.")
            return [(call,)]
        if call.options.get("bs") in ("fs", "sz", "re") and len(call.variables) == 2:
            x, group = call.variables
            raise InputError(
                f"For {call.text}, write {x if call.options['bs'] == 're' else f's({x})'} * C({group})."
            )
        sides: list[list[Product]] = [
            [(replace(call, function="s", variables=(each,)),)] for each in call.variables
        ]
        first, *others = sides
        for other in others:
            first = self._crossed(node, first, other)
        return first

    def _crossed(self, node: ast.expr, left: list[Product], right: list[Product]) -> list[Product]:
        """Both sides and their products. An interaction always has its main effects, so ':' and '*' agree."""
        if any(len(each) > 1 for each in left + right):
            raise InputError(
                f"{self._shown(node)} crosses three terms, and an interaction has two. Write each pair."
            )
        if len(left) * len(right) > MOST_PRODUCTS:
            raise InputError(f"{self._shown(node)[:200]} has too many interactions.")
        return [*left, *right, *(one + other for one, other in product(left, right))]

    def _literal(self, option: ast.keyword) -> Any:
        if isinstance(option.value, ast.Name):
            return self.names[option.value.id]
        if self._function(option.value) == "c" and self.names.get(option.arg or "") == "k":
            return None  # R's vector; the term explains that there is no k
        try:
            return ast.literal_eval(option.value)
        except (ValueError, TypeError):
            raise InputError(f"{self._shown(option)} must be given in plain numbers.") from None


def _summands(node: ast.expr) -> list[ast.expr]:
    found = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        found.append(node.right)
        node = node.left
    return [node, *reversed(found)]
