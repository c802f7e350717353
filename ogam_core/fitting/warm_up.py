"""Testing a warm-up on its own later rows, since no earlier model has been tested on them."""

from dataclasses import replace

from ogam_core.data.rows import Rows
from ogam_core.diagnostics.alarms import FIRST_TESTED, LASTING_ROWS, WINDOW, DevianceWatch, fewest_calm
from ogam_core.fitting.batch import fit_batch
from ogam_core.model.spec import Spec
from ogam_core.tables.tabulation import tabulate


def warm_up_watch(spec: Spec, rows: Rows) -> DevianceWatch:
    """The watch on the deviance, from testing the warm-up's later rows against fits to its earlier ones.

    A model with `time` is not tested, since those fits could not know the later rows' level.
    """
    watch, start = DevianceWatch(), FIRST_TESTED
    if spec.time or len(rows) < FIRST_TESTED + fewest_calm(spec) + LASTING_ROWS:
        return watch
    while start < len(rows) - WINDOW:
        plan, end = replace(fit_batch(spec, rows[:start]).plan(spec), sampled=0.0), min(4 * start, len(rows))
        for at in range(start, end, step := max(FIRST_TESTED, start // 4)):
            watch = watch.updated(spec, tabulate(rows[at : at + step], plan).totals, min(at + step, end))
        start = end
    return watch
