"""Finding interactions: which pairs of terms the residuals call for, and which no longer earn their place."""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ogam_core.model.spec import AUTOMATIC_INTERACTIONS, Spec
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.tables.probes import Probes, joined_probes, probe_margins
from ogam_core.terms import Layout
from ogam_core.terms.cells import Margin
from ogam_core.terms.interaction import InteractionTerm, interactions, surface_smoother

# A pair joins if its gain, in units of the noise, is above this, and above this share of the rows. Noise
# alone hardly ever reaches the first, and a gain below the second would not repay the term's tables.
LEAST_GAIN, LEAST_GAIN_PER_ROW = 15.0, 1e-3
# A pair waits if a better one could account for over this share of its gain. If its columns only resemble the
# better one's, it has no gain left once that is fitted.
BORROWED_SHARE = 0.2
# So many may join at once, if they have this share of the best one's gain.
MOST_AT_ONCE, JOINING_SHARE = 3, 0.25
# A long past would dilute a new interaction. So a second set of sums fades with this half-life.
RECENT_ROWS = 50_000
# The search looks again after this many rows, or a tenth of all rows if that is fewer.
SEARCH_EVERY_ROWS = 10_000
# What the tables of the interactions may come to, for each that may be found.
BYTES_PER_INTERACTION = 30_000_000
_MOST_FINDINGS, _MOST_CANDIDATES = 100, 8


@dataclass(frozen=True)
class Candidate:
    """A pair of terms whose interaction the residuals call for."""

    parents: tuple[int, int]
    gain: float  # the expected fall in the deviance of new rows, in units of the noise
    share: float  # the same, as a share of the deviance


@dataclass(frozen=True)
class Finding:
    """An interaction that was added to the model, or dropped from it."""

    parents: tuple[int, int]
    rows: int  # that the model had learned by then
    gain: float
    share: float
    is_dropped: bool = False


@dataclass(frozen=True)
class SearchState:
    """What the search for interactions carries from one block to the next."""

    findings: tuple[Finding, ...] = ()  # oldest first
    recent: Probes | None = None
    looked: int = 0  # the rows accepted at the last look

    def updated(self, block: Tables) -> "SearchState":
        """The state with this block in its sums of recent rows."""
        faded = self.recent and self.recent * 0.5 ** (block.totals.rows / RECENT_ROWS)
        return replace(self, recent=joined_probes(faded, block.probes))

    def is_due(self, tables: Tables) -> bool:
        """Whether enough rows have come since the last search to search again."""
        return tables.rows - self.looked >= min(SEARCH_EVERY_ROWS, tables.totals.rows / 10)

    def following(self, earlier: "SearchState") -> "SearchState":
        """A batch fit's findings as a continuation of the model's own: only what has changed is news."""
        before = {each.parents: each for each in earlier.findings}
        present = {parents for parents, each in before.items() if not each.is_dropped}
        gone = present - {each.parents for each in self.findings}
        news = [Finding(parents, self.looked, 0.0, 0.0, is_dropped=True) for parents in sorted(gone)]
        return replace(self, findings=earlier.findings).with_findings(
            news + [each for each in self.findings if each.parents not in present]
        )

    def with_findings(self, findings: list[Finding]) -> "SearchState":
        return replace(self, findings=(*self.findings, *findings)[-_MOST_FINDINGS:])


def candidates(tables: Tables, probes: Probes | None) -> list[Candidate]:
    """The pairs that are not in the model and would plainly help it, best first."""
    if probes is None or not probes.squares.total > 0:
        return []
    layout, margins = tables.layout, list(probe_margins(tables.layout).items())
    present = {frozenset(term.parents) for term in layout}
    noise, least = (
        probes.squares.total / probes.weights.total,
        max(LEAST_GAIN, LEAST_GAIN_PER_ROW * probes.rows),
    )
    deviance = max(probes.rows * tables.totals.deviance / tables.totals.rows, 1e-300)
    found = []
    for key in combinations(range(len(margins)), 2):
        (a, first), (b, second) = margins[key[0]], margins[key[1]]
        weights, score, squares = (
            each[key].ravel() for each in (probes.weights, probes.score, probes.squares)
        )
        most = np.divide(score**2, weights, np.zeros(len(score)), where=weights > 0).sum()
        if frozenset((a, b)) not in present and most > least * noise:
            gain, luck = surface_smoother((layout[a], layout[b]), (first, second)).gain(
                weights, score, squares, noise
            )
            if gain > max(least * noise, LEAST_GAIN * luck):
                found.append(Candidate((a, b), gain / noise, min(gain / deviance, 1.0)))
    distinct: list[Candidate] = []
    for each in sorted(found, key=lambda each: -each.gain)[:_MOST_CANDIDATES]:
        if all(
            _resemblance(tables, each.parents, better.parents) * better.gain <= BORROWED_SHARE * each.gain
            for better in distinct
        ):
            distinct.append(each)
    return distinct


