"""What each main term's effect would be on the recent rows alone.

Recent rows and all rows are each fitted on the coarse cells of the drift signal. The difference between those
two rough fits is added to the model's own effect.
"""

import numpy as np

from ogam_core.diagnostics.drift import ridged_inverse
from ogam_core.numerics.arrays import Floats
from ogam_core.results.fit_results import FitResults
from ogam_core.tables.bin_tables import coarsened

# A cell is shown if it has this share of the information that a cell of its term typically has.
_THIN = 0.05


def recent_effects(results: FitResults) -> dict[str, Floats]:
    """By term, at the points of its Effect; NaN where there are too few recent rows."""
    tables, recent, layout = results.fit.tables, results.fit.recent, results.layout
    if recent is None or recent.working is None or not recent.information.total:
        return {}
    spans = [span for term, span in zip(layout, recent.working.spans(), strict=True) if not term.parents]
    cells = slice(0, max((span.stop for span in spans), default=1))
    now, ever = (
        each.dense()[cells, cells] for each in (recent.information, coarsened(tables.information, layout))
    )
    # Both start from the long-run fit, so that a cell which recent rows lack has no change.
    long_run = ridged_inverse(ever) @ coarsened(tables.working, layout).flat()[cells]
    changes = ridged_inverse(now) @ (recent.working.flat()[cells] - now @ long_run)

    found = {}
    for term, component, span in zip(layout, results.components, spans, strict=False):
        profile, weights = component.profile(), np.diag(now)[span]
        if profile is None or not weights.any():
            continue
        binned = term.bin(profile.column)
        at = term.coarse[binned.cells]
        change = changes[span][at] * (1.0 if binned.values is None else binned.values)
        change -= now[0, span] @ changes[span] / now[0, 0]
        change[weights[at] < _THIN * np.median(weights[weights > 0])] = np.nan
        if isinstance(profile.x, list):
            if len(set(at.tolist())) < len(at):  # its levels share cells, so none has a change of its own
                continue
        elif binned.values is None:
            change = _through_middles(profile.x, at, change)
        found[term.spec.name] = component(profile.column) + change
    return found


def _through_middles(x: Floats, cells: np.ndarray, steps: Floats) -> Floats:
    """Straight lines through the middle of each cell, in place of steps."""
    known = np.isfinite(steps)
    if not known.any():
        return steps
    _, first, group = np.unique(cells[known], return_index=True, return_inverse=True)
    middles = np.bincount(group, x[known]) / np.bincount(group)
    return np.where(known, np.interp(x, middles, steps[known][first]), np.nan)
