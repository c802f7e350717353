"""Sentences about a fit: what makes it doubtful, and what would improve it."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ogam_core.bandwidth.choosing import evidence_by_term
from ogam_core.bandwidth.mallows import BandwidthSearch
from ogam_core.bandwidth.noise import with_known_noise
from ogam_core.fitting.fit import Fit
from ogam_core.fitting.search import candidates
from ogam_core.learning.ordering import is_in_order, mean_move
from ogam_core.model.spec import Spec
from ogam_core.solver.settling import MOST_PASSES
from ogam_core.tables.bin_tables import Tables
from ogam_core.terms import Layout, kernel_smoothers
from ogam_core.terms.interaction import InteractionTerm
from ogam_core.terms.specs import TermSpec

# One row is wild if it holds this share of all squared residuals, among at least this many rows.
WILD_SHARE, WILD_AMONG = 0.5, 100
# A count below this is a rare event, however much it stands out.
WILD_COUNT = 10
# The expansions are poor once the rows' mean η has moved this far from where they were made.
FAR_MOVE = 1.0
# Under separation the deviance and the information fall below these shares of the intercept-only model's.
SEPARATED, SEPARATED_INFORMATION = 0.05, 0.1
# Two terms are alike if one's cells account for this share of the other's effect.
ALIKE = 0.995
# An interaction is suggested if it would cut the deviance by this share. No more than so many are.
WORTH_A_HINT, MOST_HINTS = 0.02, 3
# Rows are overdispersed if they vary this many times as much as their family allows, among at least so many.
OVERDISPERSED, OVERDISPERSED_AMONG = 1.5, 100
NOT_TRIALS = (
    "The rows vary much more than groups of separate trials would. If the weights are not counts, as with "
    "survey or class weights, or if the shares are overdispersed, then curves are too rough and bands too "
    "narrow: use the quasibinomial family."
)


def warnings(spec: Spec, fit: Fit) -> list[str]:
    """A sentence for each thing in the data that makes this fit doubtful."""
    tables, totals, family = fit.tables, fit.tables.totals, spec.distribution
    response, found = spec.parsed.response.name, []
    is_separated = _is_separated(spec, tables)
    average = totals.response / totals.weight
    squared, worst = totals.worst
    if family.discrete and family.null_mean(average, totals.rows) != average:
        found.append(
            f"{response} has been {average:g} in every row so far, so there are no effects to learn."
        )
    elif is_separated:
        found.append(
            f"The terms separate the classes of {response} almost perfectly, so only the penalties keep the "
            "effects finite. Check that no covariate gives the response away."
        )
    is_rare_event = family.discrete and worst < WILD_COUNT * totals.event_size()
    # On a log scale a curve can bend to meet one huge amount, which then has no great residual.
    is_most_of_sum = spec.link == "log" and not family.ends and worst > WILD_SHARE * average * totals.rows
    is_wild = squared > WILD_SHARE * totals.score_squared or is_most_of_sum
    if totals.rows >= WILD_AMONG and is_wild and not is_rare_event:
        found.append(
            f"One outlier, with {response} = {worst:g}, outweighs all other rows together. If it is an "
            "error, fit again without it, or roll back to a checkpoint before it."
        )
    if family.link.unitless and abs(mean_move(fit)) > FAR_MOVE and is_in_order(spec, totals):
        found.append(
            "The estimate has moved far from where the earlier rows were summarised, so they count too "
            f"little. The stream may be sorted by {response}. If so, start a new model: shuffle the rows, "
            "or give them all to fit(), or as files to `ogam run` without --one-pass or --half-life. If it "
            "drifts, set a half-life."
        )
    if not fit.converged:
        found.append(
            f"The last block did not settle in {MOST_PASSES} passes. Look for outliers, or try another link."
        )
    if not family.dispersed and totals.weight_unit(spec) != 1:
        found.append(
            "The weights are too small to count trials or exposure, so they are rescaled to a mean of 1. "
            "If they stand for more rows than that, give those counts."
        )
    # Such a curve is more likely to be following noise than to have run out of resolution.
    rough = fit.choice.fine if _has_unlikely_trials(spec, tables) else ()
    found += [NOT_TRIALS] * bool(rough)
    parts = zip(tables.layout, tables.sums(spec), fit.estimate.tunings(), strict=True)
    for j, (term, sums, tuning) in enumerate(parts):
        found += [] if j in rough else term.doubts(sums, tuning, totals.rows, is_separated)
    return found


def advice(spec: Spec, fit: Fit) -> list[str]:
    """A sentence for each change to the model that would suit the data better."""
    tables = fit.tables
    found = [
        each
        for term, sums in zip(tables.layout, tables.sums(spec), strict=True)
        for each in term.advice(sums)
    ]
    found += [
        f"The data oppose {term}: {spec.parsed.response.name} plainly goes the other way, at least in part, "
        "and there the curve is held flat. Check the direction, or leave out monotone=."
        for term in _opposed(spec, fit)
    ]
    found += [
        f"{one} and {other} are too alike to be told apart: trust only the sum of their effects, and "
        "expect any effect of their difference to be missed. Leave one out, or use the difference as a "
        "column."
        for one, other in _alike(fit)
    ]
    if _has_unlikely_trials(spec, tables) and not fit.choice.fine:
        found.append(NOT_TRIALS)
    if spec.family == "poisson" and _is_overdispersed(spec, tables):
        found.append(
            f"{spec.parsed.response.name} varies much more than Poisson counts would, so bands are too "
            "narrow and p-values too small. Use the quasipoisson or negative_binomial family."
        )
    if spec.most_found:
        return found
    hints = [each for each in candidates(tables, tables.probes) if each.share >= WORTH_A_HINT][:MOST_HINTS]
    return found + [
        f"{pair_name(tables.layout, each.parents)} would cut the deviance by about "
        f"{float(f'{100 * each.share:.1g}'):.0f} %. Add "
        f"{InteractionTerm.of(tables.layout, each.parents).spec} to the formula, or set interactions to auto."
        for each in hints
    ]


def pair_name(layout: Layout, parents: tuple[int, int]) -> str:
    return ":".join(layout[j].spec.name for j in parents)


def _is_overdispersed(spec: Spec, tables: Tables) -> bool:
    """Whether the rows vary much more than a family with a dispersion of 1 allows."""
    known = with_known_noise(spec, tables.totals, 0.0)
    return tables.totals.rows >= OVERDISPERSED_AMONG and tables.noise > OVERDISPERSED * known


def _has_unlikely_trials(spec: Spec, tables: Tables) -> bool:
    """Whether binomial rows vary more than their weights, taken as trials, allow.

    Smoothness is chosen as if nothing else varied, so the curves are then too rough.
    """
    is_grouped = spec.distribution.is_share and tables.totals.multiplicity(spec) > 1
    return is_grouped and _is_overdispersed(spec, tables)


def _is_separated(spec: Spec, tables: Tables) -> bool:
    """Whether the terms predict a binary response almost perfectly.

    Shares that are fitted well have a small deviance too, but keep their information.
    """
    family, totals = spec.distribution, tables.totals
    if not (family.is_share and totals.deviance < SEPARATED * totals.null_deviance):
        return False
    mean = np.array([totals.null_mean(spec)])
    usual = float(family.derivatives(mean, family.link.eta(mean), mean).information[0])
    return tables.information.total < SEPARATED_INFORMATION * usual * totals.weight


def _opposed(spec: Spec, fit: Fit) -> list[TermSpec]:
    """The monotone terms that would fit plainly better without their constraint."""
    layout, tunings = fit.tables.layout, fit.estimate.tunings()
    monotone = {j: kernel for j, kernel in kernel_smoothers(layout).items() if kernel.direction}
    if not monotone:
        return []
    evidence = evidence_by_term(spec, fit.tables, fit.estimate.curves, tunings)
    searches = {j: BandwidthSearch(kernel, evidence[j]) for j, kernel in monotone.items()}
    return [layout[j].spec for j, search in searches.items() if search.is_opposed(tunings[j].bandwidth)]


def _alike(fit: Fit) -> Iterator[tuple[str, str]]:
    """The names of each pair of terms of which one could stand in for the other's effect."""
    tables, moments = fit.tables, fit.tables.information
    plain = [j for j, term in enumerate(tables.layout) if not term.is_learned]
    effects, variances, reciprocals = {}, {}, {}
    for j in plain:
        curve, weights = fit.estimate.curves.terms[j], moments.diagonal(j)
        if tables.layout[j].has_bandwidth and tables.layout[j].has_missing and weights[:-1].any():
            # Columns are not alike merely because they are missing in the same rows.
            curve = np.append(curve[:-1], np.average(curve[:-1], weights=weights[:-1]))
        mean = float(moments[j] @ curve) / moments.total
        effects[j], variances[j] = (curve, mean), float(weights @ curve**2) - moments.total * mean**2
        # A term whose effect is within the noise, or is only rounding, has none to be confused.
        if not variances[j] > max(tables.noise, 1e-9 * float(weights @ curve**2)):
            variances[j] = np.inf
        if tables.layout[j].has_multiplier:
            weights = weights - moments[j] ** 2 / moments.total
        reciprocals[j] = np.divide(1, weights, np.zeros(len(weights)), where=weights > 1e-200)

    def is_explained(j: int, k: int) -> bool:
        """Whether k's cells account for j's effect, beyond what so many cells would by chance."""
        curve, mean = effects[j]
        sums = (curve @ moments[j, k] if j < k else moments[k, j] @ curve) - mean * moments[k]
        spare = 1 - int(np.count_nonzero(reciprocals[k])) / tables.totals.rows
        return spare > 0.5 and 1 - float(sums**2 @ reciprocals[k]) / variances[j] < (1 - ALIKE) * spare

    for j, k in combinations(plain, 2):
        if is_explained(j, k) or is_explained(k, j):
            yield tables.layout[j].spec.name, tables.layout[k].spec.name
