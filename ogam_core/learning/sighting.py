"""Screening a block whose rows are spread over workers.

Each worker holds its rows to the same yardstick, so what is rejected does not depend on how they are shared
out. The coordinator then learns enough to tell whether the block itself calls for another yardstick.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ogam_core.data.rows import Rows
from ogam_core.learning.alarms import CovariateSample
from ogam_core.learning.plausibility import GAP, Faults, Plausibility, without
from ogam_core.model.spec import Spec


@dataclass(frozen=True, repr=False)
class Sighting:
    """What a learner must know of some rows, beyond their tables."""

    accepted: Plausibility
    covariates: CovariateSample
    doubted: tuple[Rows, ...] = ()  # the least absurd of those that were rejected

    @staticmethod
    def total(parts: Sequence["Sighting"]) -> "Sighting":
        doubted = [rows for part in parts for rows in part.doubted]
        return Sighting(
            sum((part.accepted for part in parts), Plausibility()),
            CovariateSample.joined([part.covariates for part in parts]),
            (Rows.concatenate(doubted),) if doubted else (),
        )

    def better_yardstick(self, spec: Spec, earlier: Plausibility, used: Plausibility) -> Plausibility | None:
        """One that would judge some of these rows otherwise than the one `used`, if there is such."""
        known = earlier + self.accepted
        # After nothing but zeros, every value was accepted.
        if not used.response.count and spec.extremes == "reject" and known.response.overreaches(GAP):
            return known
        for rows in self.doubted:
            if len(without(rows, known.judge(spec, rows, climbs=False)[0])):
                return known
        return None


def sift(spec: Spec, rows: Rows, yardstick: Plausibility) -> tuple[Rows, Faults, Sighting]:
    """The rows within the yardstick's reach, and the places of the others by reason."""
    faults, accepted = yardstick.judge(spec, rows, climbs=False)
    doubted = tuple(yardstick.least_absurd(spec, rows[at]) for at in faults.values())
    rows = without(rows, faults)
    return rows, faults, Sighting(accepted, CovariateSample.of(spec, rows), doubted)
