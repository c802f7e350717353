"""What is committed in one step."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ogam_core.learning.learner import Learner
    from pipeline.sources.base import Position


@dataclass(frozen=True)
class Checkpoint:
    """A model, and exactly how much of its sources it holds."""

    learner: Learner
    position: Position = field(default_factory=dict)
    rejected: dict[str, int] = field(default_factory=dict)  # unusable rows, by reason
    run: dict[str, Any] = field(default_factory=dict)  # small JSON figures of the run, such as its lag

    def progress(self) -> dict[str, Any]:
        """The figures of `status` that the history keeps, without the cost of the drift tests."""
        from ogam_core.results.status import bandwidths

        fit = None if self.learner.is_empty else self.learner.fitted
        recent = fit.recent.totals if fit and fit.recent else None
        return {
            "rows": self.learner.rows,
            "rejected": sum(self.rejected.values()),
            "deviance": recent.deviance / recent.weight if recent else None,
            "null_deviance": recent.null_deviance / recent.weight if recent else None,
            "bandwidths": bandwidths(fit) if fit else {},
        }

    def status(self) -> dict[str, Any]:
        from ogam_core.results.status import status

        return {
            **status(self.learner),
            "rejected": sum(self.rejected.values()),
            "rejected_by_reason": dict(self.rejected),
            "position": self.position,
            "run": self.run,
        }
