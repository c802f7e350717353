"""Formulas such as `y ~ s(x1) * C(carrier) + x2 + offset(log(pop))`."""

from dataclasses import dataclass

from ogam_core.data.variables import Variable
from ogam_core.errors import InputError, unknown
from ogam_core.model.parsing import parsed
from ogam_core.terms import FUNCTIONS, KINDS
from ogam_core.terms.factor import as_factor
from ogam_core.terms.specs import Call, InteractionSpec, TermSpec

# The statistics grow with the square of the number of terms: 64 smooth terms take about 8 GB.
MAX_TERMS = 64


@dataclass(frozen=True)
class Formula:
    response: Variable
    terms: tuple[TermSpec, ...]  # the main effects
    offsets: tuple[Variable, ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()  # the places of the terms that interact
    failures: Variable | None = None  # if given, the response counts successes

    def __post_init__(self) -> None:
        names = [term.name for term in self.terms]
        if (count := len(names) + len(self.pairs)) > MAX_TERMS:
            raise InputError(f"The formula has {count} terms, and the limit is {MAX_TERMS}. Use fewer.")
        if repeated := next((name for name in names if names.count(name) > 1), None):
            raise _repeated(repeated)
        columns = [name for term in self.terms for name in term.variable.columns]
        # In cbind(w, n - w), the trials n may well be a covariate too.
        outcomes = [each.columns[0] for each in self.responses if len(each.columns) == 1]
        for column in set(outcomes).intersection(columns):
            raise InputError(f"{column!r} is on both sides of the formula. Remove that term.")
        for each in self.interactions:
            _check_interaction(each)
        for term in self.terms:
            for column in term.variable.columns if term.is_constrained else ():
                if columns.count(column) > 1:
                    raise InputError(f"Another term of {column!r} could undo {term}. Keep one of them.")

    @property
    def responses(self) -> tuple[Variable, ...]:
        return (self.response, self.failures) if self.failures else (self.response,)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (*self.responses, *(term.variable for term in self.terms), *self.offsets)

    @property
    def interactions(self) -> list[InteractionSpec]:
        return [InteractionSpec((self.terms[a], self.terms[b]), (a, b)) for a, b in self.pairs]

    def __str__(self) -> str:
        parts = [*map(str, [*self.terms, *self.interactions]), *(f"offset({each})" for each in self.offsets)]
        response = f"cbind({self.response}, {self.failures})" if self.failures else self.response
        return f"{response} ~ {' + '.join(parts) or 1}"

    def index(self, name: str) -> int:
        """The place of the main term with this name, or of the only one that reads this column."""
        variables = [term.variable for term in self.terms]
        for names in ([(each.name,) for each in variables], [each.columns for each in variables]):
            if names.count((name,)) == 1:
                return names.index((name,))
        raise unknown("term", name, [term.name for term in self.terms])


def parse(text: str, timezone: str | None = None) -> Formula:
    """The formula that the text states. Its calendar functions follow `timezone`."""
    found = parsed(text, timezone)
    alone = [_specified(call).name for call in found.written_alone]
    if repeated := next((name for name in alone if alone.count(name) > 1), None):
        raise _repeated(repeated)
    products = [[_specified(call) for call in product] for product in found.products]
    terms: dict[str, TermSpec] = {}
    for term in (term for product in products for term in product):
        terms[term.name] = _fuller(terms.get(term.name, term), term)
    names = list(terms)
    pairs: dict[frozenset[str], tuple[int, int]] = {}
    for one, other in (product for product in products if len(product) == 2):
        pairs.setdefault(frozenset((one.name, other.name)), (names.index(one.name), names.index(other.name)))
    response, *failures = found.responses
    return Formula(response, tuple(terms.values()), found.offsets, tuple(pairs.values()), *failures)


def _specified(call: Call) -> TermSpec:
    for variable in call.variables:
        if variable.has_only_levels and not call.function:
            return as_factor(variable)
        if variable.has_only_levels and FUNCTIONS[call.function].reads != "label":
            raise InputError(f"{variable} has levels, and no curve. Write C({variable}) or re({variable}).")
    return FUNCTIONS[call.function].specified(call)


def _fuller(one: TermSpec, other: TermSpec) -> TermSpec:
    """Of two terms of one variable, the one that says more. A bare name or a plain function stands for it."""
    for short, full in ((one, other), (other, one)):
        if short == full or not short.function or short == _specified(Call(full.function, (full.variable,))):
            return full
    raise _repeated(one.name)


def _repeated(name: str) -> InputError:
    return InputError(f"{name!r} is in two terms of the formula. Keep one of them.")


def _check_interaction(interaction: InteractionSpec) -> None:
    one, other = interaction.margins
    if one == other:
        raise InputError(f"{interaction} crosses a term with itself. For a curve, write s({one.variable}).")
    for term in (one, other):
        if term.is_constrained:
            raise InputError(
                f"{interaction} could undo the direction of {term}. Leave out the interaction, or monotone=."
            )
        if KINDS[term.kind].is_learned:
            raise InputError(f"{term} cannot be part of an interaction. Write C({term.variable}) there.")
