"""Choosing each term's smoothness on all history: bandwidths, and the weights of learned penalties."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ogam_core.bandwidth import plug_in
from ogam_core.bandwidth.mallows import BandwidthSearch
from ogam_core.bandwidth.methods import is_averaged
from ogam_core.bandwidth.noise import freedoms, inflation, with_known_noise
from ogam_core.bandwidth.schedule import BandwidthChoice, within_limits
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.backfitting import solve_first_order
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.terms import Layout, kernel_smoothers
from ogam_core.terms.interaction import interactions, with_mains
from ogam_core.terms.net_information import NetInformation
from ogam_core.terms.smoothers import Evidence, Tuning

_TOLERANCE = 1e-5
# The residuals may be this far from settled, in units of the noise. Further, and the order of the terms could
# sway a choice; but learned terms converge too slowly to be held so close.
_SLACK, _LEARNED_SLACK = 1e-3, 0.25
# Residuals below this share of the response are rounding, in which there is no detail to find.
_ROUNDING = 1e-14
# Finer bins are taken only while the pair tables of the main terms stay within this.
MOST_REFINED_BYTES = 100_000_000
# Tuning a curve together with the level inverts a matrix of its occupied cells for each bandwidth tried.
_MOST_NET_CELLS = 300


def choose(
    spec: Spec, tables: Tables, current: BandwidthChoice, start: Floats | None = None
) -> BandwidthChoice:
    """Choose every term's smoothness, each from its partial residuals.

    The paper's plug-in rule proposes a local linear curve's bandwidth.
    """
    kernels, proposals = kernel_smoothers(tables.layout), None
    free = [j for j, kernel in kernels.items() if kernel.is_tuned and not spec.bandwidth]
    if free and (spec.bandwidth_rule == "plug-in" or not is_averaged(spec)):
        proposals = within_limits(tables.layout, plug_in.choose(spec, tables, current.penalties))
        if spec.bandwidth_rule == "plug-in" and not spec.has_learned_terms:
            return BandwidthChoice.of(spec, tables, proposals)

    equations = current.equations(spec, tables)
    slack = tables.noise * (_LEARNED_SLACK if equations.has_learned_terms else _SLACK)
    curves = equations.curves(solve_first_order(equations, start, _TOLERANCE, slack))
    every = evidence_by_term(spec, tables, curves, equations.tunings)
    chosen = []
    for j, (term, tuning, evidence) in enumerate(zip(tables.layout, equations.tunings, every, strict=True)):
        proposal = None if proposals is None else float(proposals[j])
        if j not in kernels:
            tuning = term.smoother.tuned(evidence, tuning)
        elif j in free and proposal and spec.bandwidth_rule == "plug-in":
            tuning = Tuning(proposal)
        elif j in free:
            tuning = Tuning(BandwidthSearch(kernels[j], evidence).best(proposal))
        chosen.append(tuning)
    bandwidths = np.array([each.bandwidth for each in chosen])
    return BandwidthChoice.of(spec, tables, bandwidths, tuple(each.penalties for each in chosen))


def evidence_by_term(spec: Spec, tables: Tables, curves: Curves, tunings: Sequence[Tuning]) -> list[Evidence]:
    """Each term's residual sums at these curves, with the noise against which a gain is judged."""
    scores, totals, family = tables.scores(curves), tables.totals, spec.distribution
    curves, kernels = _with_margins_in_mains(tables, curves), kernel_smoothers(tables.layout)
    spent = freedoms(spec, tables, tunings)
    rounding = (_ROUNDING * tables.working.total) ** 2 / tables.information.total
    least = max(with_known_noise(spec, totals, 0.0), rounding)
    noise = max(with_known_noise(spec, totals, tables.noise * inflation(totals, sum(spent))), least)
    is_noise_known = family.is_share and not family.dispersed and totals.multiplicity(spec) > 1
    most_freedom = totals.effective_rows / 2 if family.dispersed else math.inf
    every = tables.sums(spec)
    found = [
        Evidence(
            sums,
            curves.terms[j],
            scores[j],
            tables.squares[j] if tables.squares and not is_noise_known else None,
            noise,
            most_freedom,
            is_averaged(spec) or (j in kernels and bool(kernels[j].direction)),
            least,
            totals.ageing * inflation(totals, sum(spent) - spent[j]),
            family.dispersed,
        )
        for j, sums in enumerate(every)
    ]
    return _allowing_for_steps(tables.layout, found, tables.net_of_level(every, tunings))


def _allowing_for_steps(
    layout: Layout, found: list[Evidence], nets: Mapping[int, NetInformation]
) -> list[Evidence]:
    """The evidence in a model with `time`, where the level is unknown and the rows of one step are alike."""

    def allowing(j: int, evidence: Evidence) -> Evidence:
        term = layout[j]
        is_small = term.has_bandwidth and np.count_nonzero(evidence.sums.weights) <= _MOST_NET_CELLS
        if j in nets and is_small and nets[j].is_confounded:
            return replace(evidence, net=nets[j].matrices)
        effect = min((nets[k].design_effect for k in term.parents or (j,) if k in nets), default=1.0)
        return replace(
            evidence,
            noise=evidence.noise * effect,
            least_noise=evidence.least_noise * effect,
            inflation=evidence.inflation * effect,
        )

    return [allowing(j, evidence) for j, evidence in enumerate(found)]


def _with_margins_in_mains(tables: Tables, curves: Curves) -> Curves:
    """The same fit, with each interaction's margins moved into its main effects.

    Otherwise an interaction could take over a main effect, which would then look ever smoother.
    """
    terms = list(curves.terms)
    for j, term in interactions(tables.layout).items():
        weights = tables.information.diagonal(j)[:-1]
        margins = term.smoother.margins(weights, weights * terms[j][:-1])
        terms[j] = terms[j] - np.append(np.add.outer(*margins), 0)
        for k, side, margin in zip(term.parents, term.sides, margins, strict=True):
            terms[k] = terms[k] + margin[side.cells]
    return Curves(curves.intercept, tuple(terms))


def refined(layout: Layout, bandwidths: Floats) -> Layout:
    """The layout with finer cells for terms whose bandwidths call for them, as far as memory allows."""
    mains = [term for term in layout if not term.parents]
    for j in sorted(kernel_smoothers(layout), key=bandwidths.__getitem__):
        finer = mains[j].refined(float(bandwidths[j]))
        if finer is not mains[j]:
            sizes = np.array(
                [(finer if k == j else term).size for k, term in enumerate(mains) if not term.is_learned],
                float,
            )
            if 4 * (sizes.sum() ** 2 - sizes @ sizes) <= MOST_REFINED_BYTES:
                mains[j] = finer
    return with_mains(layout, mains)
