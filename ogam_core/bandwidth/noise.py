"""How noisy the rows are, once the model's degrees of freedom are allowed for."""

from collections.abc import Sequence

from ogam_core.model.spec import Spec
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.totals import Totals
from ogam_core.terms.smoothers import Tuning

# Residuals are taken to keep at least this share of the noise, however many degrees of freedom are spent.
_LEAST_LEFT = 0.1


def freedoms(spec: Spec, tables: Tables, tunings: Sequence[Tuning]) -> list[float]:
    """Each term's own degrees of freedom, as if they did not overlap."""
    parts = zip(tables.layout, tables.sums(spec), tunings, strict=True)
    return [term.smoother.freedom(sums, tuning) for term, sums, tuning in parts]


def inflation(totals: Totals, freedom: float) -> float:
    """The factor from the squares of the residuals to those of the noise, beside an intercept."""
    return 1 / max(1 - (freedom + 1) / totals.effective_rows, _LEAST_LEFT)


def with_known_noise(spec: Spec, totals: Totals, estimate: float, only_if_grouped: bool = False) -> float:
    """The variance of the score for each unit of information, given what the family says of it.

    Where the dispersion is 1, there is at least that much. Single trials cannot show more, so neither do
    their groups.
    """
    is_grouped = totals.multiplicity(spec) > 1
    if spec.distribution.dispersed or (only_if_grouped and not is_grouped):
        return estimate
    known = totals.weight_unit(spec) * totals.rows_squared / totals.rows
    return known if is_grouped and spec.distribution.is_share else max(estimate, known)
