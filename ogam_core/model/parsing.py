"""From the text of a formula to plain calls and their products."""

import ast
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import TypeAlias

from ogam_core.data.variables import Variable
from ogam_core.errors import InputError
from ogam_core.model.formula_text import COLUMN_FUNCTIONS, EXAMPLE, FormulaText
from ogam_core.terms import FUNCTIONS
from ogam_core.terms.specs import Call

MAX_LENGTH = 20_000
MOST_PRODUCTS = 1000

Product: TypeAlias = tuple[Call, ...]  # one call for a main effect, and two for an interaction


@dataclass(frozen=True)
class Parsed:
    responses: tuple[Variable, ...]  # one; or successes and failures
    products: tuple[Product, ...]
    written_alone: tuple[Call, ...]  # the main effects that stand between plus signs
    offsets: tuple[Variable, ...]


def parsed(text: str, timezone: str | None = None) -> Parsed:
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise InputError(f"A formula is text of at most {MAX_LENGTH:,} characters. {EXAMPLE}")
    try:
        return _Parser(FormulaText(text, timezone)).formula()
    except (SyntaxError, RecursionError, MemoryError, UnicodeError):
        raise InputError(
            f"Cannot read the formula {text[:200]!r}. {EXAMPLE}, with back-quotes round a name that holds "
            "spaces or signs."
        ) from None


