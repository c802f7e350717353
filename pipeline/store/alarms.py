"""The alarms in a status, whatever raised them."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from .history import History


def alarms_in(status: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the alarms, each with a `kind`, a `column`, a `message`, and `since_rows` if that is known."""
    drifting = [
        {"kind": "drift", "column": name, "since_rows": None, "message": f"The effect of {name} has changed."}
        for name, test in status.get("drift", {}).items()
        if test["alarm"]
    ]
    return [*status.get("alarms", ()), *drifting]


def with_start_times(status: Mapping[str, Any], history: History) -> dict[str, Any]:
    """The status, with the time at which each alarm's first rows were learned. A model counts only rows."""

    def with_time(alarm: dict[str, Any]) -> dict[str, Any]:
        first = next((point for point in history if point.rows > alarm["since_rows"]), None)
        if first is None:
            return alarm | {"since_time": None}
        time = datetime.fromtimestamp(first.time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        return alarm | {"since_time": time, "message": f"{alarm['message']} That row was learned by {time}."}

    return {**status, "alarms": [with_time(alarm) for alarm in status.get("alarms", ())]}
