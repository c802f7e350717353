"""What is committed in one step."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

from .alarms import with_start_times
from .history import History

if TYPE_CHECKING:
    from ogam_core.learning.learner import Learner

    from ..sources.base import Position


@dataclass(frozen=True)
class Checkpoint:
    """A model, and exactly how much of its sources it holds."""

    learner: Learner
    position: Position = field(default_factory=dict)
    rejected: dict[str, int] = field(default_factory=dict)  # unusable rows, by reason
    run: dict[str, Any] = field(default_factory=dict)  # small JSON figures of the run, such as its lag
    reading: dict[str, Any] = field(default_factory=dict)  # how its files are read, such as --na
    where: str | None = None  # the condition that rows must meet
    left_out: int = 0  # the rows that did not meet it
    former_names: dict[str, list[str]] = field(default_factory=dict)  # of renamed columns, oldest first
    excused: int = 0  # after `ogam skip`, rejected rows stop no run until `records` has reached this
    wrapper: dict[str, Any] = field(default_factory=dict)  # of a saved scikit-learn regressor or classifier

    @property
    def records(self) -> int:
        return self.learner.rows + sum(self.rejected.values()) + self.left_out

    def attributes(self) -> dict[str, Any]:
        """All but the learner, as JSON."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "learner"}

    def caught_up(self) -> Checkpoint:
        """Return the checkpoint with its model's waiting rows absorbed."""
        learner = self.learner.caught_up()
        return self if learner is self.learner else replace(self, learner=learner)

    def changes_from(self, other: Checkpoint) -> dict[str, Any] | None:
        """Return the attributes in which it differs from `other`, or None if its model differs too."""
        if self.learner is not other.learner:
            return None
        return {name: value for name, value in self.attributes().items() if value != getattr(other, name)}

    def progress(self) -> dict[str, Any]:
        """Return the figures that the history keeps. This fits nothing, so a warm-up has only counts."""
        from ogam_core.results.status import bandwidths, recent_deviances

        fit = self.learner.fit
        return {
            "rows": self.learner.rows,
            "rejected": sum(self.rejected.values()),
            **recent_deviances(self.learner),
            "bandwidths": bandwidths(fit) if fit else {},
        }

    def status(self, history: History = ()) -> dict[str, Any]:
        """Return the figures that `ogam status` shows. `history` gives the time at which each alarm began."""
        from ogam_core.results.status import status

        figures = {
            **status(self.learner),
            "rejected": sum(self.rejected.values()),
            "rejected_by_reason": dict(self.rejected),
            "half_life": self.learner.spec.half_life_duration or self.learner.spec.half_life,
            "where": self.where,
            "left_out": self.left_out,
            "position": self.position,
            "run": self.run,
        }
        return with_start_times(figures, history)