@dataclass(frozen=True)
class _Parser:
    text: FormulaText

    def formula(self) -> Parsed:
        left, right = self.text.sides()
        products: list[Product] = []
        alone: list[Call] = []
        offsets = []
        for node in _summands(right):
            if self.text.function(node) == "offset":
                offsets.append(self._numeric(self.text.argument(node)))
            elif not (isinstance(node, ast.Constant) and node.value == 1):
                products += (found := self._products(node))
                alone += found[0] if len(found) == len(found[0]) == 1 else ()
        return Parsed(self._responses(left), tuple(products), tuple(alone), tuple(offsets))

    def _responses(self, node: ast.expr) -> tuple[Variable, ...]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):  # patsy's way to write cbind
            shown = self.text.shown(node)
            raise InputError(
                f"For a sum, write I({shown}). For two counts, write cbind(successes, failures)."
            )
        if self.text.function(node) != "cbind":
            return (self._numeric(node),)
        assert isinstance(node, ast.Call)
        if len(node.args) != 2 or node.keywords:
            raise InputError(f"{self.text.shown(node)} must hold two columns: cbind(successes, failures).")
        return tuple(map(self._numeric, node.args))

    def _numeric(self, node: ast.expr) -> Variable:
        if (variable := self.text.variable(node)).has_only_levels:
            raise InputError(f"{variable} has levels, so it cannot be a response or an offset.")
        return variable

    def _products(self, node: ast.expr) -> list[Product]:
        match node:
            case ast.BinOp(op=ast.Add()):
                return [each for summand in _summands(node) for each in self._products(summand)]
            case ast.BinOp(left, ast.MatMult() | ast.Mult(), right):
                return self._crossed(node, self._products(left), self._products(right))
            case ast.BinOp(ast.BinOp(op=ast.Add()) as terms, ast.Pow(), ast.Constant(2)):  # every pair
                if len(sides := _summands(terms)) ** 2 > MOST_PRODUCTS:
                    raise InputError(f"{self.text.shown(node)[:200]} has too many interactions.")
                pairs = combinations(map(self._products, sides), 2)
                return [each for one, other in pairs for each in self._crossed(node, one, other)]
            case ast.BinOp(ast.Constant(1), ast.BitOr(), group):  # as lme4 writes it
                return [(Call("re", (each,)),) for each in self._nested(group)]
            case ast.Name() | ast.Call(ast.Name()):
                return self._called(node)
        raise InputError(self._advice(node))

    def _nested(self, node: ast.expr) -> list[Variable]:
        """The groups of lme4's school/class, which are school and school:class."""
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div)):
            return [self.text.variable(node)]
        outer = self._nested(node.left)
        return [*outer, Variable.key((*(outer[-1].parts or outer[-1:]), self.text.variable(node.right)))]

    def _called(self, node: ast.expr) -> list[Product]:
        function = self.text.function(node)
        if function is None or function in (*COLUMN_FUNCTIONS, "interaction"):
            return [(Call("", (self.text.variable(node),)),)]
        assert isinstance(node, ast.Call)
        if function not in (*FUNCTIONS, "te", "ti"):
            known = (*filter(None, FUNCTIONS), "te", "ti", "offset", *COLUMN_FUNCTIONS)
            raise self.text.unknown_function(node, "formula function", known)
        for each in node.args:
            if len(parts := _summands(each)) > 1 and all(isinstance(part, ast.Name) for part in parts):
                raise InputError(
                    f"For {self.text.shown(node)}, give each column its own {function}(), or write "
                    f"{function}(I({self.text.shown(each)})) for their sum."
                )
        keywords = self.text.keywords(node)
        by = keywords.pop("by", None)
        options = {name: self.text.literal(each) for name, each in keywords.items()}
        call = Call(function, tuple(map(self.text.variable, node.args)), options, self.text.shown(node))
        found = self._spelled(node, call)
        return self._crossed(node, found, self._products(by.value)) if by else found

    def _advice(self, node: ast.expr) -> str:
        """What to write in place of something that is no term."""
        shown = self.text.shown(node)[:200]
        match node:
            case (
                ast.Constant(0)
                | ast.UnaryOp(ast.USub(), ast.Constant(1))
                | ast.BinOp(_, ast.Sub(), ast.Constant(1))
            ):
                return "Every model has an intercept, so leave out '- 1' or '0 +'. Terms are joined by '+'."
            case ast.BinOp(slope, ast.BitOr(), group):
                x, g = self.text.shown(_summands(slope)[-1]), self.text.shown(group)
                return f"For ({shown}), write {x} * C({g}): each level's slope is shrunk to the common one."
            case ast.BinOp(ast.Name() as outer, ast.Div(), ast.Name() as inner):
                a, b = self.text.shown(outer), self.text.shown(inner)
                return f"For a ratio, write I({shown}). For nested groups, write re({a}) + re({a}:{b})."
            case ast.BinOp(op=ast.Mod()):
                return "For groups within groups, write re(a) + re(a:b) in place of b %in% a."
        return (
            f"{shown!r} is not a term. Terms are joined by '+', ':' and '*' alone. Put arithmetic inside "
            "I(), as in I(x^2) or I(a - b), and back-quotes round an unusual name."
        )

    def _spelled(self, node: ast.expr, call: Call) -> list[Product]:
        """The call's products, with mgcv's ways to write a random effect and a surface turned into ogam's."""
        if call.function == "s" and call.options == {"bs": "re"} and len(call.variables) == 1:
            return [(replace(call, function="re", options={}),)]
        if call.function not in ("s", "te", "ti") or not call.variables:
            if call.function not in FUNCTIONS:
                raise InputError(f"{call.text} must hold two columns.")
            return [(call,)]
        if call.options.get("bs") in ("fs", "sz", "re") and len(call.variables) == 2:
            x, group = call.variables
            both = f"re({x}:{group}) for two factors, or {x}" if call.options["bs"] == "re" else f"s({x})"
            raise InputError(f"For {call.text}, write {both} * C({group}).")
        bases = call.options.get("bs", "tp")
        if not (isinstance(bases, tuple) and len(bases) == len(call.variables)):  # as in bs=c("cc", "tp")
            bases = (bases,) * len(call.variables)
        sides: list[list[Product]] = [
            [(Call("s", (each,), call.options | {"bs": basis}, call.text),)]
            for each, basis in zip(call.variables, bases, strict=True)
        ]
        first, *others = sides
        for other in others:
            first = self._crossed(node, first, other)
        return first

    def _crossed(self, node: ast.expr, left: list[Product], right: list[Product]) -> list[Product]:
        """Both sides and their products. An interaction always has its main effects, so ':' and '*' agree."""
        if any(len(each) > 1 for each in left + right):
            raise InputError(
                f"{self.text.shown(node)} crosses three terms, and an interaction has two. Write each pair."
            )
        if len(left) * len(right) > MOST_PRODUCTS:
            raise InputError(f"{self.text.shown(node)[:200]} has too many interactions.")
        return [*left, *right, *(one + other for one, other in product(left, right))]


def _summands(node: ast.expr) -> list[ast.expr]:
    found = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        found.append(node.right)
        node = node.left
    return [node, *reversed(found)]
