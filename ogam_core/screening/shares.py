"""Screening a block whose rows are spread over workers.

Each worker holds its rows to the same limits, so what is rejected does not depend on how they are shared
out. The coordinator then learns enough to tell whether the block itself calls for other limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ogam_core.data.rows import Rows
from ogam_core.diagnostics.alarms import CovariateSample
from ogam_core.model.spec import Spec
from ogam_core.screening.outliers import GAP, Faults, OutlierLimits, without


@dataclass(frozen=True, repr=False)
class ShareSurvey:
    """What a learner must know of some rows, beyond their tables."""

    accepted: OutlierLimits  # what they add to the learner's
    covariates: CovariateSample
    doubted: tuple[Rows, ...] = ()  # the least absurd of those that were rejected

    @staticmethod
    def total(parts: Sequence["ShareSurvey"]) -> "ShareSurvey":
        """The survey of these parts' rows, which must be given in order."""
        doubted = [rows for part in parts for rows in part.doubted]
        return ShareSurvey(
            sum((part.accepted for part in parts), OutlierLimits()),
            CovariateSample.joined([part.covariates for part in parts]),
            (Rows.concatenate(doubted),) if doubted else (),
        )

    def better_limits(self, spec: Spec, earlier: OutlierLimits, used: OutlierLimits) -> OutlierLimits | None:
        """Limits that would judge some of these rows otherwise than those `used`, if the block gives any."""
        known = earlier + self.accepted
        # After nothing but zeros, every value was accepted.
        if not used.response.count and spec.extremes == "reject" and known.response.overreaches(GAP):
            return known
        for rows in self.doubted:
            if len(without(rows, known.judge(spec, rows, climbs=False)[0])):
                return known
        return None


def sift(spec: Spec, rows: Rows, limits: OutlierLimits) -> tuple[Rows, Faults, ShareSurvey]:
    """The rows within the limits, the places of the others by reason, and a survey of them all."""
    faults, accepted = limits.judge(spec, rows, climbs=False)
    doubted = tuple(limits.least_absurd(spec, rows[at]) for at in faults.values())
    rows = without(rows, faults)
    return rows, faults, ShareSurvey(accepted, CovariateSample.of(spec, rows), doubted)