def found_terms(spec: Spec, layout: Layout) -> dict[int, InteractionTerm]:
    """The interactions that the search added, by their places in the layout."""
    return {j: term for j, term in interactions(layout).items() if term.parents not in spec.parsed.pairs}


def additions(spec: Spec, tables: Tables, recent: Probes | None = None) -> tuple[Layout, list[Finding]]:
    """The layout with the next few interactions, if any."""
    layout, room = tables.layout, spec.most_found - len(found_terms(spec, tables.layout))
    findings: list[Finding] = []
    for each in (candidates(tables, tables.probes) or candidates(tables, recent)) if room > 0 else []:
        if findings and (
            len(findings) == min(room, MOST_AT_ONCE) or each.gain < JOINING_SHARE * findings[0].gain
        ):
            break
        wider = (*layout, InteractionTerm.of(layout, each.parents))
        if _most_bytes(wider, tables) <= BYTES_PER_INTERACTION * max(spec.most_found, AUTOMATIC_INTERACTIONS):
            layout = wider
            findings.append(Finding(each.parents, tables.rows, each.gain, each.share))
    return layout, findings


def removals(spec: Spec, tables: Tables, curves: Curves) -> tuple[Layout, list[Finding]]:
    """The layout without the found interactions that no longer help."""
    findings, gone, found = [], set(), found_terms(spec, tables.layout)
    if not found:
        return tables.layout, []
    scores = tables.scores(curves)
    for j, term in found.items():
        weights = tables.information.diagonal(j)
        working = scores[j] + weights * curves.terms[j]
        gain = term.smoother.gain(weights[:-1], working[:-1], None, tables.noise)[0] / max(
            tables.noise, 1e-300
        )
        if gain < 0:
            gone.add(j)
            findings.append(Finding(term.spec.parents, tables.rows, gain, 0.0, is_dropped=True))
    return tuple(term for j, term in enumerate(tables.layout) if j not in gone), findings


def _resemblance(tables: Tables, one: tuple[int, int], other: tuple[int, int]) -> float:
    """About how much of an interaction of one pair can pass for an interaction of the other, from 0 to 1."""
    moments, layout = tables.information, tables.layout

    def dependence(j: int, k: int) -> float:
        """The sum of the squared canonical correlations of their coarse cells, beyond chance."""
        if j == k:
            return 1.0
        (j, k), spreads = sorted((j, k)), []
        margins = [layout[each].joined(moments[each]) for each in (j, k)]
        for each, margin in zip((j, k), margins, strict=True):
            spread = (
                layout[each].joined(moments.diagonal(each))
                - layout[each].has_multiplier * margin**2 / moments.total
            )
            spreads.append(np.divide(1, spread, np.zeros(len(spread)), where=spread > 1e-200))
        table = (
            layout[k].joined(layout[j].joined(moments[j, k]).T).T
            - np.outer(margins[0], margins[1]) / moments.total
        )
        chance = math.prod(int(np.count_nonzero(each)) for each in spreads) / tables.totals.rows
        return float(np.clip(spreads[0] @ table**2 @ spreads[1] - chance, 0, 1))

    return max(dependence(one[0], a) * dependence(one[1], b) for a, b in (other, other[::-1]))


def _most_bytes(layout: Layout, tables: Tables) -> float:
    """What the interactions' pair tables would take if every cell that can hold rows did."""

    def reach(j: int, side: Margin | None = None) -> int:
        """The number of term j's cells, or of its margin's, that hold rows."""
        used = np.flatnonzero(tables.information.diagonal(j))
        return max(len(used if side is None else np.unique(side.cells[used])), 1)

    sides = {
        j: {k: reach(k, side) for k, side in zip(term.parents, term.sides, strict=True)}
        for j, term in interactions(layout).items()
    }
    total = 0.0
    for j, own in sides.items():
        for k in range(j):
            other = sides.get(k) or {k: reach(k)}
            entries = math.prod(max(own.get(each, 1), other.get(each, 1)) for each in own | other)
            total += min(12 * entries, 8 * layout[j].size * layout[k].size) * (
                not layout[k].is_learned or k in sides
            )
    return total
