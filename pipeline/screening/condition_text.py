"""The text of --where. It is parsed into a tree of tests, and never run as code.

either := all ("or" all)*              all := test ("and" test)*
test   := "not" test | "(" either ")" | value (sign value)+ | column ["not"] "in" "(" constant, ... ")"
          | column "is" ["not"] "null" | column
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn

from ogam_core.data.numbers import Conversion, parse_number
from ogam_core.data.variables import NAME, TRANSFORMS, Variable
from ogam_core.errors import InputError

from .condition import (
    ORDERS,
    Absence,
    Condition,
    Constant,
    Junction,
    Membership,
    Moment,
    Negation,
    Ordering,
    Sameness,
)

_TOKEN = re.compile(
    rf"""(?P<number>[-+]?(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?![\w.])
    | (?P<name>{NAME.pattern} | `[^`]+`)
    | (?P<text>'(?:[^']|'')*' | "(?:[^"]|"")*" | ‘[^’]*’ | “[^”]*”)
    | (?P<sign><= | >= | == | != | <> | && | \|\| | \S)""",
    re.VERBOSE,
)
# What people who come from SQL, R or pandas type.
_SYNONYMS = {"=": "==", "<>": "!=", "[": "(", "]": ")", "none": "null", "!": "not", "~": "not"}
_SYNONYMS |= {"&": "and", "&&": "and", "|": "or", "||": "or"}
_WORDS = {"and", "or", "not", "in", "is", "null", "none", "true", "false"}
_SIGNS = (*ORDERS, "==", "!=")
_DATE = re.compile(r"\s*[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9].*)?")
_DEEPEST = 50
_FUNCTIONS = [name for name in TRANSFORMS if name != "holiday"]


@dataclass(frozen=True)
class _Token:
    kind: str  # number, name, text, sign or end. A word of the grammar is a sign.
    text: str
    span: tuple[int, int]


def parse_condition(text: str, timezone: str | None = None) -> Condition:
    """The condition that the text states. Its times and calendar functions are in `timezone`, or in UTC."""
    return _Parser(text, timezone).whole()


def with_columns_renamed(text: str, names: Mapping[str, str]) -> str:
    tokens = _tokens(text)
    for token, following in reversed(list(pairwise(tokens))):
        if token.kind == "name" and token.text in names and following.text != "(":
            new = names[token.text]
            spelled = f"`{new}`" if new.lower() in _WORDS else str(Variable(new))
            text = text[: token.span[0]] + spelled + text[token.span[1] :]
    return text


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, found = str(match.lastgroup), match[0]
        if kind == "sign" or (kind == "name" and found.lower() in _WORDS):
            kind, found = "sign", _SYNONYMS.get(found.lower(), found.lower())
        elif kind == "text":
            found = found[1:-1].replace(2 * found[0], found[0])
        tokens.append(_Token(kind, found.strip("`") if kind == "name" else found, match.span()))
    return [*tokens, _Token("end", "", (len(text), len(text)))]


class _Parser:
    def __init__(self, text: str, timezone: str | None) -> None:
        self._timezone = timezone
        self._text, self._tokens, self._at, self._depth = text, _tokens(text), 0, 0

    def whole(self) -> Condition:
        condition = self._either()
        if self._tokens[self._at].kind != "end":
            self._fail("a comparison, `and` or `or`")
        return condition

    def _either(self) -> Condition:
        return self._joined("or", lambda: self._joined("and", self._test))

    def _joined(self, word: str, part: Callable[[], Condition]) -> Condition:
        parts = [part()]
        while self._take(word):
            parts.append(part())
        return _junction(word, parts)

    def _test(self) -> Condition:
        opening = self._take("not", "(")
        if not opening:
            return self._comparison()
        self._depth += 1
        if self._depth > _DEEPEST:
            raise InputError(f"--where is nested more than {_DEEPEST} deep. Write it more simply.")
        inner = Negation(self._test()) if opening == "not" else self._either()
        if opening == "(":
            self._expect(")")
        self._depth -= 1
        return inner

    def _comparison(self) -> Condition:
        left, chain = self._value(), []
        while sign := self._take(*_SIGNS):
            right = self._value()
            chain.append(_compared(left, sign, right))
            left = right
        if chain:
            return _junction("and", chain)
        if not isinstance(left, Variable):
            self._fail("a comparison, such as == or <")
        test: Condition
        if self._take("is"):
            negated, test = self._take("not"), Absence(left)
            self._expect("null")
        elif negated := self._take("not"):
            self._expect("in")
            test = Membership(left, self._constants())
        else:
            test = Membership(left, self._constants() if self._take("in") else (1.0,))
        return Negation(test) if negated else test

    def _constants(self) -> tuple[Constant, ...]:
        self._expect("(")
        values = [self._constant("a number, or text in quotes")]
        while not self._take(")"):
            self._expect(",")
            if self._take(")"):
                break
            values.append(self._constant("a number, or text in quotes"))
        return tuple(values)

    def _value(self) -> Variable | Constant:
        token = self._tokens[self._at]
        if token.kind != "name":
            return self._constant("a column, a number, or text in quotes")
        self._at += 1
        if not self._take("("):
            return Variable(token.text, timezone=self._timezone)
        if token.text not in _FUNCTIONS:
            raise InputError(f"--where has no function {token.text}. It has: {', '.join(_FUNCTIONS)}.")
        column = self._tokens[self._at]
        if column.kind != "name":
            self._fail("a column")
        self._at += 1
        self._expect(")")
        return Variable(column.text, token.text, timezone=self._timezone)

    def _constant(self, wanted: str) -> Constant:
        if truth := self._take("true", "false"):
            return float(truth == "true")
        token = self._tokens[self._at]
        if (token.kind, token.text) == ("sign", "null") or (token.kind == "text" and not token.text.strip()):
            raise InputError("To test for a missing or empty value, write `x is null` or `x is not null`.")
        if token.kind not in ("number", "text"):
            self._fail(wanted)
        self._at += 1
        if token.kind == "number":
            digits = token.text.replace("_", "").lstrip("+")
            # A long id would lose its last digits as a float, and then equal its neighbours.
            return digits if digits.lstrip("-").isdigit() and len(digits) > 15 else float(digits)
        is_time = _DATE.fullmatch(token.text) and math.isfinite(parse_number(token.text))
        return Moment(Conversion(self._timezone).number(token.text)) if is_time else token.text

    def _take(self, *signs: str) -> str | None:
        token = self._tokens[self._at]
        if token.kind != "sign" or token.text not in signs:
            return None
        self._at += 1
        return token.text

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            self._fail(f"`{sign}`")

    def _fail(self, wanted: str) -> NoReturn:
        rest = self._text[self._tokens[self._at].span[0] :]
        raise InputError(
            f"Cannot read the condition: {f'at {rest[:30]!r}' if rest else 'at its end'} it needs {wanted}. "
            "Write it like \"country == 'DE' and 0 < price < 1e4\". Dates go in quotes, names with spaces in "
            "backticks, and there is no arithmetic."
        )


def _junction(word: str, parts: list[Condition]) -> Condition:
    return parts[0] if len(parts) == 1 else Junction(word, tuple(parts))


def _compared(left: Variable | Constant, sign: str, right: Variable | Constant) -> Condition:
    column, other = (left, right) if isinstance(left, Variable) else (right, left)
    if not isinstance(column, Variable):
        raise InputError(
            "--where compares two constants. Write a column's name without quotes, or in backticks."
        )
    if sign in ORDERS:
        return Ordering(sign, _ordered(left), _ordered(right))
    test = Sameness(column, other) if isinstance(other, Variable) else Membership(column, (other,))
    return test if sign == "==" else Negation(test)


def _ordered(value: Variable | Constant) -> Variable | float | Moment:
    if not isinstance(value, str):
        return value
    if math.isnan(number := parse_number(value)):
        raise InputError(f"--where can order only numbers and times, such as '2025-03-01', not {value!r}.")
    return number
