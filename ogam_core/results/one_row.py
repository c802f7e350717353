"""The former way to a scorer's `one_row`, until its last users have moved."""

from typing import Any


def OneRow(predictor: Any) -> Any:
    return predictor.scorer.one_row
