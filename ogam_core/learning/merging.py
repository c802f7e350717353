"""What the tables allow without the rows: joining shards, and smoothing again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ogam_core.bandwidth.methods import METHODS
from ogam_core.bandwidth.schedule import BandwidthChoice, needs_choosing
from ogam_core.errors import InputError
from ogam_core.learning.fit import Fit
from ogam_core.learning.learner import Learner
from ogam_core.numerics.threads import one_thread
from ogam_core.solver.backfitting import solve
from ogam_core.solver.equations import Equations
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.relayout import Relayout
from ogam_core.terms import kernel_smoothers

_MUST_AGREE = (
    "formula",
    "family",
    "link",
    "power",
    "shape",
    "missing",
    "method",
    "half_life",
    "second_order",
)


def merge(learners: Sequence[Learner]) -> Learner:
    """One learner for the rows of all these, which must be models of one kind fitted on different rows."""
    spec = learners[0].spec
    for other in learners[1:]:
        for name in _MUST_AGREE:
            if getattr(other.spec, name) != getattr(spec, name):
                raise InputError(
                    f"Models can be merged only if their {name} is the same, and these have "
                    f"{getattr(spec, name)!r} and {getattr(other.spec, name)!r}."
                )
    fits = sorted((each.fit for each in learners if each.fit), key=lambda fit: -fit.tables.rows)
    merged = Learner(spec)
    if fits:
        with one_thread():
            merged = Learner(spec, sum(fit.tables.rows for fit in fits), fit=_merge_fits(merged, fits))
    for each in learners:
        if each.buffer:
            merged = merged.absorb_rows(each.buffer)
    return replace(
        merged, rows=sum(each.rows for each in learners), blocks=sum(each.blocks for each in learners)
    )


def _merge_fits(learner: Learner, fits: Sequence[Fit]) -> Fit:
    spec, choice = learner.spec, fits[0].choice
    layout = tuple(
        term.covering([fit.tables.usage(j) for fit in fits]) for j, term in enumerate(fits[0].tables.layout)
    )
    total = Relayout(fits[0].tables, layout).tables()
    for fit in fits[1:]:
        total = Relayout(fit.tables, layout).tables() + total
    if needs_choosing(spec, total):
        choice = BandwidthChoice.of(
            METHODS[spec.method].choose(spec, total, choice.bandwidths(spec, total)), total
        )
    estimate = solve(Equations(spec, total, choice.bandwidths(spec, total)))
    return Fit(total, estimate, choice, total.rows, all(fit.converged for fit in fits))


def resmooth(learner: Learner, bandwidths: Mapping[str, float]) -> Learner:
    """The same rows, with the bandwidths of some terms fixed at new values."""
    formula = learner.spec.parsed
    terms = list(formula.terms)
    for name, bandwidth in bandwidths.items():
        j = formula.index(name)
        terms[j] = terms[j].with_bandwidth(bandwidth)
    spec = replace(learner.spec, formula=str(replace(formula, terms=tuple(terms))))
    if (fit := learner.fit) is None:
        return replace(learner, spec=spec)
    layout = tuple(replace(term, spec=new) for term, new in zip(fit.tables.layout, terms, strict=True))
    tables: Tables = replace(fit.tables, layout=layout)
    wanted = fit.estimate.bandwidths.copy()
    for j, kernel in kernel_smoothers(layout).items():
        wanted[j] = kernel.fixed or wanted[j]
    with one_thread():
        estimate = solve(Equations(spec, tables, wanted))
    return replace(learner, spec=spec, fit=replace(fit, tables=tables, estimate=estimate, chains=None))
