"""The alarms in a status, whatever raised them."""

from collections.abc import Mapping
from typing import Any


def alarms_in(status: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each has a `kind`, a `column`, a `message`, and `since_rows`, which is None where it is not known."""
    drifting = [
        {"kind": "drift", "column": name, "since_rows": None, "message": f"The effect of {name} has changed."}
        for name, test in status.get("drift", {}).items()
        if test["alarm"]
    ]
    return [*status.get("alarms", ()), *drifting]
