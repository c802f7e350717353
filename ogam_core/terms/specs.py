"""A term as the formula states it, before any row has been seen."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from ogam_core.data.variables import Variable
from ogam_core.errors import InputError


@dataclass(frozen=True)
class Call:
    """A part of a formula, parsed but not yet understood: function(variables, options)."""

    function: str  # empty for a variable that stands alone
    variables: tuple[Variable, ...]
    options: dict[str, Any] = field(default_factory=dict)  # numbers, tuples of them, and words
    text: str = ""  # as it was written, for messages


@dataclass(frozen=True)
class TermSpec:
    """A kind of term that has options adds them in a subclass."""

    kind: str
    variable: Variable
    function: str = ""  # its spelling in a formula

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def is_constrained(self) -> bool:
        """Whether predictions must keep a shape in this column, which no other term may then disturb."""
        return False

    def with_bandwidth(self, bandwidth: float) -> "TermSpec":
        raise InputError(f"{self.name!r} has no bandwidth, because it is not an s() term.")

    def __str__(self) -> str:
        return f"{self.function}({self.variable})" if self.function else str(self.variable)


@dataclass(frozen=True)
class InteractionSpec:
    margins: tuple[TermSpec, TermSpec]
    parents: tuple[int, int]  # their places among the formula's terms

    kind: ClassVar[str] = "interaction"

    @property
    def name(self) -> str:
        return ":".join(each.name for each in self.margins)

    def __str__(self) -> str:
        return ":".join(map(str, self.margins))
