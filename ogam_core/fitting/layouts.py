"""When an online model changes its layout: axes that grow or are refined, and interactions."""

from dataclasses import replace

import numpy as np

from ogam_core.bandwidth.choosing import refined
from ogam_core.diagnostics.forgetting import forgets
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.search import Finding, additions, removals
from ogam_core.model.spec import Spec
from ogam_core.tables.bin_tables import Tables
from ogam_core.terms import Layout
from ogam_core.terms.cells import TermUsage
from ogam_core.terms.interaction import with_mains

# A covariate is growing when over this share of a block, or of all rows since the last review, is beyond one
# end of its axis. A few stray rows do not count, however small the block.
GROWING_SHARE = 0.01
FEWEST_STRAYS = 5


def covering_block(fit: Fit, block: Tables) -> tuple[Fit, bool]:
    """The fit on cells that suit the block too, and whether an axis has moved."""
    history = fit.tables
    since = history.rows + block.rows - fit.reviewed
    growing = [
        (new.strays > max(GROWING_SHARE * block.rows, FEWEST_STRAYS))
        | (old.strays + new.strays > max(GROWING_SHARE * since, 2 * FEWEST_STRAYS))
        if term.has_moving_cells
        else np.zeros(2, bool)
        for term, old, new in zip(history.layout, history.coverage, block.coverage, strict=True)
    ]
    review = np.any(growing) or since >= min(fit.reviewed, history.totals.effective_rows)
    mains = [term for term in history.layout if not term.parents]
    for j, term in enumerate(mains):
        if review or not term.has_moving_cells:
            usage = TermUsage(
                term, history.coverage[j] + block.coverage[j], history.counts[j] + block.counts[j]
            )
            mains[j] = term.covering([usage], tuple(growing[j]))
    layout = with_mains(history.layout, mains)
    moved = not all(old.only_grows_to(new) for old, new in zip(history.layout, layout, strict=True))
    if layout != history.layout:
        fit = fit.relaid(layout)
    if review:
        coverage = tuple(replace(each, strays=np.zeros(2)) for each in fit.tables.coverage)
        fit = replace(fit, tables=replace(fit.tables, coverage=coverage), reviewed=history.rows + block.rows)
    return fit, moved


def revised_terms(spec: Spec, fit: Fit, is_due: bool) -> tuple[Fit, Layout]:
    """The fit with a record of the interactions that change, and the layout that it calls for.

    Interactions are sought only now and then, unless `is_due`.
    """
    tables, search = fit.tables, fit.search
    layout = refined(tables.layout, fit.estimate.bandwidths)
    if layout != tables.layout or not (spec.most_found and (is_due or search.is_due(tables))):
        return fit, layout
    findings: list[Finding] = []
    if forgets(spec) and not is_due:
        layout, findings = removals(spec, tables, fit.estimate.curves)
    if not findings:
        layout, findings = additions(spec, tables, search.recent)
    return replace(fit, search=replace(search.with_findings(findings), looked=tables.rows)), layout
