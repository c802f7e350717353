"""How a model's figures moved over time, in a bounded number of points."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

# About one point for every two pixels of a chart.
MAX_POINTS = 400
# The newest points are never thinned, so that what has just happened can be seen in detail.
RECENT_POINTS = 100


@dataclass(frozen=True)
class HistoryPoint:
    """Counts and `seconds` are running totals, so rates between points stay right after thinning."""

    time: float  # seconds since 1970
    seconds: float  # spent running, over all runs
    rows: int
    rejected: int
    deviance: float | None = None
    null_deviance: float | None = None
    bandwidths: dict[str, float] = field(default_factory=dict)

    @property
    def records(self) -> int:
        return self.rows + self.rejected


History: TypeAlias = tuple[HistoryPoint, ...]


def extend(history: History, status: dict[str, Any], time: float, seconds: float) -> History:
    """Add a point, unless no record has arrived since the last one."""
    figures = {name: status[name] for name in ("rows", "rejected", "deviance", "null_deviance", "bandwidths")}
    point = HistoryPoint(time, seconds, **figures)
    if point.records <= (history[-1].records if history else 0):
        return history
    points = [*history, point]
    if len(points) > MAX_POINTS:
        # Dropping the point whose neighbours are closest keeps the older ones evenly spread.
        older = range(1, len(points) - RECENT_POINTS)
        del points[min(older, key=lambda at: points[at + 1].records - points[at - 1].records)]
    return tuple(points)
