"""A formula's text as Python's syntax tree, and the variables in that tree. Nothing is ever evaluated."""

import ast
import re
import warnings
from dataclasses import replace
from typing import Any

from ogam_core.data import arithmetic
from ogam_core.data.arithmetic import Expression
from ogam_core.data.calendar_parts import checked_place
from ogam_core.data.variables import NAME, TRANSFORMS, Variable
from ogam_core.errors import InputError, unknown

EXAMPLE = "Write it like: y ~ s(x1) + x2 + C(x3)"
# The functions that may stand wherever a column may.
COLUMN_FUNCTIONS = (*TRANSFORMS, *arithmetic.FUNCTIONS, "I")
# Names are swapped for placeholders before Python parses the text, so that keywords can name columns.
_TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]+)`|(?P<mark>['"])(?P<word>[^'"]*)(?P=mark)|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"""
    rf"|(?P<name>{NAME.pattern})"
)
_SIGNS: dict[type[ast.AST], str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}
# Arithmetic is walked by recursion, so its size is kept far below Python's limit on that.
_MOST_NODES = 400


class FormulaText:
    def __init__(self, text: str, timezone: str | None) -> None:
        self._timezone = timezone
        self._names: dict[str, str] = {}
        self._in_quotes: set[str] = set()
        self._code = " ".join(_TOKEN.sub(self._placeholder, text).split())

    def _placeholder(self, token: re.Match[str]) -> str:
        if token.lastgroup is None:
            return token[0]
        placeholder = f"_{len(self._names)}_"
        self._names[placeholder] = token[token.lastgroup]
        if token.lastgroup == "word":
            self._in_quotes.add(placeholder)
        return f" {placeholder} "

    def sides(self) -> tuple[ast.expr, ast.expr]:
        """The trees of the response and of the terms. In them, ':' is Python's '@', and '^' is '**'."""
        if self._code.count("~") != 1:
            raise InputError(f"A formula needs one '~', between the response and the terms. {EXAMPLE}")
        if re.search(r"[~+] ?\. ?($|[-+^])", self._code):
            raise InputError(
                "A formula cannot have '.' for all other columns. Name each, as in y ~ s(x1) + C(x2). In "
                "Python, OnlineGAM().fit(X, y), with no formula, uses every column."
            )
        if not re.fullmatch(r"[ -~]*", self._code) or re.search(r"[#'\"\\@]", self._code):
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            sides = self._code.replace(":", "@").replace("^", "**").split("~")
            left, right = (ast.parse(side.strip(), mode="eval").body for side in sides)
        return left, right

    def shown(self, node: ast.AST) -> str:
        """A part of the formula as text, for a message."""

        def written(found: re.Match[str]) -> str:
            return repr(self._names[found[0]]) if found[0] in self._in_quotes else self._names[found[0]]

        return re.sub(r"_\d+_", written, ast.unparse(node).replace(" @ ", ":").replace(" ** ", "^"))

    def function(self, node: ast.expr) -> str | None:
        """The name of the function that the node calls, if it is a call."""
        is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        return self._names[node.func.id] if is_call else None  # type: ignore[attr-defined]

    def argument(self, node: ast.expr) -> ast.expr:
        """The only argument of a call."""
        assert isinstance(node, ast.Call)
        if len(node.args) != 1 or node.keywords:
            other = " For another base, write log2(x) or log10(x)." * (self.function(node) == "log")
            raise InputError(f"{self.shown(node)} must hold one column and nothing else.{other}")
        return node.args[0]

    def keywords(self, node: ast.Call) -> dict[str, ast.keyword]:
        return {self._names.get(each.arg or "", "**"): each for each in node.keywords}

    def literal(self, option: ast.keyword) -> Any:
        """An option's value: a word, a number, or a tuple of numbers, which R writes as c(0, 24)."""
        value = option.value
        if isinstance(value, ast.Name):
            return self._names[value.id]
        if isinstance(value, ast.Call) and self.function(value) == "c":
            if value.args and all(isinstance(each, ast.Name) for each in value.args):
                return tuple(self._names[each.id] for each in value.args)  # type: ignore[attr-defined]
            value = ast.Tuple(value.args)
        try:
            return ast.literal_eval(value)
        except (ValueError, TypeError):
            raise InputError(f"{self.shown(option)} must be given in plain numbers.") from None

    def variable(self, node: ast.expr) -> Variable:
        """A column, arithmetic on columns, a holiday, or a key such as a:b."""
        if sum(1 for _ in ast.walk(node)) > _MOST_NODES:
            raise InputError(f"{self.shown(node)[:100]}... is too long. Compute it in the data.")
        match node:
            case ast.Name(placeholder) if self._names[placeholder] and "`" not in self._names[placeholder]:
                return Variable(self._names[placeholder])
            case ast.BinOp(left, ast.MatMult(), right):
                return self.key([left, right])
            case ast.Call(args=[_, _, *_], keywords=[]) if self.function(node) == "interaction":
                return self.key(node.args)
            case ast.Call(args=[time, ast.Name(place)], keywords=[]) if self.function(node) == "holiday":
                day = Variable.computed(("holiday", self._expression(time)), self._timezone)
                return self._reading_a_column(replace(day, place=checked_place(self._names[place])), node)
        return self._reading_a_column(Variable.computed(self._expression(node), self._timezone), node)

    def key(self, nodes: list[ast.expr]) -> Variable:
        variables = map(self.variable, nodes)
        return Variable.key(tuple(part for each in variables for part in each.parts or [each]))

    def _reading_a_column(self, variable: Variable, node: ast.expr) -> Variable:
        if not variable.columns:
            raise InputError(f"{self.shown(node)} reads no column. {EXAMPLE}")
        return variable

    def _expression(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name(placeholder) if placeholder not in self._in_quotes:
                return self._names[placeholder]
            case ast.Constant(int() | float() as number) if abs(number) < 1e300:
                return float(number)
            case ast.UnaryOp(ast.USub(), operand):
                return "-", self._expression(operand)
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _SIGNS:
                return _SIGNS[type(sign)], self._expression(left), self._expression(right)
        if (function := self.function(node)) is None:
            raise InputError(
                f"{self.shown(node)} is not a column or a number. Arithmetic has + - * / ^ and comparisons "
                "of numbers. Compute anything else in the data; for the levels of a column, write C(name)."
            )
        if function == "holiday":
            raise InputError(
                "holiday() takes a time and a country, and is a factor of its own: C(holiday(t, 'US'))."
            )
        if function not in COLUMN_FUNCTIONS:
            raise self.unknown_function(node, "function of a column", COLUMN_FUNCTIONS)
        inner = self._expression(self.argument(node))
        return inner if function == "I" else (function, inner)

    def unknown_function(self, node: ast.expr, kind: str, known: tuple[str, ...]) -> InputError:
        """The error for a call that ogam lacks, with what to write if the function is one of R's."""
        assert isinstance(node, ast.Call)
        function, x = self.function(node) or "", self.shown(node.args[0]) if node.args else "x"
        for functions, advice in _ADVICE.items():
            if function in functions.split():
                return InputError(f"For {self.shown(node)}, {advice.replace('{x}', x)}")
        return unknown(kind, function, known)


# Other packages' functions, and what does their job here.
_ADVICE = {
    "poly bs ns cr lo pspline rcs": "write s({x}).",
    "cc pbc": "write s({x}, cyclic=(0, 24)), with your own ends.",
    "sin cos": "write s(x, cyclic=(0, 24)), with your own ends: it learns the shape of any cycle.",
    "t2": "write te(x, z).",
    "scale center standardize as.numeric as.integer Q": "write {x} alone. A column's unit does not matter.",
    "cut": "write s({x}), which needs no bins, or make the bins in the data.",
    "ordered relevel as.character": "write C({x}). Every level has an effect, and none is the reference.",
    "ifelse pmin pmax": "compute the column in the data, or write a comparison such as I(x > 0).",
    "is.na": "give the option missing='level', by which a missing value has its own effect.",
}
